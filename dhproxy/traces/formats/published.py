"""Files with fixed columns and no header: research traces, and Squid's log."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.delimited import DELIMITERS, columns_of, split_line
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_NUMBER = r"-?\d[\d.,\xa0\u202f ]*+(?:[eE][+-]?\d+)?"
_SAMPLE_ROWS = 20


@dataclass(frozen=True)
class Published:
    row: str
    """A pattern for a row's cells, joined by tabs."""
    roles: Mapping[str, int]
    delimiter: str
    """The publisher's. A copy that has been through a spreadsheet may have another."""
    names: Mapping[str, str] = field(default_factory=dict)
    """For the roles that are not in seconds, a name that says so."""
    doubt: str = ""
    """What to tell the user, for a format that has only numbers and so looks like many tables.
    It is then detected only with its own delimiter and with its times in order.
    """

    def detect(self, content: Content, options: ReadOptions) -> bool:
        shape = self._shape(content)
        if shape is None or not self.doubt:
            return shape is not None
        rows = [split_line(line[:2000], self.delimiter) for line in content.sample.values()]
        times = [int(row[self.roles["time"]]) for row in rows if self._fits(row)]
        return shape[0] == self.delimiter and len(times) > 1 and times == sorted(times)

    def read(self, content: Content, reading: Reading) -> Iterator[Rows]:
        delimiter, width = self._shape(content) or (self.delimiter, 0)
        width = max(width, max(self.roles.values()) + 1)
        if self.doubt and not reading.options.format:
            reading.note(self.doubt)
        converter = Converter(reading, self.names, delimiter)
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
    {"time": 0, "fetch": 1, "cache": 3, "status": 3, "size": 4, "method": 5, "key": 6, "type": 9}
    | {"client": 2},
    " ",
    {"fetch": "ms"},
)
"""Unix time, duration, client, result, bytes, method, URL, user, peer, content type."""

CLOUDFRONT_REALTIME = Published(
    rf"{_NUMBER}\t[^\t]+\t{_NUMBER}\t\d{{3}}\t\d+\t[A-Z]+\t(?:http|ws)s?\t[^\t]+\t/[^\t]*\t\d+"
    r"(?:\t[^\t]+){5}\tIPv[46](?:\t.*)?",
    {"time": 0, "fetch": 2, "status": 3, "size": 4, "method": 5, "key": 8, "host": 7, "cache": 20}
    | {"client": 1, "referer": 17},
    "\t",
)
"""CloudFront's real-time log, with at least its first 21 fields. The target has its query."""

TWITTER = Published(
    rf"{_NUMBER}\t[^\t]+\t{_NUMBER}\t{_NUMBER}\t[^\t]+"
    rf"\t(?i:gets?|set|add|replace|cas|append|prepend|delete|incr|decr)\t{_NUMBER}",
    {"time": 0, "key": 1, "size": 3, "method": 5, "ttl": 6},
    ",",
    {"time": "seconds"},
)
"""Seconds, key, the key's bytes, the value's bytes, client, operation, time to live."""

MSR = Published(
    rf"{_NUMBER}\t[^\t]+\t{_NUMBER}\t(?i:read|write)(?:\t{_NUMBER}){{3}}",
    {"time": 0, "server": 1, "volume": 2, "key": 4, "size": 5, "fetch": 6},
    ",",
    {"time": "filetime", "fetch": "ticks"},
)
"""MSR Cambridge: Windows time, server, disk, operation, offset, bytes, response time."""

IBM = Published(
    rf"{_NUMBER}\tREST\.[A-Z]+\.OBJECT\t\w+(?:\t{_NUMBER}){{0,3}}",
    {"time": 0, "method": 1, "key": 2, "size": 3, "range_start": 4, "range_end": 5},
    " ",
    {"time": "ms"},
)
"""IBM's object store: milliseconds, operation, id, bytes, and the first and last byte read."""

LRB = Published(
    r"\d{1,19}(?:\t\d+){2,8}",
    {"time": 0, "key": 1, "size": 2},
    " ",
    {"time": "seconds"},
    "was read as LRB's seconds, id and bytes; --key-column and the like change that",
)
"""Seconds, id, bytes, and any features."""
