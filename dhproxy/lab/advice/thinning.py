"""A sample of a trace's pages, taken by hash while it is read, so that any length fits memory."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from itertools import compress
from zlib import crc32

from dhproxy.lab.cacheable import Response, count_responses
from dhproxy.traces.columns.rows import Rows
from dhproxy.traces.trace import Trace

MOST_ROWS = 2_200_000
_FEWEST_PAGES = 2000
# A key may gain its host only once the whole log is read, so the hash leaves the host out.
_HOST = re.compile(r"(?i)https?://[^/?#]*")


class Thinning:
    """Keeps every request for one page in `scale`, which doubles whenever too many are held."""

    def __init__(self, most_scale: float) -> None:
        self.scale = 1
        self.responses: Counter[Response] = Counter()
        """Of every request read, kept or not."""
        self.steps = 0
        self._most_scale = most_scale
        self._most_rows = MOST_ROWS
        self._held = 0
        self._earlier_files = 0

    def __call__(self, batches: list[Rows]) -> None:
        """Takes one file's batches so far, of which the last is new, and thins them in place."""
        if len(batches) == 1:
            self._earlier_files = self._held
        new = batches[-1]
        self.responses += count_responses(new.keys, new.statuses, new.cache_statuses)
        self.steps += len(new.keys)
        batches[-1] = self._thinned(new)
        self._held += len(batches[-1].keys)
        if self._held <= self._most_rows or self.scale * 2 > self._most_scale:
            return
        if len({key for rows in batches for key in rows.keys}) < _FEWEST_PAGES:
            self._most_rows += self._most_rows // 8
            return
        self.scale *= 2
        for place, rows in enumerate(batches):
            batches[place] = self._thinned(rows)
        self._earlier_files //= 2
        self._held = self._earlier_files + sum(len(rows.keys) for rows in batches)

    def finish(self, trace: Trace) -> None:
        """Drop what files that were read at a smaller scale still have of other pages."""
        if self.scale == 1:
            return
        wanted = self._wanted(trace.keys)
        for field in fields(Trace):
            if field.name != "notes" and isinstance(column := getattr(trace, field.name), list):
                setattr(trace, field.name, list(compress(column, wanted)))

    def _thinned(self, rows: Rows) -> Rows:
        if self.scale == 1:
            return rows
        wanted = self._wanted(rows.keys)
        kept = [None if cells is None else tuple(compress(cells, wanted)) for cells in rows[1:]]
        return Rows._make([rows.lines, *kept])

    def _wanted(self, keys: Sequence[str | None]) -> list[bool]:
        below = 2**32 // self.scale
        return [key is not None and _hash(key) < below for key in keys]


def _hash(key: str) -> int:
    if key[:1] != "/" and (host := _HOST.match(key)):
        key = key[host.end() :]
    # A CRC is linear, so keys that count up would fall into a pattern. The product breaks it.
    return crc32(key.lstrip("/").encode(errors="replace")) * 0x9E3779B1 & 0xFFFFFFFF
