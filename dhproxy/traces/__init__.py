"""Trace readers, one a format, the table of their names, writers and generators."""
