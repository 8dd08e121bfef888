"""Traces: reading them from the files that people have, writing them, and generating them.

A file passes through `source` (bytes), `text` (lines), one reader in `formats` (cells) and
`cells` (keys, times and sizes), a block at a time. `read` drives that and puts the rows in order.
"""
