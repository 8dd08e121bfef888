"""W3C extended logs, from IIS and CloudFront. A `#Fields:` line names the columns below it."""

import re
from collections.abc import Iterator
from itertools import groupby

from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.roles import find_columns, meanings_of
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_FIELDS = "#fields:"
_VALUE = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S++)')


def detect(content: Content, options: ReadOptions) -> bool:
    return any(line.lstrip().lower().startswith(_FIELDS) for line in content.sample.values())


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    names: list[str] = []
    positions: dict[str, int] = {}
    converter = Converter(reading, {})
    is_iis = "#software: microsoft" in content.opening[:1000].lower()
    for block in content.blocks():
        numbered = enumerate(map(str.lstrip, block.lines), block.first)
        for is_directive, lines in groupby(numbered, lambda pair: pair[1].startswith("#")):
            rows = {}
            for number, line in lines:
                if line[: len(_FIELDS)].lower() == _FIELDS:
                    names = line[len(_FIELDS) :].split()
                    # IIS counts time-taken in milliseconds, and this field marks its logs.
                    marked = names + ["sc-win32-status"] * is_iis
                    positions = find_columns(marked, reading.options.columns, reading.note)
                    positions = {role: at for role, at in positions.items() if at < len(names)}
                    converter = Converter(reading, meanings_of(marked, positions))
                elif line and not is_directive:
                    if values := _values(line, len(names)):
                        rows[number] = values
                    else:
                        reading.left_out.add(number, "not the columns that #Fields names")
            cells = {role: [row[at] for row in rows.values()] for role, at in positions.items()}
            yield converter.rows(list(rows), cells if "key" in cells else {"key": [""] * len(rows)})


def _values(line: str, width: int) -> list[str] | None:
    """A value may hold spaces if it is in quotes, or if tabs stand between the values."""
    if '"' not in line and len(values := line.split()) == width:
        return values
    if len(values := line.rstrip().split("\t")) == width:
        return [value.strip(' "') for value in values]
    values = [bare or quoted.replace('""', '"') for quoted, bare in _VALUE.findall(line)]
    return values if len(values) == width else None
