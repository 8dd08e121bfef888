"""What changes in the heads of a mirror's requests and responses. Pure functions."""

import re
from collections.abc import Callable

from dhproxy.http import claims, redirect_lifetime
from dhproxy.http.checksums import without_checksums
from dhproxy.http.fields import Fields, index_of, members, without
from dhproxy.server.config.mirror_route import FILE_STATUSES, INDEX_SECONDS, MirrorRoute
from dhproxy.server.config.repositories.kind import Role
from dhproxy.server.upstream.redirects import for_another_host, from_another_host

RANGE_FIELDS = frozenset({b"range", b"if-range"})
# An origin that built its links from these would hide where its files are.
_ABOUT_THE_PROXY = frozenset(
    b"forwarded x-forwarded-host x-forwarded-port x-forwarded-prefix x-forwarded-proto".split()
)
_NEXT_PAGE = re.compile(rb'<([^>]*)>[^<]*;\s*rel="?next\b', re.IGNORECASE)
_SAME_FILE = frozenset(b"accept accept-encoding accept-language origin user-agent".split())
_NO_FILE = (204, 300)
"""These would get a file's lifetime, as no error or other redirect does."""
_CONTROLS = (b"cache-control", b"cdn-cache-control")


def of_request(route: MirrorRoute, fields: Fields) -> Fields:
    fields = without(fields, route.kind.dropped_fields)
    if route.is_elsewhere:
        return for_another_host(route, fields)
    if route.role is Role.FILE:  # Its key has no claims, so none may choose it.
        stated = claims.names_in(index_of(fields))
        fields = without(fields, set(stated) - route.request_rules.headers.named)
    has_own_host = route.sends_host or b"host" in route.request_rules.headers.named
    return without(fields, _ABOUT_THE_PROXY if has_own_host else {*_ABOUT_THE_PROXY, b"host"})


def of_response(route: MirrorRoute, status: int, fields: Fields, now: float) -> Fields:
    """Anything but a file is as short-lived as an index, and comes in as many forms."""
    fields, seconds = without(fields, route.kind.hidden_fields), route.index_seconds
    if route.is_elsewhere:
        fields = from_another_host(fields)
    if route.role is Role.FILE:
        if status in FILE_STATUSES:
            return without_members(fields, b"vary", _SAME_FILE)
        if status in _NO_FILE:
            return unstorable(fields)
        seconds = INDEX_SECONDS
    fields = _with_vary(fields, route.kind.vary)
    if seconds is None:
        return fields
    # Clients' own caches heed the shorter lifetime too.
    for name in _CONTROLS:
        fields = without_members(fields, name, frozenset({b"stale-while-revalidate"}))
    return redirect_lifetime.bounded(fields, seconds, now)


def unstorable(fields: Fields) -> Fields:
    return [*without(fields, {*_CONTROLS}), (b"Cache-Control", b"no-store")]


def _with_vary(fields: Fields, names: tuple[bytes, ...]) -> Fields:
    """So that a client's own cache keeps the forms of an index apart as well."""
    stated = {
        m for name, value in fields if name.lower() == b"vary" for m in members(value.lower())
    }
    return fields + [(b"Vary", name.title()) for name in names if name not in stated]


def with_next_page(fields: Fields, link: bytes, move: Callable[[str], str]) -> Fields:
    pages = [move(url.decode("latin-1")).encode("latin-1") for url in _NEXT_PAGE.findall(link)]
    return without(fields, {b"link"}) + [(b"Link", b'<%b>; rel="next"' % url) for url in pages]


def of_rewritten(fields: Fields, tag: bytes | None) -> Fields:
    gone = {b"accept-ranges", b"content-length", b"digest", b"etag", b"repr-digest"}
    return without_checksums(without(fields, gone)) + ([(b"ETag", tag)] if tag else [])


def without_members(fields: Fields, name: bytes, gone: frozenset[bytes]) -> Fields:
    kept = []
    for field in fields:
        if field[0].lower() != name:
            kept.append(field)
        elif rest := [m for m in members(field[1]) if m.partition(b"=")[0].lower() not in gone]:
            kept.append((field[0], b", ".join(rest)))
    return kept
