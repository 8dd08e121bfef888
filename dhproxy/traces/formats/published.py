"""Files with fixed columns and no header: the paper's data sets, and Squid's log."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dhproxy.traces.cells import Converter
from dhproxy.traces.delimited import DELIMITERS, columns_of, split_line
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.reading import Reading, Rows
from dhproxy.traces.text import Content

_NUMBER = r"-?\d[\d.,\xa0\u202f ]*+(?:[eE][+-]?\d+)?"
_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class Published:
    row: str
    """A pattern for a row's cells, joined by tabs."""
    roles: Mapping[str, int]
    delimiter: str
    """The publisher's. A copy that has been through a spreadsheet may have another."""

    def detect(self, content: Content, options: ReadOptions) -> bool:
        return self._shape(content) is not None

    def read(self, content: Content, reading: Reading) -> Iterator[Rows]:
        delimiter, width = self._shape(content) or (self.delimiter, max(self.roles.values()) + 1)
        converter = Converter(reading, {}, delimiter)
        for lines, columns in columns_of(content.blocks(), delimiter, width, reading):
            cells = {role: columns[at] for role, at in self.roles.items()}
            if "saved" in cells:
                cells["method"] = ["POST" if flag == "save" else "GET" for flag in cells["saved"]]
            yield converter.rows(lines, cells)

    def _shape(self, content: Content) -> tuple[str, int] | None:
        """The delimiter with which most rows fit, and how many columns they then have."""
        lines = [line[:2000] for line in list(content.sample.values())[:_SAMPLE_ROWS]]
        for delimiter in DELIMITERS:
            rows = [split_line(line, delimiter) for line in lines if delimiter in line]
            fitting = list(filter(self._fits, rows))
            if fitting and len(fitting) * 2 >= len(rows) and len(fitting) * 3 >= len(lines):
                return delimiter, max(map(len, fitting))
        return None

    def _fits(self, cells: list[str]) -> bool:
        row = "\t".join(cells)
        return row.count("\t") < len(cells) and bool(re.fullmatch(self.row, row))


SPC = Published(
    rf"{_NUMBER}\t{_NUMBER}\t{_NUMBER}\t[RWrw]\t{_NUMBER}(?:\t.*)?",
    {"volume": 0, "key": 1, "size": 2, "time": 4},
    ",",
)
"""UMass WebSearch and Financial: volume, block, bytes, operation, seconds."""

WIKIBENCH = Published(
    rf"\d+\t{_NUMBER}\t(?:https?:)?/[^\t]*\t(?:-|save)", {"time": 1, "key": 2, "saved": 3}, " "
)
"""Counter, Unix time, URL, and `save` for a write."""

BRIGHTKITE = Published(
    # A spreadsheet saves 10.0 as 10. Then only a place's long id tells this from any other table.
    rf"{_NUMBER}\t[^\t]{{6,30}}\d:\d\d[^\t]*"
    r"(?:(?:\t-?\d{1,3}[.,]\d+(?:[eE][+-]?\d+)?){2}\t\w+|(?:\t[-\d.,]+){2}\t[0-9a-f]{32,})",
    {"time": 1, "key": 4},
    "\t",
)
"""User, time, latitude, longitude, place."""

SQUID = Published(
    r"\d{9,10}\.\d{3}\t\d+\t[^\t]+\t[A-Z_]+/\d{3}\t\d+(?:\t[^\t]+){5}",
    {"time": 0, "size": 4, "method": 5, "key": 6, "content_type": 9},
    " ",
)
"""Unix time, duration, client, result, bytes, method, URL, user, peer, content type."""
