"""Header fields: lists, dates, numbers, and which of them a proxy passes on."""

import calendar
import re
from email.utils import formatdate
from functools import lru_cache

import http_sf

Fields = list[tuple[bytes, bytes]]
"""Names as they were sent, in order."""
Index = dict[bytes, bytes]
"""Lower-case names, with repeated lines joined."""

# RFC 9110, 7.6.1 and RFC 9111, 3.1. Trailers are not stored, so neither is their notice.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization"
    b" proxy-connection te trailer transfer-encoding upgrade".split()
)

_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+"|")++')
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = rb"(?P<hour>[01]\d|2[0-3]):(?P<minute>[0-5]\d):(?P<second>[0-5]\d|60)"
_DATES = [
    re.compile(pattern % _CLOCK)
    for pattern in (
        rb"[a-z]{3}, (?P<day>\d\d) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt",
        rb"[a-z]{6,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d) %b gmt",
        rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})",
    )
]
_FOREVER = 2**31  # RFC 9111, 1.2.2


def index_of(fields: Fields) -> Index:
    index = {name.lower(): value for name, value in fields}
    if len(index) < len(fields):
        lines: dict[bytes, list[bytes]] = {}
        for name, value in fields:
            lines.setdefault(name.lower(), []).append(value)
        index = {name: (b"; " if name == b"cookie" else b", ").join(lines[name]) for name in lines}
    return index


def members(value: bytes) -> list[bytes]:
    """Split a list at the commas outside quotes, leaving out empty members."""
    parts = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [*filter(None, map(bytes.strip, parts))]


def without(fields: Fields, names: frozenset[bytes] | set[bytes]) -> Fields:
    return [field for field in fields if field[0].lower() not in names]


def without_known(fields: Fields, index: Index, names: frozenset[bytes] | set[bytes]) -> Fields:
    """The same for a few names in `index`, which mostly shows where their only lines are."""
    kept, order = fields.copy(), [*index]
    for name in names:
        place = order.index(name) if name in index else len(kept)
        if place >= len(kept) or kept[place][1] != index[name] or kept[place][0].lower() != name:
            return without(fields, names)
        del kept[place], order[place]
    return kept


def parse_seconds(value: bytes) -> int | None:
    if not value.isdigit():
        return None
    if len(value) < 10:
        return int(value)
    digits = value.lstrip(b"0") or b"0"
    return _FOREVER if len(digits) > 10 else min(int(digits), _FOREVER)


def parse_date(value: bytes | None) -> int | None:
    """The three forms of RFC 9110, 5.6.7, and nothing looser: `Expires: 0` must not parse."""
    return _parse_date(value.strip().lower()) if value and len(value) < 64 else None


@lru_cache(maxsize=256)
def _parse_date(text: bytes) -> int | None:
    for pattern in _DATES:
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTHS:
            year, day, *clock = map(int, match.group("year", "day", "hour", "minute", "second"))
            if len(match["year"]) == 2:
                year += 2000 if year < 70 else 1900
            if year and 1 <= day <= 31:
                return calendar.timegm((year, _MONTHS.index(match["month"]) + 1, day, *clock))
    return None


@lru_cache(maxsize=4)
def format_date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()


def parse_strings(value: bytes | None) -> frozenset[str]:
    """The strings in a structured list (RFC 9651). A field that does not parse is ignored."""
    if not value:
        return _NO_STRINGS
    try:
        items = http_sf.parse(value, tltype="list")
    except ValueError:
        return _NO_STRINGS
    assert isinstance(items, list)
    return frozenset(i[0] for i in items if isinstance(i, tuple) and type(i[0]) is str)


_NO_STRINGS: frozenset[str] = frozenset()
