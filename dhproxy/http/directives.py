"""Cache-Control (RFC 9111, 5.2) and CDN-Cache-Control (RFC 9213)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import http_sf

from dhproxy.http.fields import Index, members, parse_seconds
from dhproxy.memo import Memo

Directives = Mapping[bytes, bytes | None]
"""Lower-case names and their arguments."""

_TAKE_SECONDS = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")
_FORBID_STALE = frozenset({b"must-revalidate", b"proxy-revalidate"})
_BANS = re.compile(rb"(?<![^;\s])(?:private|no-store|no-cache)(?![^;\s])")


@dataclass(frozen=True, slots=True)
class Terms:
    """What a response's Cache-Control and CDN-Cache-Control say between them."""

    control: Directives
    """The directives that bind this cache."""
    is_targeted: bool
    lifetime: int | None
    while_revalidating: int | None
    on_error: int | None
    forbids_stale: bool
    forbids_transform: bool
    """By either field."""


def parse(value: bytes) -> Directives:
    """Of two directives with one name, the first counts (RFC 9111, 4.2.1)."""
    return _parse(value) if len(value) < 256 else _parse.__wrapped__(value)


@lru_cache(maxsize=256)
def _parse(value: bytes) -> Directives:
    directives: dict[bytes, bytes | None] = {}
    for member in members(value):
        name, equals, argument = member.partition(b"=")
        if argument[:1] == argument[-1:] == b'"':
            argument = argument[1:-1]
        directives.setdefault(name.strip().lower(), argument if equals else None)
        # A semicolon or a space in place of a comma is a common slip, and must not hide a ban.
        for ban in _BANS.findall(member.partition(b'"')[0].lower()):
            directives.setdefault(ban, None)
    return directives


def of_request(index: Index) -> Directives:
    if b"cache-control" in index:
        return parse(index[b"cache-control"])
    if b"pragma" in index and b"no-cache" in members(index[b"pragma"].lower()):
        return {b"no-cache": None}
    return {}


def of_response(index: Index) -> Directives:
    """Those that bind this cache."""
    return terms_of(index).control


def terms_of(index: Index) -> Terms:
    lines = index.get(b"cache-control", b"")
    if b"cdn-cache-control" in index:
        lines += b"\n" + index[b"cdn-cache-control"]
    return _TERMS[lines]


def _terms(lines: bytes) -> Terms:
    usual, has_both, for_cdns = lines.partition(b"\n")
    for_all, for_us = parse(usual), targeted({b"cdn-cache-control": for_cdns} if has_both else {})
    control = for_us or for_all
    return Terms(
        control,
        bool(for_us),
        seconds(control, b"s-maxage" if b"s-maxage" in control else b"max-age"),
        seconds(control, b"stale-while-revalidate"),
        seconds(control, b"stale-if-error"),
        not _FORBID_STALE.isdisjoint(control),
        b"no-transform" in for_all or b"no-transform" in for_us,
    )


_TERMS = Memo(_terms, 2**16)


def targeted(index: Index) -> Directives:
    """What the origin says to CDNs alone. Empty if that is absent or invalid."""
    if b"cdn-cache-control" not in index:
        return {}
    try:
        parsed = http_sf.parse(index[b"cdn-cache-control"], tltype="dictionary")
    except ValueError:
        return {}
    assert isinstance(parsed, dict)
    directives: dict[bytes, bytes | None] = {}
    for name, item in parsed.items():
        value = item[0] if isinstance(item, tuple) else item
        if name in _TAKE_SECONDS:
            if type(value) is not int:
                return {}
            directives[name.encode()] = b"%d" % value
        elif value is not False:
            directives[name.encode()] = None
    return directives


def seconds(directives: Directives, name: bytes) -> int | None:
    """None if the directive is absent. A malformed number counts as 0, the careful reading."""
    if name not in directives:
        return None
    return parse_seconds(directives[name] or b"") or 0
