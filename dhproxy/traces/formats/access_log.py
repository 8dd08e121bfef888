"""Common and combined logs, and others with a time and then a quoted request line."""

import re
from collections.abc import Iterator

from dhproxy.traces.cells import Converter
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.reading import Reading, Rows
from dhproxy.traces.text import Content

_USUAL_LINE = re.compile(
    r'[^\["]*+\[([^\]]{20,40}+)\] "([A-Z]++) ([^ "]++) HTTP/[\d.]++" \d{3} (\d++|-)(?![^ ])'
)
_TIME = re.compile(
    r"\[([^\[\]]{1,30}\d:\d\d:\d\d[^\[\]]{0,30}|\d{10}[\d.]{0,10})\]"
    r"|(?<!\d)(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[\d.]{0,10}(?:Z|[+-]\d\d:?\d\d)?"
    r"|\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d(?: [+-]\d{4})?)"
)
_METHOD = re.compile(r'"([A-Z][A-Z_-]{2,19}) ')
# A target may hold spaces and quotes, and the protocol may be missing or be where the line ends.
_TARGET_END = re.compile(
    r' HTTP/[\d.]{0,3}(?:"|$)|(?<!\\)"(?=\s++(?:\d{3}|-)(?:\s|$)|\s*+\d{0,2}$)', re.IGNORECASE
)
_SIZE = re.compile(r"\s++(?:\d{3}|-)\s++(\d++)(?!\S)")
_FETCH_TIME = re.compile(r' (?:urt|upstream_response_time)="?([\d.]+)')


def detect(content: Content, options: ReadOptions) -> bool:
    return any(map(_parse, content.sample.values()))


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    converter = Converter(reading, {})
    for block in content.blocks():
        rows = {}
        for number, line in enumerate(block.lines, block.first):
            usual = _USUAL_LINE.match(line)
            if fields := usual.groups() if usual else _parse(line):
                rows[number] = fields
            elif line.strip():
                reading.left_out.add(number, "no time and request")
        columns = zip(*rows.values(), strict=True)
        cells = dict(zip(("time", "method", "key", "size"), columns, strict=False))
        if "urt=" in block.text or "upstream_response_time=" in block.text:
            found = (_FETCH_TIME.search(block.lines[number - block.first]) for number in rows)
            cells["fetch"] = tuple(match[1] if match else "" for match in found)
        yield converter.rows(list(rows), cells)


def _parse(line: str) -> tuple[str, ...] | None:
    line = line.rstrip()
    method = _METHOD.search(line)
    end = method and _TARGET_END.search(line, method.end() - 1)
    if not (method and end):
        return None
    # The log's own time is in brackets. One before it is from syslog or a container runtime.
    times = list(_TIME.finditer(line, 0, method.start()))
    if not times:
        return None
    time = next((match[1] for match in times if match[1]), times[-1][2])
    size = _SIZE.match(line, end.end())
    return time, method[1], line[method.end() : end.start()].strip(" "), size[1] if size else ""
