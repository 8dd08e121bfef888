"""Dates as logs, spreadsheets and programming languages spell them. No zone means UTC."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

from dhproxy.errors import InputError
from dhproxy.traces.options import DateOrder

_LONGEST = 80
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = (
    dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0)
    | {"west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
    | {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
)
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<zone>[a-z]{1,4}(?![a-z]))?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d))?"
)
_SECOND = re.compile(r"[0-5]\d(?:\.\d+)?(?= |$)")
_SECONDS = {f":{second:02}": second for second in range(60)}
_DAY_AND_CLOCK = re.compile(r"([0-3]\d):([0-2]\d):([0-5]\d):([0-6]\d)")
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)")
"""20240301100000, which would pass for a number."""


class Dates:
    """Reads one file's dates. 01/02/2024 is taken day first until `settle` knows better."""

    def __init__(self, order: DateOrder | None, note: Callable[[str], None]) -> None:
        self._order = order
        self._note = note
        self._seen: dict[DateOrder, str] = {}
        self._doubtful_days: dict[float, str] = {}
        self._if_month_first: dict[float, float] = {}
        self._minute = ""
        self._start: float | None = None
        self._day = self._days_before = 0

    def seconds(self, text: str) -> float | None:
        # A common log's times differ mostly in their seconds, so each minute is read once.
        if self._start and text[:17] + text[20:] == self._minute and text[17:20] in _SECONDS:
            return self._start + _SECONDS[text[17:20]]
        if len(text) > _LONGEST:
            return None
        if text[4:5] == "-":
            try:
                moment = datetime.fromisoformat(text)
                return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
            except ValueError:
                pass
        if text[11:18:3] == ":::" and (usual := _SECOND.match(text, 18)):
            minute = text[:17] + text[usual.end() :]
            if minute != self._minute:
                self._start, self._minute = self.seconds(minute), minute
            return self._start and self._start + float(usual[0])
        if in_month := _DAY_AND_CLOCK.fullmatch(text):
            return self._in_month(*map(int, in_month.groups()))
        if compact := COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}".format(*compact.groups())
        day, clock = text.lower(), 0.0
        if match := _CLOCK.search(day):
            if int(match["hour"]) > 24:
                return None
            day, clock = f"{day[: match.start()]} {day[match.end() :]}", self._clock(match)
            if not day.strip():
                self._note("times have no date, so all are taken to be on one day")
                return clock
        return self._on(day, clock, text)

    def settle(self, times: list[float]) -> list[float]:
        """`times`, now that the whole file has shown whether days or months come first."""
        if len(self._seen) > 1:
            raise InputError(
                f"{self._seen['dmy']!r} starts with the day and {self._seen['mdy']!r} with the "
                "month; --date-order dmy or mdy says which to keep"
            )
        if "mdy" in self._seen:
            return [self._if_month_first.get(time, time) for time in times]
        if self._if_month_first and not self._seen:
            example = next(iter(self._doubtful_days.values()))
            doubt = f"{example!r} may start with the day or the month"
            if len(self._doubtful_days) > 1:
                raise InputError(f"{doubt}; say which with --date-order dmy or mdy")
            # All on one day: the gaps between requests are the same either way.
            self._note(f"{doubt}; it was read day first, and --date-order mdy changes that")
        return times

    def _in_month(self, day: int, hour: int, minute: int, second: int) -> float:
        """A day far from the one before it is across the end of a month."""
        self._note("times have a day but no month, so they count from the start of the first one")
        if day < self._day - 20:
            self._days_before += self._day
        elif day > self._day + 20 and self._days_before:
            self._days_before -= day
        self._day = day
        return (((self._days_before + day - 1) * 24 + hour) * 60 + minute) * 60.0 + second

    def _on(self, day: str, clock: float, text: str) -> float | None:
        dmy, mdy, doubtful = _midnights(day)
        if dmy is None or mdy is None:
            order: DateOrder = "mdy" if dmy is None else "dmy"
            midnight = mdy if dmy is None else dmy
            if midnight is None or self._order not in (None, order):
                return None
            self._seen.setdefault(order, text)
            return midnight + clock
        if doubtful and self._order is None:
            self._doubtful_days.setdefault(dmy, text)
            if dmy != mdy:
                self._if_month_first[dmy + clock] = mdy + clock
        return (mdy if self._order == "mdy" else dmy) + clock

    def _clock(self, match: re.Match[str]) -> float:
        """Seconds after midnight UTC."""
        hour = int(match["hour"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"] == "p")
        offset = 0
        if match["sign"]:
            offset = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
            offset *= -1 if match["sign"] == "-" else 1
        elif match["zone"] in _ZONE_HOURS:
            offset = _ZONE_HOURS[match["zone"]] * 3600
        elif match["zone"]:
            self._note("times in a zone that is not known by its name were read as UTC")
        second = float((match["second"] or "0").replace(",", "."))
        return hour * 3600 + int(match["minute"]) * 60 + second - offset


def is_date(text: str) -> bool:
    return Dates(None, lambda _: None).seconds(text) is not None


@lru_cache(maxsize=1024)
def _midnights(day: str) -> tuple[float | None, float | None, bool]:
    """The day's start if read day first and if read month first, and whether that is in doubt."""
    day = re.sub(r"\(.*\)", "", day)
    numbers = re.findall(r"\d+", day)
    months = [word[:3] for word in re.findall("[a-z]+", day) if word[:3] in MONTHS]
    if len(months) == 1 and len(numbers) == 2:
        year, number = numbers if len(numbers[0]) == 4 else numbers[::-1]
        midnight = _midnight(year, MONTHS.index(months[0]) + 1, number)
    elif months or len(numbers) != 3 or not re.search(r"\d([-/.] ?)\d\d?\1\d|年", day):
        midnight = None
    elif len(numbers[0]) == 4:
        midnight = _midnight(*numbers)
    else:
        first, second, year = numbers
        return _midnight(year, second, first), _midnight(year, first, second), "." not in day
    return midnight, midnight, False


def _midnight(year: str, month: str | int, day: str) -> float | None:
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year  # As POSIX has it.
    try:
        start = datetime(int(year), int(month), int(day), tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
    return start.timestamp() if len(year) == 4 else None
