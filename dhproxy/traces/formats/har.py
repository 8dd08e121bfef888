"""HTTP Archive, as browsers export it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.formats.json_records import field
from dhproxy.traces.input.json_values import Document
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_FIELDS = {
    "time": ("startedDateTime",),
    "method": ("request", "method"),
    "key": ("request", "url"),
    "fetch": ("time",),
    "status": ("response", "status"),
}


def detect(content: Content, options: ReadOptions) -> bool:
    log = re.match(r'(?:\s|//.*)*+\{[^{]*"log"\s*:\s*\{', content.opening)
    return bool(log and re.search(r'"(?:entries|pages|creator)"\s*:', content.opening))


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    document = Document(content.pieces)
    converter = Converter(reading, {"fetch": "ms"})
    while document.seek(r'"entries"\s*:\s*\['):
        for lines, entries in document.values(in_array=True):
            cells = {role: field(entries, path) for role, path in _FIELDS.items()}
            # The browser made these itself, and asked no server for them.
            cells["key"] = [
                "" if url.startswith(("data:", "blob:")) else url for url in cells["key"]
            ]
            # No body is sent for a response from the browser's own cache.
            sent = field(entries, ("response", "bodySize"))
            decoded = field(entries, ("response", "content", "size"))
            cells["size"] = [
                other if other and size in ("", "0", "-1") else size
                for size, other in zip(sent, decoded, strict=True)
            ]
            cells["cache"] = [place and "hit" for place in field(entries, ("_fromCache",))]
            cells["referer"] = list(map(_referer, entries))
            cells["client"] = ["browser"] * len(entries)
            yield converter.rows(lines, cells)


def _referer(entry: Any) -> str:
    with suppress(LookupError, TypeError, AttributeError):
        headers = entry["request"]["headers"]
        return field([h for h in headers if h["name"].lower() == "referer"], ("value",))[0]
    return ""
