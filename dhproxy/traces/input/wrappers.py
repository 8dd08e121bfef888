"""What Docker, Kubernetes and syslog put around each line of a program's log."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from dhproxy.errors import InputError
from dhproxy.traces.columns.dates import MONTHS
from dhproxy.traces.columns.roles import usual_columns
from dhproxy.traces.columns.rows import Reading
from dhproxy.traces.input.text import MAX_LINE, Content, LineBlock

_DOCKER_PIECE = 16_384  # Bytes, after which Docker goes on in another record.
_ISO = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[\d.]{0,10}(?:Z|[+-]\d\d:?\d\d)?"
_YEARLESS = rf"(?i:{'|'.join(MONTHS)}) [ \d]?\d \d\d:\d\d:\d\d[\d.]{{0,10}}"
MESSAGE_FIELDS = ("MESSAGE", "message", "log", "textPayload")
_NOT_KEYS = ("id", "file")
_RECORD_TIMES = ("@timestamp", "timestamp", "time", "__REALTIME_TIMESTAMP")
_PRIORITY = r"(?:(?:\d+ )?<\d{1,3}>)?"


class Wrapped(NamedTuple):
    time: str
    text: str
    goes_on: bool = False


Wrapper = Callable[[str], Wrapped | None]


def _record(line: str) -> dict[str, Any]:
    try:
        record = json.loads(line) if "{" in line else None
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _docker(line: str) -> Wrapped | None:
    record = _record(line)
    if not (isinstance(record.get("log"), str) and "stream" in record):
        return None
    data = record["log"].encode(errors="backslashreplace")
    goes_on = len(data) >= _DOCKER_PIECE and not data.endswith(b"\n")
    text = data.decode().rstrip("\r\n").replace("\n", " ")
    return Wrapped(str(record.get("time", "")), text, goes_on)


def _collector(line: str) -> Wrapped | None:
    """A line as journald, Fluentd or a cloud exports it, unless the record has a key of its own."""
    record = _record(line)
    text = next((text for text in map(record.get, MESSAGE_FIELDS) if isinstance(text, str)), None)
    if text is None or _has_key(record):
        return None
    time = next((str(record[name]) for name in _RECORD_TIMES if name in record), "")
    text = text.encode(errors="backslashreplace").decode().rstrip("\r\n").replace("\n", " ")
    return Wrapped(time if time[:1].isdecimal() else "", text)


def _has_key(record: dict[str, Any]) -> bool:
    names = [name for name in record if name not in _NOT_KEYS]
    for name, value in record.items():
        names += [f"{name}.{inner}" for inner in value] if isinstance(value, dict) else ()
    return bool(usual_columns(names, "key"))


def _prefix(pattern: str) -> Wrapper:
    """The pattern's groups are the time, and a mark on a line that goes on in the next."""
    match = re.compile(r"\s*+" + pattern).match

    def unwrap(line: str) -> Wrapped | None:
        found = match(line)
        return Wrapped(found[1], line[found.end() :], bool(found[2])) if found else None

    return unwrap


WRAPPERS: dict[str, Wrapper] = {
    "Docker": _docker,
    "log collector": _collector,
    "CRI": _prefix(rf"({_ISO}) std(?:out|err) (?:(P)|F)\S*+(?: |$)"),
    "syslog (RFC 5424)": _prefix(
        rf"{_PRIORITY}1 ({_ISO})(?: \S++){{4}} (?:-|(?:\[(?:[^\]\\]|\\.)*+\])++)() ?"
    ),
    "syslog": _prefix(rf"{_PRIORITY}({_ISO}|{_YEARLESS}) (?:\S++ )??[\w./()\[\]@-]++:() "),
    "docker compose": _prefix(r"()[A-Za-z0-9][\w.-]*+ ++\|() "),
    "kubectl logs --prefix": _prefix(r"()\[pod/[^\s\]]++\]() "),
    "Caddy's console": _prefix(r"(\d{4}/\d\d/\d\d [\d:.]{8,18})(?:\t[^\t]++){3}()\t(?=\{)"),
    "docker logs --timestamps": _prefix(rf"({_ISO})() (?=\{{|\[|\S++ (?:\S++ )?- )"),
}


def wrapper_of(content: Content) -> str | None:
    lines = list(content.sample.values())[:20]
    for name, wrapper in WRAPPERS.items():
        if sum(wrapper(line) is not None for line in lines) * 2 > len(lines):
            return name
    return None


def unwrapped(blocks: Iterable[LineBlock], name: str, reading: Reading) -> Iterator[str]:
    """The text inside, on the same lines. The wrapper's times go to `reading.stamps`."""
    wrapper, years, begun = WRAPPERS[name], _Years(), ""
    for block in blocks:
        lines = []
        for number, line in enumerate(block.lines, block.first):
            time, text, goes_on = wrapper(line) or Wrapped("", line)
            if len(begun) > MAX_LINE:
                raise InputError(
                    f"the pieces up to line {number} are longer than the limit of {MAX_LINE:,} "
                    "characters; a trace has one request a line"
                )
            begun, text = (begun + text, "") if goes_on else ("", begun + text)
            lines.append(text)
            if time:
                reading.stamps[number] = years.added(time) if time[0].isalpha() else time
        yield "\n".join(lines) + "\n"


class _Years:
    """Syslog's dates have no year. The first is taken to be in the past twelve months, and each
    other to be near the one before it.
    """

    def __init__(self) -> None:
        self._near = datetime.now(UTC) - timedelta(days=180)
        self._day = ""
        self._date = ""

    def added(self, stamp: str) -> str:
        day, _, clock = stamp.rpartition(" ")
        if day != self._day:
            month, days = MONTHS.index(day[:3].lower()) + 1, timedelta(int(day[3:]) - 1)
            years = range(max(self._near.year - 1, 1970), min(self._near.year + 2, 9999))
            dates = [datetime(year, month, 1, tzinfo=UTC) + days for year in years]
            self._near = min(dates, key=lambda date: abs(date - self._near))
            self._day, self._date = day, f"{self._near:%Y-%m-%d}"
        return f"{self._date} {clock}"
