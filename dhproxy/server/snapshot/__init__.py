"""Warm restart: the cache in a file.

A snapshot is a log that a restart plays back in order: the entries as they were saved, and then
every purge that has reached one of them since. Both are in one file, so that no crash, rename or
copy can part the entries from their purges.
"""
