"""A file's bytes to lines and cells: compression, encodings, wrappers, delimiters and JSON."""
