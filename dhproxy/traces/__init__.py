"""Traces: reading them from the files that people have, writing them, and generating them.

A file passes through `input` (bytes to lines), one reader in `formats` (lines to cells) and
`columns` (cells to values), a block at a time. `read` drives that, and `merge` orders the rows.
"""
