"""One reader a format, and in `registry` their names.

A reader is a module or an object with two functions. `detect(content, options)` says whether the
start of a file is in its format, and `read(content, reading)` yields its `Rows`, a block at a time.

Most formats need no reader, only a few lines of data:

    a field's name, or a product's unit for it   `USUAL` or `VENDORS` in `columns.names`
    a line of fields                             `LAYOUTS` in `access_log`, as an nginx `log_format`
    fixed columns with no header                 `PUBLISHED` in `published`
    a wrapper around lines                       `WRAPPERS` in `input.wrappers`
"""
