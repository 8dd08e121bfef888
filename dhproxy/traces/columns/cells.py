"""Cells of text to the columns of a trace, by the same rules for every format."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, compress, count, repeat
from operator import not_
from typing import Any, TypeVar

from dhproxy.errors import InputError
from dhproxy.traces.columns import http_cells
from dhproxy.traces.columns.http_cells import METHODS, UNKNOWN, WRITE, CellMemo
from dhproxy.traces.columns.names import ZERO_IS_NO_FETCH
from dhproxy.traces.columns.numerals import Numerals, as_number
from dhproxy.traces.columns.roles import PER_SECOND, plain, unit_of, without_unit
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.columns.times import Times, duration_unit, in_seconds
from dhproxy.traces.trace import CacheStatus
from dhproxy.units import parse_duration, parse_size

Cells = Mapping[str, Sequence[str]]
"""Columns by role, as `names` lists them."""

NOT_A_READ = "not a GET or HEAD"
NOT_HTTP = "no HTTP request"
NO_KEY = "no key"
NO_TIME = "no readable time"
MAX_REPEATS = 100_000

_Number = TypeVar("_Number", int, float)
_MOST_SITES = 20  # In a block. More names than this in a column `host` are those of clients.
_REQUEST_LINE = re.compile(r"([A-Z]{3,20}) (.+?)(?: HTTP/[\d.]{1,3})?")
_ATTEMPTS = re.compile(r", | : ")  # Between the times of the servers that nginx tried.
_AZURES_OWN = "X-AzureApplicationGateway-"  # It adds an id of the request to each query.


class Converter:
    """Converts one file's columns. `names` holds the header of each role, where it has one.

    Each column is tried in bulk first, and cell by cell only in a block where that fails.
    """

    def __init__(self, reading: Reading, names: Mapping[str, str], delimiter: str = ",") -> None:
        self._reading = reading
        self.names = dict(names)
        self._numerals = Numerals(reading.options.decimal_mark, delimiter, reading.note)
        self._times = Times(reading, names.get("time", ""), self._numerals)
        self._fetch_unit: str | None = reading.options.fetch_unit
        self._host_is_site: bool | None = None
        self._lookups: dict[str, CellMemo[str, Any]] = {
            "host": CellMemo(http_cells.host_of),
            "method": CellMemo(http_cells.method_of),
            "status": CellMemo(http_cells.status_of),
            "cache": CellMemo(self._cache_status),
            "range": CellMemo(http_cells.range_of),
            "client": CellMemo(http_cells.client_of),
            "referer": CellMemo(http_cells.referer_of),
        }
        self._is_from_own_cache = CellMemo(http_cells.is_from_own_cache)
        self._has_own_cache = False
        self._server_names = CellMemo(_server_name)
        self._skips_the_origin = CellMemo(http_cells.skips_the_origin)

    def rows(self, lines: Sequence[int], given: Cells) -> Rows:
        if not lines:
            return Rows([], [])
        cells = self._completed(lines, given)
        numeric = ("fetch", "size") if self._times.kind == "date" else ("fetch", "time", "size")
        self._numerals.learn([cells[role] for role in numeric if role in cells])
        keys: Sequence[str | None] = cells["key"]
        times = self._times.seconds(cells) if "time" in cells else None
        sizes = self._sizes(cells["size"]) if "size" in cells else None
        delays = self._delays(cells["fetch"]) if "fetch" in cells else None
        hosts, methods, statuses, cached, *others = (
            lookup.of(cells[role]) if role in cells else None
            for role, lookup in self._lookups.items()
        )

        reasons: dict[int, str] = {}  # A later reason is the better one.
        if times and not all(times):
            reasons |= {at: NO_TIME for at, time in enumerate(times) if time is None}
        if WRITE in (kinds := set(methods or ())):
            reasons |= {
                at: NOT_A_READ for at, method in enumerate(methods or ()) if method == WRITE
            }
        if None in kinds:  # As a balancer logs a TCP connection.
            reasons |= {at: NOT_HTTP for at, key in enumerate(keys) if key and not key.strip("- ")}
        if not all(keys):
            if "step" in cells:
                keys = [
                    None if step.isdecimal() and not key else key
                    for key, step in zip(keys, cells["step"], strict=True)
                ]
            reasons |= {at: NO_KEY for at, key in enumerate(keys) if key == ""}

        for at, reason in reasons.items():
            self._reading.left_out.add(lines[at], reason)
        for role, noun, values in (("size", "size", sizes), ("fetch", "fetch time", delays)):
            if values and not all(values):
                for at in compress(count(), map(not_, values)):
                    if cells[role][at] not in UNKNOWN and values[at] is None and at not in reasons:
                        self._reading.unreadable.add(lines[at], noun)
        if delays:
            delays = self._of_fetches(delays, cells)
        if cached and "cacheable" in cells:
            cached = [
                CacheStatus.UNCACHEABLE if flag.lower() in ("0", "0.0", "false") else status
                for flag, status in zip(cells["cacheable"], cached, strict=True)
            ]
        columns: list[Any] = [lines, keys, times, sizes, delays]
        columns += [hosts, methods, statuses, cached, *others]
        if "repeat" in cells:
            counts = self._repeats(lines, cells["repeat"], reasons)
            columns = [c and list(chain.from_iterable(map(repeat, c, counts))) for c in columns]
        elif reasons:
            kept = [at not in reasons for at in range(len(lines))]
            columns = [column and list(compress(column, kept)) for column in columns]
        return Rows(*columns)

    def _completed(self, lines: Sequence[int], given: Cells) -> Cells:
        """One column for each role, where a log spreads it over several or packs two in one."""
        cells = dict(given)
        stamps = self._reading.stamps.take(lines)
        if stamps and "time" not in cells:
            cells["time"] = stamps
        self._complete_keys(cells)
        if hosts := cells.get("host_or_client"):
            cells["host" if self._are_sites(hosts) else "client"] = hosts
        if "range" not in cells and "range_start" in cells and "range_end" in cells:
            ends = zip(cells["range_start"], cells["range_end"], strict=True)
            cells["range"] = [f"{start}-{end}" if start.isdecimal() else "" for start, end in ends]
        if "route" in cells and "cache" not in cells:
            hits = self._is_from_own_cache.of(cells["route"])
            self._has_own_cache = self._has_own_cache or any(hits)
            if self._has_own_cache:
                cells["cache"] = ["hit" if hit else "miss" for hit in hits]
        for role in self._reading.options.ignored:
            cells.pop(role, None)
        return cells

    def _complete_keys(self, cells: dict[str, Sequence[str]]) -> None:
        keys, name = cells["key"], plain(self.names.get("key", ""))
        is_line = name.isdecimal() and " HTTP/" in "".join(keys)
        if is_line or (("request" in name or name == "req") and " " in "".join(keys)):
            methods, keys = zip(*map(split_request, keys), strict=True)
            cells.setdefault("method", methods)
            if any(methods):  # Beside request lines, this is what a client sent that is not HTTP.
                keys = [k if m or "/" in k[:8] else "" for m, k in zip(methods, keys, strict=True)]
        elif "request_line" in cells:
            words = (cell.partition(" ")[0] for cell in cells["request_line"])
            cells.setdefault("method", [word if word in METHODS else "" for word in words])
        if name == "reqpath":  # Akamai leaves out the first slash, and so the whole of `/`.
            keys = [key if key[:1] == "/" else "/" + key * (key != "-") for key in keys]
        if name == "hostandpath":
            keys = [key if key in UNKNOWN or "://" in key[:8] else f"http://{key}" for key in keys]
        if queries := cells.get("query"):
            if _AZURES_OWN in "".join(queries):
                queries = [query.partition(_AZURES_OWN)[0].rstrip("&") for query in queries]
            keys = [
                f"{key}?{query.removeprefix('?')}"
                if key and query not in ("", "-") and "?" not in key
                else key
                for key, query in zip(keys, queries, strict=True)
            ]
        if "server" in cells:
            cells["server"] = self._server_names.of(cells["server"])
        for role in ("volume", "server"):
            if role in cells:
                pairs = zip(cells[role], keys, strict=True)
                keys = [key and f"{volume}:{key}" for volume, key in pairs]
        cells["key"] = keys

    def _are_sites(self, hosts: Sequence[str]) -> bool:
        if self._host_is_site is None:
            names = set(hosts) - UNKNOWN
            addresses = sum(bool(re.fullmatch(http_cells.ADDRESS, name[:50])) for name in names)
            self._host_is_site = addresses * 2 <= len(names) <= _MOST_SITES
            if not self._host_is_site:
                self._reading.note(
                    "'host' was taken for the client; if it is the site, use --host-column host"
                )
        return self._host_is_site

    def _cache_status(self, cell: str) -> CacheStatus | None:
        if not cell and plain(self.names.get("cache", "")).endswith("requestcachehit"):
            return CacheStatus.MISS  # Google Cloud leaves out a field that is false.
        return http_cells.cache_status_of(cell)

    def _delays(self, column: Sequence[str]) -> Sequence[float | None]:
        numbers = [cell for cell in dict.fromkeys(column) if cell not in UNKNOWN]
        values = self._numerals.fractions(numbers)
        known = [None if value is None or value < 0 else value for value in values]
        name = self.names.get("fetch", "s")
        self._fetch_unit = self._fetch_unit or unit_of(name)
        if not self._fetch_unit and any(known):
            self._fetch_unit = duration_unit(name, list(filter(None, known)), self._reading.note)
        unit = self._fetch_unit or "s"
        seconds = _or_parsed(in_seconds(known, unit), numbers, lambda cell: _duration(cell, unit))
        return list(map(dict(zip(numbers, seconds, strict=True)).get, column))

    def _of_fetches(self, delays: Sequence[float | None], cells: Cells) -> Sequence[float | None]:
        """Logs give a hit a time of nothing or next to it, which says nothing of the origin."""
        if without_unit(self.names.get("fetch", ""))[0] in ZERO_IS_NO_FETCH.split():
            delays = [delay or None for delay in delays]
        if "cache" in cells:
            skips = self._skips_the_origin.of(cells["cache"])
            delays = [None if skip else delay for skip, delay in zip(skips, delays, strict=True)]
        return delays

    def _sizes(self, column: Sequence[str]) -> Sequence[int | None]:
        return _or_parsed(self._numerals.wholes(column), column, _size)

    def _repeats(
        self, lines: Sequence[int], column: Sequence[str], left_out: Mapping[int, str]
    ) -> list[int]:
        counts = [times or 1 for times in self._numerals.wholes(column)]
        if max(counts) > MAX_REPEATS or sum(counts) > 100 * MAX_REPEATS:
            raise InputError(
                f"line {lines[counts.index(max(counts))]} stands for {max(counts):,} requests; the "
                f"limit is {MAX_REPEATS:,} for a row, and 100 times that for a block of rows"
            )
        return [0 if at in left_out else times for at, times in enumerate(counts)]


def split_request(cell: str) -> tuple[str, str]:
    """A request line's method and target."""
    match = _REQUEST_LINE.fullmatch(cell)
    return (match[1], match[2]) if match else ("", "" if cell == "-" else cell)


def _or_parsed(
    values: Sequence[_Number | None], column: Sequence[str], parse: Callable[[str], _Number | None]
) -> Sequence[_Number | None]:
    """Fill the gaps in `values` from cells that are more than a number."""
    if all(values):
        return values
    filled = list(values)
    for at in compress(count(), map(not_, values)):
        if filled[at] is None and column[at] not in UNKNOWN:
            with suppress(InputError):
                filled[at] = parse(column[at])
    return filled


def _server_name(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).lower().removesuffix(".")


def _size(cell: str) -> int | None:
    return parse_size(cell) if cell[-1].isalpha() else None


def _duration(cell: str, unit: str) -> float | None:
    """From `200ms` or `00:00:00.2`, or from a list with the time of each attempt."""
    if cell[-1].isalpha():
        return parse_duration(cell)
    if clock := re.fullmatch(r"(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", cell):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
    parts = _ATTEMPTS.split(cell)
    times = [time for time in map(as_number, parts) if time is not None and time >= 0]
    return math.fsum(times) / PER_SECOND[unit] if times and len(parts) > 1 else None
