"""Any CSV or TSV, with a header or without. Wikimedia's traces are such tables."""

import re
from collections.abc import Iterator, Mapping

from dhproxy.errors import InputError
from dhproxy.spreadsheet import uncell
from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.roles import find_columns, listed, meanings_of
from dhproxy.traces.columns.rows import Reading, Rows, excerpt
from dhproxy.traces.formats.table_layout import (
    Layout,
    guess_columns,
    is_url,
    named_layout,
    unnamed_layout,
)
from dhproxy.traces.input.delimited import UNDIVIDED, columns_of, split_line
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_ROUNDED_ID = re.compile(r"\t-?\d[.,]\d{1,5}E\+\d\d\t")


def detect(content: Content, options: ReadOptions) -> bool:
    return named_layout(content.sample, options.columns) is not None


def detect_tabs(content: Content, options: ReadOptions) -> bool:
    layout = named_layout(content.sample, options.columns) if "\t" in content.opening else None
    return layout is not None and layout.delimiter == "\t"


def detect_wikimedia(content: Content, options: ReadOptions) -> bool:
    return "relative_unix" in content.opening[:1000].lower() and detect(content, options)


def detect_unnamed(content: Content, options: ReadOptions) -> bool:
    if options.chooses_columns:
        return True
    layout = None if "\0" in content.opening else unnamed_layout(content.sample)
    if layout is None:
        return False
    # Commas and semicolons are common in URLs, so after one they alone do not make a table.
    is_in_urls = layout.delimiter != "\t" and all(is_url(row[0]) for row in layout.rows)
    return bool(layout.header_line) or not is_in_urls or "time" in guess_columns(layout)


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    if not content.sample:
        return
    given = reading.options.columns
    layout = (
        named_layout(content.sample, given)
        or unnamed_layout(content.sample, any_text=True)
        or Layout(UNDIVIDED, ["1"], 0, [[line] for line in content.sample.values()])
    )
    if layout.header_line:
        _note_header(layout, content, reading)
    else:
        given = _guessed(layout, reading) | given
    below = (line for number, line in content.sample.items() if number > layout.header_line)
    rows = [split_line(line, layout.delimiter) for line in below]
    rows = [row for row in rows if len(row) == len(layout.names) and row != layout.names]
    positions = find_columns(layout.names, given, reading.note, lambda at: (r[at] for r in rows))
    if not layout.header_line:
        _note_unread(layout, positions, reading)
    names = meanings_of(layout.names, positions)
    converter = Converter(reading, names, layout.delimiter)
    blocks = content.blocks(skip=layout.header_line)
    header = layout.names if layout.header_line and len(layout.names) > 1 else None
    width, key_is_first = len(layout.names), positions["key"] == 0
    for lines, columns in columns_of(
        blocks, layout.delimiter, width, reading, header, key_is_first=key_is_first
    ):
        cells = {role: columns[at] for role, at in positions.items()}
        if names["key"] == "key" and "'" in "".join(cells["key"]):  # As `write` guards them.
            cells["key"] = list(map(uncell, cells["key"]))
        if _ROUNDED_ID.search("\t".join(["", *cells["key"], ""])):
            reading.note(
                "has keys that a spreadsheet seems to have rounded, as in 1.23457E+17, so "
                "different ids may have become one; export the column as text"
            )
        yield converter.rows(lines, cells)


def _note_header(layout: Layout, content: Content, reading: Reading) -> None:
    if layout.header_line > min(content.sample):
        reading.note(f"the header is on line {layout.header_line}; what is above it was not read")
    elif layout.delimiter == UNDIVIDED and not (reading.options.format or reading.options.columns):
        reading.note(
            f"{excerpt(layout.names[0])} was read as a header; if it is a key, use --format keys"
        )


def _note_unread(layout: Layout, positions: Mapping[str, int], reading: Reading) -> None:
    unread = [name for at, name in enumerate(layout.names) if at not in positions.values()]
    roles = ("time", "size", "fetch", "host", "method", "status", "cache")
    missing = [role for role in roles if role not in positions]
    flags = [f"--{role}-column" for role in missing if role not in reading.options.columns]
    if unread and flags:
        reading.note(
            f"did not read column {', '.join(unread[:20])}; see {', '.join(flags)}, "
            "or give a log's --log-format"
        )


def _guessed(layout: Layout, reading: Reading) -> dict[str, str]:
    given = reading.options.columns
    guessed = {
        role: layout.names[at]
        for role, at in guess_columns(layout).items()
        if role not in given and layout.names[at] not in given.values()
    }
    if "key" not in guessed | given:
        raise InputError(
            f"has no header for its columns ({listed(layout.rows[0])}); give the key's position "
            "with --key-column N, describe a log with --log-format, or use --format keys if each "
            "line is one key"
        )
    for role, name in guessed.items():
        reading.note(
            f"has no header, so column {name} was read as the {role}; --{role}-column changes that"
        )
    return guessed
