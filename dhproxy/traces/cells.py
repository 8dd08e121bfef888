"""Cells of text to keys, times, sizes and fetch times, by the same rules for every format."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, TypeVar

from dhproxy.errors import InputError
from dhproxy.traces.columns import PER_SECOND, unit_of
from dhproxy.traces.dates import COMPACT, is_date
from dhproxy.traces.numerals import Numerals, as_number
from dhproxy.traces.reading import Reading, Rows, excerpt
from dhproxy.units import parse_duration, parse_size

Cells = Mapping[str, Sequence[str]]
"""Columns by role, as `columns` names them."""

NOT_A_READ = "not a GET or HEAD"
NO_KEY = "no key"
NO_TIME = "no readable time"

_Number = TypeVar("_Number", int, float)
_READS = {"GET", "HEAD"}
_UNKNOWN = {"", "-", "-1", "null"}
_REQUEST_LINE = re.compile(r"([A-Z]{3,20}) (.+?)(?: HTTP/[\d.]{1,3})?")
_UNIX_TIMES = (1e8, 1e10)  # 1973 to 2286: under a factor of 1000, so only one unit fits.
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Converter:
    """Converts one file's columns. `names` holds the header of each role, where it has one.

    Each column is tried in bulk first, and cell by cell only in a block where that fails.
    """

    def __init__(self, reading: Reading, names: Mapping[str, str], delimiter: str = ",") -> None:
        self._reading = reading
        self._names = names
        self._numerals = Numerals(reading.options.decimal_mark, delimiter, reading.note)
        self._time_kind: str | None = None
        """A unit, "date", or "none" for an empty column."""

    def rows(self, lines: Sequence[int], cells: Cells) -> Rows:
        if not lines:
            return Rows([], [])
        numeric = ("fetch", "size") if self._time_kind == "date" else ("fetch", "time", "size")
        self._numerals.learn([cells[role] for role in numeric if role in cells])
        keys, methods = self._keys(cells)
        times = self._times(cells) if "time" in cells else None
        sizes = self._sizes(cells["size"]) if "size" in cells else None
        delays = self._delays(cells["fetch"]) if "fetch" in cells else None

        reasons: dict[int, str] = {}  # A later reason is the better one.
        if times and None in times:
            reasons |= {at: NO_TIME for at, time in enumerate(times) if time is None}
        if methods and not _READS.issuperset(methods):
            for at, method in enumerate(methods):
                if method not in _UNKNOWN and method.strip().upper() not in _READS:
                    reasons[at] = NOT_A_READ
        if "" in keys:
            if "step" in cells:
                keys = [
                    None if step.isdecimal() and not key else key
                    for key, step in zip(keys, cells["step"], strict=True)
                ]
            reasons |= {at: NO_KEY for at, key in enumerate(keys) if key == ""}

        for at, reason in reasons.items():
            self._reading.left_out.add(lines[at], reason)
        for role, noun, values in (("size", "size", sizes), ("fetch", "fetch time", delays)):
            if values and None in values:
                for at, (value, cell) in enumerate(zip(values, cells[role], strict=True)):
                    if value is None and cell not in _UNKNOWN and at not in reasons:
                        self._reading.unreadable.add(lines[at], noun)
        columns: list[Any] = [lines, keys, times, sizes, delays]
        if reasons:
            kept = [at not in reasons for at in range(len(lines))]
            columns = [column and list(compress(column, kept)) for column in columns]
        return Rows(*columns)

    def _keys(self, cells: Cells) -> tuple[Sequence[str | None], Sequence[str] | None]:
        keys, methods = cells["key"], cells.get("method")
        if "request" in self._names.get("key", "").lower() and any(" " in key for key in keys):
            parts = [_split_request(key) for key in keys]
            keys = [target for _, target in parts]
            methods = methods or [method for method, _ in parts]
        if "query" in cells:
            keys = [
                f"{key}?{query.removeprefix('?')}"
                if key and query not in ("", "-") and "?" not in key
                else key
                for key, query in zip(keys, cells["query"], strict=True)
            ]
        if "volume" in cells:
            pairs = zip(cells["volume"], keys, strict=True)
            keys = [key and f"{volume}:{key}" for volume, key in pairs]
        return keys, methods

    def _times(self, cells: Cells) -> Sequence[float | None] | None:
        column = cells["time"]
        if "date" in cells:
            column = [
                f"{day} {time}" if ":" in time[:3] else time
                for day, time in zip(cells["date"], column, strict=True)
            ]
        kind = self._time_kind = self._time_kind or self._kind_of(column)
        if kind == "none":
            return None
        if kind == "date":
            known = {cell: self._reading.dates.seconds(cell) for cell in dict.fromkeys(column)}
            return list(map(known.__getitem__, column))
        return _in_seconds(self._numerals.fractions(column), kind)

    def _kind_of(self, column: Sequence[str]) -> str:
        note = self._reading.note
        sample = [cell for cell in column if cell][:100]
        if not sample:
            note("the time column is empty, so the trace has no times")
            return "none"
        numbers = sorted(abs(n) for n in map(as_number, sample) if n is not None)
        if not numbers or sum(map(is_date, sample)) > len(numbers):
            return "date"
        if stated := self._reading.options.time_unit or unit_of(self._names.get("time", "")):
            return stated
        if all(map(COMPACT.fullmatch, sample)):
            return "date"
        middle = numbers[len(numbers) // 2]
        low, high = _UNIX_TIMES
        unit = next((u for u, scale in PER_SECOND.items() if low <= middle / scale < high), None)
        if unit != "s" and (unit or all(map(str.isdecimal, sample))):
            note(
                f"times such as {excerpt(sample[0])} were read as {_UNIT_NAMES[unit or 's']}; "
                "--time-unit changes that"
            )
        return unit or "s"

    def _delays(self, column: Sequence[str]) -> Sequence[float | None]:
        values = self._numerals.fractions(column)
        known = [None if value is None or value < 0 else value for value in values]
        seconds = _in_seconds(known, unit_of(self._names.get("fetch", "")) or "s")
        return _or_with_units(seconds, column, parse_duration)

    def _sizes(self, column: Sequence[str]) -> Sequence[int | None]:
        return _or_with_units(self._numerals.wholes(column), column, parse_size)


def _or_with_units(
    values: Sequence[_Number | None], column: Sequence[str], parse: Callable[[str], _Number]
) -> Sequence[_Number | None]:
    """Fill the gaps in `values` from cells such as `200ms` or `1.5 KiB`."""
    if None not in values:
        return values
    filled = list(values)
    for at, cell in enumerate(column):
        if filled[at] is None and cell[-1:].isalpha():
            with suppress(InputError):
                filled[at] = parse(cell)
    return filled


def _in_seconds(values: Sequence[float | None], unit: str) -> Sequence[float | None]:
    scale = PER_SECOND[unit]
    return values if scale == 1 else [value and value / scale for value in values]


def _split_request(cell: str) -> tuple[str, str]:
    match = _REQUEST_LINE.fullmatch(cell)
    return (match[1], match[2]) if match else ("", "" if cell == "-" else cell)
