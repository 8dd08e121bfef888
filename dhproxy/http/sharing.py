"""Who may get a response that another request fetched (RFC 9111, 3, 3.5 and 5.2.2).

`audience_of` is the whole rule. The store, the waiters on a fetch and stale use all obey it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from http import HTTPStatus

from dhproxy.http import directives, target
from dhproxy.http.credentials import STANDARD, USUAL_RULES, Credentials
from dhproxy.http.directives import Directives
from dhproxy.http.messages import Request, Response
from dhproxy.http.not_stored import Cause, NotStored

# These speak of one request or its sender, not of the resource. RFC 6585 names the last four.
_NEVER_STORED = frozenset({206, 304, 412, 416, 417, 428, 429, 431, 511})
_UNDERSTOOD = frozenset(HTTPStatus)


class Audience(Enum):
    ANYONE = auto()
    VALIDATORS = auto()
    """It may be stored, but each use needs the origin's consent."""
    OWNER = auto()
    """Nobody, because of the credentials that fetched it. Another fetch may fare better."""
    NOBODY = auto()


@dataclass(slots=True)
class Freshness:
    """All that the rule needs to know about time. Durations are seconds."""

    stated: float | None
    """The lifetime that the origin gave."""
    lifetime: float | None
    """The one in force: forced, stated, default or guessed. None if the status allows none."""
    forced: bool
    age: float
    """On arrival."""
    age_when_asked: float
    """The same, less the time that our own fetch took."""
    allows_stale: bool
    must_revalidate: bool


def audience_of(
    request: Request,
    response: Response,
    control: Directives,
    freshness: Freshness,
    keyed: tuple[bytes, ...] | None,
    is_private: bool = False,
    own_copy: bool = False,
) -> tuple[Audience, tuple[Cause, ...]]:
    """And every cause, the weightiest first, if that is nobody else.

    `control` holds the response's directives for this cache, and `keyed` names the request's
    fields that are part of its key. It is None if no other request could match them. The last two
    are those of `Overrides`.
    """
    lifetime = freshness.lifetime or 0
    causes = [Cause(NotStored.VARY, b"vary")] if keyed is None else []
    causes += _bans(response, control)
    if is_private:
        causes = [cause for cause in causes if cause.reason is not NotStored.PRIVATE]
    if freshness.lifetime is None or response.status in _NEVER_STORED:
        causes.append(Cause(NotStored.STATUS))
    elif is_event_stream(response):
        causes.append(Cause(NotStored.EVENT_STREAM, b"content-type"))
    audience = Audience.NOBODY if causes else Audience.OWNER
    named = has_credentials(request) and not own_copy
    if named and (causes or not _is_for_others(request, control, freshness)):
        earned = target.is_earned(response.index)
        blamed = _unkeyed_credentials(request, freshness.forced and not earned, keyed or ())
        if blamed and earned:  # The word `private` is the proxy's, on their account.
            causes = [cause for cause in causes if cause.reason is not NotStored.PRIVATE]
        causes += blamed
    # Without any of these signs, a page may well be made for one visitor.
    for_anyone = lifetime > 0 or freshness.allows_stale or _says_shared(control)
    # Waiters may have what was fresh at some time during their fetch, however long that took.
    needs_validation = (b"no-cache" in control and not freshness.forced) or (
        freshness.must_revalidate and lifetime <= freshness.age_when_asked
    )
    reusable = for_anyone and not needs_validation
    if not (reusable or has_validator(response)):
        audience = audience if causes else Audience.NOBODY
        if not causes or not (freshness.lifetime is None or forbids_sharing(control)):
            causes.append(Cause(NotStored.NO_LIFETIME))
    if causes:
        return audience, tuple(causes)
    return Audience.ANYONE if reusable else Audience.VALIDATORS, ()


def credentials_of(request: Request) -> Credentials:
    return request.credentials or USUAL_RULES.find(request.index)


def has_credentials(request: Request) -> bool:
    return bool((request.credentials or USUAL_RULES.find(request.index)).names)


def is_only_for_strangers(
    response: Response, keyed: tuple[bytes, ...], credentials: Credentials
) -> bool:
    """Whether a request with these credentials must ask the origin, in spite of a shared error.

    Many origins answer 404 to a stranger for what a member may have.
    """
    if response.status < 400 or credentials.names.issubset(keyed):
        return False
    control = directives.of_response(response.index)
    fresh = directives.seconds(control, b"s-maxage") or directives.seconds(control, b"max-age")
    return response.status in (401, 403) or not (fresh or b"public" in control)


def forbids_sharing(control: Directives) -> bool:
    return b"private" in control or b"no-store" in control


def has_validator(response: Response) -> bool:
    return b"etag" in response.index or b"last-modified" in response.index


def is_event_stream(response: Response) -> bool:
    return response.index.get(b"content-type", b"").lower().startswith(b"text/event-stream")


def _bans(response: Response, control: Directives) -> list[Cause]:
    bans = []
    if b"must-understand" in control and response.status not in _UNDERSTOOD:
        bans.append(Cause(NotStored.STATUS))
    if forbids_sharing(control):
        if not directives.targeted(response.index):
            bans += _bans_in(b"cache-control", control)
        elif targeted := [*_bans_in(b"cdn-cache-control", control)]:
            # Cache-Control is overruled, but no rule lifts one ban and leaves the other.
            usual = directives.parse(response.index.get(b"cache-control", b""))
            bans += (*targeted, *_bans_in(b"cache-control", usual))
    for header in (b"set-cookie", b"set-cookie2"):
        if header in response.index:
            bans.append(Cause(NotStored.SET_COOKIE, header))
    return bans


def _bans_in(header: bytes, control: Directives) -> Iterator[Cause]:
    if b"no-store" in control and b"must-understand" not in control:
        yield Cause(NotStored.NO_STORE, header)
    if b"private" in control:
        yield Cause(NotStored.PRIVATE, header)


def _unkeyed_credentials(request: Request, forced: bool, keyed: tuple[bytes, ...]) -> list[Cause]:
    credentials = credentials_of(request)
    names = credentials.apart_from(keyed)
    if forced:  # The operator's word outweighs a guess from a field's name.
        names -= credentials.guessed
    return [
        Cause(NotStored.COOKIE if name == b"cookie" else NotStored.AUTHORIZATION, name)
        for name in sorted(names, key=lambda name: (name not in STANDARD, name))
    ]


def _says_shared(control: Directives) -> bool:
    return b"public" in control or b"s-maxage" in control


def _is_for_others(request: Request, control: Directives, freshness: Freshness) -> bool:
    """Whether the origin itself said that what these credentials fetched is fit for anyone.

    The RFC lets cookies pass, but no lifetime of the operator's or of our own guessing may leak
    a user's page. Nor may a validator: two users' pages often have the same Last-Modified.
    """
    if b"no-cache" in control:
        return False
    if freshness.stated is None:
        return b"public" in control and (freshness.lifetime or 0) > freshness.age
    return freshness.stated > freshness.age and (
        b"authorization" not in request.index
        or _says_shared(control)
        or b"must-revalidate" in control
    )
