"""Whether a stored response may answer a request (RFC 9111, 4 and 5.2.1; RFC 5861)."""

from enum import Enum, auto

from dhproxy.http.cache_meta import NO_OVERRIDES, CacheMeta, Overrides
from dhproxy.http.directives import Directives, seconds
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import NotStored
from dhproxy.http.request_checks import body_length
from dhproxy.http.selection import METHOD_OVERRIDES
from dhproxy.http.sharing import Audience

ERROR_STATUSES = frozenset({429, 500, 502, 503, 504})
"""What `stale-if-error` covers: the errors of RFC 5861, and an origin's rate limit."""
_WITHDRAWN = frozenset({401, 404, 410, 451})


class Reuse(Enum):
    FRESH = auto()
    STALE = auto()
    """Expired, and the client accepts that."""
    REFRESH = auto()
    """Expired: answer with it, and revalidate behind the client's back."""
    NO = auto()


def why_passed(request: Request, request_directives: Directives) -> NotStored | None:
    """None if the cache may answer. Only the origin can judge If-Match, or what a body means."""
    index = request.index
    if request.method != b"GET" and request.method != b"HEAD" and request.body is None:
        return NotStored.METHOD
    if not index.keys().isdisjoint(METHOD_OVERRIDES):
        return NotStored.METHOD
    if b"upgrade" in index:
        return NotStored.WEBSOCKET
    if b"if-match" in index or b"if-unmodified-since" in index:
        return NotStored.PRECONDITION
    if body_length(request) != 0 and request.body is None:
        return NotStored.REQUEST_BODY
    return NotStored.REQUEST_NO_STORE if b"no-store" in request_directives else None


def may_join(request_directives: Directives) -> bool:
    """A reload must see what the origin has now, which a fetch begun earlier may not show."""
    return b"no-cache" not in request_directives and seconds(request_directives, b"max-age") != 0


def judge(
    meta: CacheMeta, request_directives: Directives, now: float, overrides: Overrides = NO_OVERRIDES
) -> Reuse:
    if meta.audience is not Audience.ANYONE or b"no-cache" in request_directives:
        return Reuse.NO
    overdue = now - meta.expires
    if request_directives:
        max_age = seconds(request_directives, b"max-age")
        if max_age is not None and now - meta.generated_at >= max_age:
            return Reuse.NO
        min_fresh = seconds(request_directives, b"min-fresh")
        if min_fresh is not None and -overdue < min_fresh:
            return Reuse.NO
    if overdue < 0:
        return Reuse.FRESH
    if meta.must_revalidate:
        return Reuse.NO
    if b"max-stale" in request_directives:
        unlimited = request_directives[b"max-stale"] is None
        if unlimited or overdue <= (seconds(request_directives, b"max-stale") or 0):
            return Reuse.STALE
    elif b"max-age" not in request_directives and overdue < _refresh_window(meta, overrides):
        return Reuse.REFRESH
    return Reuse.NO


def covers_failure(
    meta: CacheMeta,
    request_directives: Directives,
    now: float,
    grace: float,
    overrides: Overrides = NO_OVERRIDES,
) -> bool:
    """Whether the response may stand in for a failed fetch.

    `grace` is our own allowance while the origin is unreachable (RFC 9111, 4.2.4). It yields to a
    client's limit on staleness, unless the operator has set `stale_if_error`.
    """
    forced = overrides.force_stale and meta.audience is Audience.ANYONE
    if meta.must_revalidate and now >= meta.expires and not forced:
        return False
    window, asked = _error_window(meta, overrides), seconds(request_directives, b"stale-if-error")
    if overrides.stale_if_error:
        return now < meta.expires + max(window, asked or 0, grace)
    if asked is not None:
        return now < meta.expires + asked
    if b"no-cache" in request_directives:
        return False
    if b"max-age" in request_directives or b"min-fresh" in request_directives:
        return meta.stale_if_error is not None and now < meta.expires + window
    return now < meta.expires + max(window, grace)


def withdraws_page(status: int, meta: CacheMeta, credentials: bool) -> bool:
    """Whether a response that is not stored shows that the stored one is no longer to be used.

    What one user gets says nothing of the others' page, and nor does an error about one request.
    """
    if credentials or meta.audience is Audience.OWNER:
        return False
    if status >= 400:
        return status in _WITHDRAWN
    return not (status == 200 and meta.not_stored is NotStored.SET_COOKIE)


def worth_storing(meta: CacheMeta, now: float, overrides: Overrides = NO_OVERRIDES) -> bool:
    """False for a response that no later request could use."""
    if meta.has_validator or now < meta.expires:
        return meta.storable
    slack = max(_refresh_window(meta, overrides), _error_window(meta, overrides))
    return meta.storable and now < meta.expires + slack


def stale_seconds(meta: CacheMeta, overrides: Overrides) -> float:
    """For how long after it expires a response is served while it is revalidated."""
    return 0 if meta.must_revalidate else _refresh_window(meta, overrides)


def _refresh_window(meta: CacheMeta, overrides: Overrides) -> float:
    stated = meta.stale_while_revalidate
    return (overrides.stale_while_revalidate or 0) if stated is None else stated


def _error_window(meta: CacheMeta, overrides: Overrides) -> float:
    return (overrides.stale_if_error or 0) if meta.stale_if_error is None else meta.stale_if_error
