"""One reader a format, and in `registry` their names.

A reader is a module or an object with two functions. `detect(content, options)` says whether the
start of a file is in its format, and `read(content, reading)` yields its `Rows`, a block at a time.
"""
