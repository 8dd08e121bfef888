"""W3C extended logs, from IIS and CloudFront. A `#Fields:` line names the columns below it."""

from collections.abc import Iterator
from itertools import groupby

from dhproxy.traces.cells import Converter
from dhproxy.traces.columns import find_columns
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.reading import Reading, Rows
from dhproxy.traces.text import Content

_FIELDS = "#fields:"


def detect(content: Content, options: ReadOptions) -> bool:
    return any(line.lower().startswith(_FIELDS) for line in content.sample.values())


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    names: list[str] = []
    positions: dict[str, int] = {}
    converter = Converter(reading, {})
    for block in content.blocks():
        numbered = enumerate(block.lines, block.first)
        for is_directive, lines in groupby(numbered, lambda pair: pair[1].startswith("#")):
            rows = {}
            for number, line in lines:
                if line[: len(_FIELDS)].lower() == _FIELDS:
                    names = line[len(_FIELDS) :].split()
                    positions = find_columns(names, reading.options.columns, reading.note)
                    converter = Converter(reading, {r: names[at] for r, at in positions.items()})
                elif not is_directive and (values := line.split()):
                    if len(values) == len(names):
                        rows[number] = values
                    else:
                        reading.left_out.add(number, "not the columns that #Fields names")
            cells = {role: [row[at] for row in rows.values()] for role, at in positions.items()}
            yield converter.rows(list(rows), cells)
