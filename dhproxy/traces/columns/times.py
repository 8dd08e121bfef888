"""A column of times to seconds: dates, Unix times in any unit, or a spreadsheet's day numbers."""

import re
from collections.abc import Mapping, Sequence
from statistics import median

from dhproxy.traces.columns.dates import COMPACT, is_date
from dhproxy.traces.columns.numerals import Numerals, as_number
from dhproxy.traces.columns.roles import PER_SECOND, Note, plain, unit_of, usual_columns
from dhproxy.traces.columns.rows import Reading, excerpt

_DAY = 86_400
_DAYS_TO_1970 = 25_569  # From 1899-12-30, which is day 0 to spreadsheets.
_LIKELY_DAYS = (32_874, 54_789)  # 1990 to 2050.
_SECONDS_FROM_1601 = 11_644_473_600
_UNIX_TIMES = (1e8, 1e10)  # 1973 to 2286: under a factor of 1000, so only one unit fits.
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Times:
    """Reads one file's times. Its first block shows which kind they are."""

    def __init__(self, reading: Reading, name: str, numerals: Numerals) -> None:
        self._reading = reading
        self._name = name
        self._numerals = numerals
        self.kind: str | None = None
        """A unit, "date", or "none" for an empty column."""

    def seconds(self, cells: Mapping[str, Sequence[str]]) -> Sequence[float | None] | None:
        column = cells["time"]
        if "date" in cells:
            column = list(map(_with_day, cells["date"], column))
        kind = self.kind = self.kind or self._kind_of(column)
        if kind == "none":
            return None
        if kind == "date":
            distinct = dict.fromkeys(column)
            known = dict(zip(distinct, map(self._reading.dates.seconds, distinct), strict=True))
            return list(known.values() if len(known) == len(column) else map(known.get, column))
        values = self._numerals.fractions(column)
        if kind == "days":
            return [v if v is None else round((v - _DAYS_TO_1970) * _DAY, 3) for v in values]
        if kind == "filetime":
            return [v and v - _SECONDS_FROM_1601 for v in in_seconds(values, kind)]
        return in_seconds(values, kind)

    def _kind_of(self, column: Sequence[str]) -> str:
        note = self._reading.note
        sample = [cell for cell in column if cell][:100]
        if not sample:
            note("the time column is empty, so the trace has no times")
            return "none"
        numbers = sorted(abs(n) for n in map(as_number, sample) if n is not None)
        if not numbers or sum(map(is_date, sample)) > len(numbers):
            return "date"
        if stated := self._reading.options.time_unit or unit_of(self._name):
            return stated
        if all(map(COMPACT.fullmatch, sample)):
            return "date"
        were_read = f"times such as {excerpt(sample[0])} were read as"
        if _LIKELY_DAYS[0] <= numbers[0] and numbers[-1] < _LIKELY_DAYS[1]:
            if "date" in plain(self._name) or _are_day_numbers(numbers):
                note(f"{were_read} a spreadsheet's day numbers; --time-unit s changes that")
                return "days"
            note(f"{were_read} seconds; for a spreadsheet's day numbers, use --time-unit days")
            return "s"
        middle = numbers[len(numbers) // 2]
        low, high = _UNIX_TIMES
        unit = next((u for u in _UNIT_NAMES if low <= middle / PER_SECOND[u] < high), None)
        if unit != "s" and (unit or all(map(str.isdecimal, sample))):
            note(f"{were_read} {_UNIT_NAMES[unit or 's']}; --time-unit changes that")
        return unit or "s"


def duration_unit(name: str, values: Sequence[float], note: Note) -> str:
    """The largest unit in which durations are plausible, where neither name nor format says.

    Logs that count whole numbers seldom count seconds. Under a name for the origin's delay, as
    in a trace made by hand, anything under a minute is seconds all the same.
    """
    middle, are_whole = median(values), all(value % 1 == 0 for value in values)
    if not usual_columns([name], "duration") and (max(values) if are_whole else middle) < 60:
        unit = "s"
        if not are_whole:
            return unit
    else:
        units = list(_UNIT_NAMES)[are_whole:]
        unit = next((unit for unit in units if middle < 5 * PER_SECOND[unit]), "ns")
    note(f"{excerpt(name)} has no unit, and was read as {_UNIT_NAMES[unit]}; see --fetch-unit")
    return unit


def in_seconds(values: Sequence[float | None], unit: str) -> Sequence[float | None]:
    scale = PER_SECOND[unit]
    return values if scale == 1 else [value and value / scale for value in values]


def _with_day(day: str, time: str) -> str:
    """A spreadsheet keeps a time of day as a fraction, which goes after the day's number."""
    if ":" in time[:3]:
        return f"{day} {time}"
    return day + time[1:] if re.fullmatch(r"\d{5} 0(?:[.,]\d+)?", f"{day} {time}") else time


def _are_day_numbers(numbers: Sequence[float]) -> bool:
    """Seconds since midnight look the same. But days have long fractions, which come to whole
    seconds or milliseconds.
    """
    places = max(len(f"{number:.10f}".rstrip("0").partition(".")[2]) for number in numbers)
    rounding = 0.6 * _DAY / 10**places
    return any(
        places >= least and all(abs(n * _DAY - round(n * _DAY, digits)) < rounding for n in numbers)
        for least, digits in ((6, 0), (9, 3))
    )
