"""The kinds of package repository, as data. One more kind is one file and one line in `table`."""
