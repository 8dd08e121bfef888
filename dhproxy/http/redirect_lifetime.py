"""What a followed redirect leads to stands for the first URL only while the redirect is fresh."""

import re

from dhproxy.http import directives
from dhproxy.http.fields import Fields, Index, index_of, members, parse_date, parse_seconds

_CONTROLS = (b"cache-control", b"cdn-cache-control")
_LIFETIME = re.compile(rb'(s-maxage|max-age)="?(\d+)"?', re.IGNORECASE)
_OUTLASTS = re.compile(rb"immutable|stale-while-revalidate=.*", re.IGNORECASE)


def seconds_left(redirect: Index, now: float) -> int | None:
    """None if it states no lifetime."""
    targeted = directives.targeted(redirect)
    control = targeted or directives.parse(redirect.get(b"cache-control", b""))
    lifetime = directives.seconds(control, b"s-maxage" if b"s-maxage" in control else b"max-age")
    if lifetime is None and not targeted:
        lifetime = _until_expires(redirect, now)
    return None if lifetime is None else max(lifetime - _age(redirect, now), 0)


def bounded(fields: Fields, seconds: int, now: float) -> Fields:
    """No lifetime that the fields state ends more than `seconds` from now. None is added where
    they state none, since that would let more users share the response.
    """
    index = index_of(fields)
    most = _age(index, now) + seconds
    fields = [(n, _shortened(v, most) if n.lower() in _CONTROLS else v) for n, v in fields]
    has_max_age = b"max-age" in directives.parse(index.get(b"cache-control", b""))
    if not has_max_age and (_until_expires(index, now) or 0) > most:
        fields.append((b"Cache-Control", b"max-age=%d" % most))
    return fields


def _shortened(control: bytes, most: int) -> bytes:
    def bound(member: bytes) -> bytes:
        stated = _LIFETIME.fullmatch(member)
        if stated is None or (parse_seconds(stated[2]) or 0) <= most:
            return member
        return b"%b=%d" % (stated[1], most)

    before = members(control)
    if (after := [*map(bound, before)]) == before:
        return control
    return b", ".join(member for member in after if not _OUTLASTS.fullmatch(member))


def _date(index: Index, now: float) -> int:
    return parse_date(index.get(b"date")) or int(now)


def _age(index: Index, now: float) -> int:
    stated = parse_seconds(index.get(b"age", b"").partition(b",")[0].strip()) or 0
    return max(int(now) - _date(index, now), stated)


def _until_expires(index: Index, now: float) -> int | None:
    if b"expires" not in index:
        return None
    return max((parse_date(index[b"expires"]) or 0) - _date(index, now), 0)
