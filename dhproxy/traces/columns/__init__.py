"""Cells of text to the columns of a trace: which field holds what, and how its values are read."""
