"""Eviction policies, one a file, and the table of their names. No I/O and no clock."""
