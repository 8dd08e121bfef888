"""For whom and for how long a shared cache may keep a response (RFC 9111, 3 and 4.2)."""

import math
import re
from dataclasses import dataclass

from dhproxy.http import claims, directives, target, vary
from dhproxy.http.fields import Index, members, parse_date, parse_seconds, parse_strings
from dhproxy.http.messages import Request, Response
from dhproxy.http.not_stored import Cause, NotStored
from dhproxy.http.sharing import Audience, Freshness, audience_of, credentials_of, has_validator

# RFC 9110, 15.1. Partial content is never stored here.
_CACHEABLE_BY_DEFAULT = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
_TAG = re.compile(r'[^\s,"\x7f]+')
# Looking a member up in its enum is slow in Python 3.11.
_ANYONE, _VALIDATORS = Audience.ANYONE, Audience.VALIDATORS
_HEURISTIC_SHARE = 0.1
_LONGEST_HEURISTIC = 86400


@dataclass(frozen=True, slots=True)
class Overrides:
    """What the operator says. Neither lifetime makes a private response shareable."""

    default_ttl: float | None = None
    force_ttl: float | None = None
    vary: tuple[bytes, ...] = ()
    """Request fields that select a variant whether or not the origin says so."""
    negative_ttl: float = math.inf
    """The most that an error status gets, unless the origin states its lifetime."""
    stale_while_revalidate: float | None = None
    stale_if_error: float | None = None
    """These two act when an entry is used, so they can change while it stays."""
    force_stale: bool = False
    """A public response covers a failure even if the origin demands revalidation."""
    tag_headers: tuple[bytes, ...] = ()
    """Response fields whose words are groups."""
    is_private: bool = False
    """Only clients whom the origin has accepted reach these entries, so `private` is no ban."""
    own_copy: bool = False
    """The request's credentials are part of its url, so no other user can get the response."""


NO_OVERRIDES = Overrides()


@dataclass(slots=True)
class CacheMeta:
    audience: Audience
    generated_at: float = 0
    """When its age was zero."""
    expires: float = 0
    must_revalidate: bool = True
    stale_while_revalidate: int | None = None
    stale_if_error: int | None = None
    has_validator: bool = False
    vary: tuple[bytes, ...] = ()
    groups: frozenset[str] = frozenset()
    not_stored: NotStored | None = None
    """Why it is not storable."""
    causes: tuple[Cause, ...] = ()
    """That reason, and any others that the heads show."""

    @property
    def storable(self) -> bool:
        return self.audience is _ANYONE or self.audience is _VALIDATORS


def assess(
    request: Request, response: Response, overrides: Overrides, asked: float, answered: float
) -> CacheMeta:
    """`asked` and `answered` are when the request left and the response's head arrived."""
    index = response.index
    terms = directives.terms_of(index)
    control, stated, forbids_stale = terms.control, terms.lifetime, terms.forbids_stale
    names = vary.field_names(index, overrides.vary)
    if overrides.own_copy and names:  # A variant's digest has no key, so it may not cover them.
        names = tuple(sorted(set(names) - credentials_of(request).names))
    date = parse_date(index.get(b"date")) or int(answered)
    stated_age = _stated_age(index[b"age"]) if b"age" in index else 0
    age = max(int(answered) - date, stated_age + max(answered - asked, 0))  # RFC 9111, 4.2.3
    by_default = response.status in _CACHEABLE_BY_DEFAULT
    if stated is None and b"expires" in index and not terms.is_targeted:
        stated = max((parse_date(index[b"expires"]) or 0) - date, 0)
    lifetime: float | None = stated
    forced = by_default and overrides.force_ttl is not None
    most = overrides.negative_ttl if response.status >= 400 else math.inf
    if forced:
        lifetime = age + min(overrides.force_ttl or 0, most)
    elif stated is None and (by_default or b"public" in control):
        lifetime = min(
            _guess_lifetime(index, date, overrides.default_ttl, age), most and age + most
        )
        lifetime = min(lifetime, age + target.max_age_in(index))
    while_revalidating, on_error = terms.while_revalidating, terms.on_error
    allows_stale = bool(while_revalidating or on_error)
    freshness = Freshness(
        stated,
        lifetime,
        forced,
        age,
        max(int(asked) - date, stated_age),
        allows_stale,
        # It implies proxy-revalidate (RFC 9111, 5.2.2.10), but an explicit word outweighs that.
        forbids_stale or (b"s-maxage" in control and not while_revalidating),
    )
    audience, causes = audience_of(
        request, response, control, freshness, names, overrides.is_private, overrides.own_copy
    )
    last_resort = overrides.force_stale and not credentials_of(request).names
    if last_resort and response.status == 200 and causes == (Cause(NotStored.NO_LIFETIME),):
        audience, causes = Audience.VALIDATORS, ()
    if causes or names is None:
        return CacheMeta(audience, not_stored=causes[0].reason, causes=causes)
    reusable = audience is _ANYONE
    must_revalidate = freshness.must_revalidate or not reusable
    if allows_stale or overrides.stale_while_revalidate or overrides.stale_if_error:
        must_revalidate = forbids_stale or (b"no-cache" in control and not forced)
        if not (reusable or allows_stale):
            must_revalidate |= not credentials_of(request).names.issubset(names)
    if last_resort and not reusable:  # Such an entry is used unasked only to cover a failure.
        must_revalidate = False
    return CacheMeta(
        audience,
        answered - age,
        answered - age + (lifetime or 0) * reusable,
        must_revalidate,
        while_revalidating,
        on_error,
        has_validator(response) and request.body is None,  # Origins answer 412 to such a POST.
        names,
        _groups(request, index, overrides),
    )


def _groups(request: Request, response: Index, overrides: Overrides) -> frozenset[str]:
    """The origin's, and one for each host that a purge could not tell from the entry's url."""
    groups = parse_strings(response.get(b"cache-groups"))
    for name in overrides.tag_headers:
        if name in response:
            groups = groups.union(_TAG.findall(response[name].decode(errors="replace")))
    if not (overrides.vary and claims.are_keyed(overrides.vary)):
        return groups
    hosts = claims.forwarded_hosts(request.index) - {request.host}
    return groups.union(claims.HOST_MARK + host for host in hosts) if hosts else groups


def _stated_age(value: bytes) -> int:
    """Of several ages the first counts, and an invalid one is ignored (RFC 9111, 5.1)."""
    ages = members(value)
    return (parse_seconds(ages[0]) or 0) if ages else 0


def _guess_lifetime(index: Index, date: int, default_ttl: float | None, age: float) -> float:
    if default_ttl is not None:
        return default_ttl and age + default_ttl
    modified = parse_date(index.get(b"last-modified")) or date
    return min(max(date - modified, 0) * _HEURISTIC_SHARE, _LONGEST_HEURISTIC)
