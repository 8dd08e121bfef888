"""What `dhproxy serve --record` writes: JSON Lines under a header that gives the version."""

import json
import re
from collections.abc import Iterator

from dhproxy.errors import InputError
from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.formats.json_records import field, parse_block
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

VERSION = 1
HEADER = json.dumps({"format": "dhproxy-recording", "version": VERSION}) + "\n"

_FIELDS = {"time": "time", "key": "key", "size": "size", "fetch": "fetch_seconds"}
_FORMAT = re.compile(r'"format"\s*:\s*"dhproxy-recording"')


def line_for(
    time: float,
    key: str,
    size: int | None,
    fetch_seconds: float | None,
    cacheable: bool = True,
    referer: str = "",
) -> str:
    fetch = "null" if fetch_seconds is None else f"{fetch_seconds:.6f}"
    mark = "" if cacheable else ',"cacheable":false'
    mark += referer and f',"referer":{json.dumps(referer)}'
    return (
        f'{{"time":{time:.6f},"key":{json.dumps(key)},'
        f'"size":{"null" if size is None else size},"fetch_seconds":{fetch}{mark}}}\n'
    )


def check_header(line: str) -> None:
    version = re.search(r'"version"\s*:\s*(\d{1,9})\s*[,}]', line)
    if not (version and _FORMAT.search(line)):
        raise InputError("is not a recording; name one that `dhproxy serve --record` wrote")
    if int(version[1]) > VERSION:
        raise InputError(
            f"is a version {version[1]} recording, and this dhproxy knows version {VERSION}; "
            "upgrade dhproxy"
        )


def detect(content: Content, options: ReadOptions) -> bool:
    return bool(_FORMAT.search(next(iter(content.sample.values()), "")))


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    check_header(next(iter(content.sample.values()), ""))
    converter = Converter(reading, {"time": "s", "fetch": "s"})
    for block in content.blocks():
        # Recordings that were joined have a header each.
        if _FORMAT.search(block.text):
            for offset, line in enumerate(block.lines):
                if _FORMAT.search(line):
                    check_header(line)
                    block.lines[offset] = ""
        lines, records = parse_block(block, reading, "cut off, as by a crash or a full disk")
        cells = {role: field(records, (name,)) for role, name in _FIELDS.items()}
        if '"referer"' in block.text:
            cells["referer"] = field(records, ("referer",))
        if '"cacheable"' in block.text:
            flags = field(records, ("cacheable",))
            cells["cache"] = ["pass" * (flag.lower() == "false") for flag in flags]
        yield converter.rows(lines, cells)
