"""On what terms a shared cache may keep and reuse a response (RFC 9111, 3 and 4.2)."""

from dataclasses import dataclass
from enum import Enum, auto
from http import HTTPStatus

from dhproxy.http import directives, vary
from dhproxy.http.directives import Directives
from dhproxy.http.fields import Index, members, parse_date, parse_seconds, parse_strings
from dhproxy.http.messages import Request, Response

# RFC 9110, 15.1. Partial content is never stored here.
_CACHEABLE_BY_DEFAULT = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
# These speak of one request or its sender, not of the resource. RFC 6585 names the last four.
_NEVER_STORED = frozenset({206, 304, 412, 416, 417, 428, 429, 431, 511})
_UNDERSTOOD = frozenset(HTTPStatus)
_HEURISTIC_SHARE = 0.1
_LONGEST_HEURISTIC = 86400


class Audience(Enum):
    """Who may get a response that another request fetched."""

    ANYONE = auto()
    VALIDATORS = auto()
    """It may be stored, but each use needs the origin's consent."""
    OWNER = auto()
    """Nobody, because of the credentials that fetched it. Another fetch may fare better."""
    NOBODY = auto()


@dataclass(frozen=True, slots=True)
class Overrides:
    """What the operator says. Neither lifetime makes a private response shareable."""

    default_ttl: float | None = None
    force_ttl: float | None = None
    vary: tuple[bytes, ...] = ()
    """Request fields that select a variant whether or not the origin says so."""


@dataclass(slots=True)
class Terms:
    audience: Audience
    born: float = 0
    """When its age was zero."""
    expires: float = 0
    must_revalidate: bool = True
    stale_while_revalidate: int | None = None
    stale_if_error: int | None = None
    has_validator: bool = False
    vary: tuple[bytes, ...] = ()
    groups: frozenset[str] = frozenset()

    @property
    def storable(self) -> bool:
        return self.audience is Audience.ANYONE or self.audience is Audience.VALIDATORS


def assess(
    request: Request, response: Response, overrides: Overrides, asked: float, answered: float
) -> Terms:
    """`asked` and `answered` are when the request left and the response's head arrived."""
    index = response.index
    targeted = directives.targeted(index)
    control = targeted or directives.parse(index.get(b"cache-control", b""))
    names = vary.field_names(index.get(b"vary", b""), overrides.vary)
    if names is None or _is_private(response, control):
        return Terms(Audience.NOBODY)

    date = parse_date(index.get(b"date")) or int(answered)
    born = answered - _initial_age(index, date, asked, answered)
    by_default = response.status in _CACHEABLE_BY_DEFAULT
    lifetime = _stated_lifetime(control, None if targeted else index.get(b"expires"), date)
    forced = by_default and overrides.force_ttl is not None
    guessed = lifetime is None or (forced and (lifetime == 0 or b"no-cache" in control))
    if forced:
        lifetime = answered - born + (overrides.force_ttl or 0)
    if lifetime is None:
        if not by_default and b"public" not in control:
            return Terms(Audience.NOBODY)
        lifetime = _guess_lifetime(index, date, overrides.default_ttl, answered - born)
    if _is_personal(request, control, guessed):
        return Terms(Audience.OWNER)

    while_revalidating = directives.seconds(control, b"stale-while-revalidate")
    on_error = directives.seconds(control, b"stale-if-error")
    # Without any of these signs, a page may well be made for one visitor.
    for_anyone = lifetime > 0 or while_revalidating or on_error or _says_shared(control)
    has_validator = b"etag" in index or b"last-modified" in index
    if for_anyone and (forced or b"no-cache" not in control):
        audience = Audience.ANYONE
    elif has_validator:
        audience, lifetime = Audience.VALIDATORS, 0
    else:
        return Terms(Audience.NOBODY)
    must_revalidate = (
        audience is Audience.VALIDATORS
        or b"must-revalidate" in control
        or b"proxy-revalidate" in control
        or b"s-maxage" in control
    )
    groups = parse_strings(index.get(b"cache-groups"))
    return Terms(
        audience,
        born,
        born + lifetime,
        must_revalidate,
        while_revalidating,
        on_error,
        has_validator,
        names,
        groups,
    )


def has_credentials(request: Request) -> bool:
    return b"authorization" in request.index or b"cookie" in request.index


def is_event_stream(response: Response) -> bool:
    return response.index.get(b"content-type", b"").lower().startswith(b"text/event-stream")


def _is_private(response: Response, control: Directives) -> bool:
    if b"must-understand" in control:
        forbidden = response.status not in _UNDERSTOOD
    else:
        forbidden = b"no-store" in control
    return (
        forbidden
        or b"private" in control
        or b"set-cookie" in response.index
        or b"set-cookie2" in response.index
        or response.status in _NEVER_STORED
        or is_event_stream(response)
    )


def _says_shared(control: Directives) -> bool:
    return b"public" in control or b"s-maxage" in control


def _is_personal(request: Request, control: Directives, guessed: bool) -> bool:
    if _says_shared(control):
        return False
    if b"authorization" in request.index and b"must-revalidate" not in control:
        return True  # RFC 9111, 3.5
    # The RFC lets cookies pass, but a lifetime of our own guessing must not leak a user's page.
    return guessed and has_credentials(request)


def _initial_age(index: Index, date: int, asked: float, answered: float) -> float:
    """RFC 9111, 4.2.3. Of several ages the first counts, and an invalid one is ignored (5.1)."""
    ages = members(index[b"age"]) if b"age" in index else None
    stated = (parse_seconds(ages[0]) or 0) if ages else 0
    return max(int(answered) - date, stated + max(answered - asked, 0))


def _stated_lifetime(control: Directives, expires: bytes | None, date: int) -> float | None:
    for name in (b"s-maxage", b"max-age"):
        if name in control:
            return directives.seconds(control, name)
    if expires is None:
        return None
    return max((parse_date(expires) or 0) - date, 0)


def _guess_lifetime(index: Index, date: int, default_ttl: float | None, age: float) -> float:
    if default_ttl is not None:
        return default_ttl and age + default_ttl
    modified = parse_date(index.get(b"last-modified")) or date
    return min(max(date - modified, 0) * _HEURISTIC_SHARE, _LONGEST_HEURISTIC)
