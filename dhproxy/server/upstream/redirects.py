"""Following an origin's redirects to listed hosts, so that the answer stands for the first URL."""

import re
from urllib.parse import quote, urljoin, urlsplit

from dhproxy.clock import Clock
from dhproxy.http import directives, redirect_lifetime
from dhproxy.http.cache_meta import Overrides, assess
from dhproxy.http.fields import Fields, index_of, without
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.sharing import Audience
from dhproxy.http.target import Target, digest
from dhproxy.server.config.origins import DEFAULT_PORTS, Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.http1.client import Http1Client

MOST_HOPS = 5
_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_AUTHORITY = re.compile(r"(?:[-\w.]+|\[[0-9a-f:.]+\])(?::\d*)?", re.ASCII | re.IGNORECASE)
_PRINTABLE = bytes(range(0x21, 0x7F))
# Any field that is not known may be a credential, so these are the only ones to go elsewhere.
_FOR_OTHER_HOSTS = frozenset(
    b"accept accept-encoding accept-language cache-control if-match if-modified-since if-none-match"
    b" if-range if-unmodified-since pragma range user-agent via".split()
)
# Clients would take these for the word of the site that they asked.
_ONLY_FROM_ORIGINS = frozenset(
    b"alt-svc cache-group-invalidation clear-site-data nel report-to set-cookie set-cookie2"
    b" strict-transport-security www-authenticate".split()
)
_CARRIED = (b"cache-groups", b"set-cookie", b"vary")
_ANY_LIFETIME = Overrides(default_ttl=1)
"""So that `public` is enough for a redirect that states no lifetime."""


async def follow(
    client: Http1Client,
    clock: Clock,
    route: Route,
    request: UpstreamRequest,
    response: UpstreamResponse,
    at_home: bool = True,
) -> UpstreamResponse:
    """Takes the origin's `response`, and gives the last. That may be a redirect to elsewhere.

    `at_home` is false if `response` is already another host's.
    """
    target = route.target_at(response.origin, request.target).decode("latin-1")
    from_client = index_of(request.fields).keys() - route.request_rules.headers.named
    credentials = route.credentials.find(sorted(from_client)).apart_from(route.overrides.vary)
    carried: Fields = []
    named: dict[bytes, tuple[bytes, bytes]] = {}
    member, lifetimes = response.member, []
    hops, private, earned = 0, False, False
    while hop := next_hop(route, response, target):
        await response.discard()
        if (hops := hops + 1) > MOST_HOPS:
            raise ProxyError(502, f"the origin redirected more than {MOST_HOPS} times")
        if at_home:
            names = _CARRIED + route.overrides.tag_headers
            carried += [field for field in response.fields if field[0].lower() in names]
            named |= {
                f[0].lower(): f for f in response.fields if f[0].lower() in route.redirect_fields
            }
        lifetimes.append(redirect_lifetime.seconds_left(response.index, clock.time()))
        private |= b"private" in directives.of_response(response.index)
        earned |= at_home and _is_for_one_user(response, credentials, clock.time())
        origin, target = hop
        # Once elsewhere, always: another host must not choose where credentials go.
        at_home &= origin in route.origins
        fields = request.fields if at_home else for_another_host(route, request.fields)
        onward = UpstreamRequest(request.method, request.target, fields)
        response = await client.send(origin, target.encode(), onward)
    if hops:
        fields = _as_first_url(response, target, at_home)
        max_age = min((seconds for seconds in lifetimes if seconds is not None), default=None)
        if max_age is not None:
            fields = redirect_lifetime.bounded(fields, max_age, clock.time())
        response.member, response.led_to = member, target
        ours = earned and not (private or b"private" in directives.of_response(response.index))
        response.target = Target(_digest(route, response.origin, target), max_age, ours)
        if private or earned:
            fields = [*without(fields, {b"cdn-cache-control"}), (b"Cache-Control", b"private")]
        response.set_fields([*without(fields, {*named}), *named.values(), *carried])
    return response


def next_hop(route: Route, response: UpstreamResponse, target: str) -> tuple[Origin, str] | None:
    """The server and the target that a response to `target` leads to, if it may be followed."""
    if response.status not in _REDIRECTS or b"location" not in response.index:
        return None
    try:
        url = urlsplit(_absolute(response.origin, target, response.index[b"location"]))
        port = url.port or DEFAULT_PORTS.get(url.scheme, 0)
    except ValueError:
        return None
    if url.scheme not in ("https", response.origin.scheme) or not _AUTHORITY.fullmatch(url.netloc):
        return None
    origin = Origin(url.scheme, url.hostname or "", port, proxy=route.origin_proxy)
    if not any(pattern.matches(origin) for pattern in route.follow_redirects):
        return None
    for known in (response.origin, *route.origins):
        if (known.scheme, known.authority) == (origin.scheme, origin.authority):
            origin = known
            break
    return origin, (url.path or "/") + (f"?{url.query}" if url.query else "")


def _digest(route: Route, origin: Origin, target: str) -> bytes:
    """The members of a pool are one site."""
    if origin in route.origins:
        return digest("", target.removeprefix(origin.path))
    return digest(f"{origin.scheme}://{origin.authority}", target)


def _is_for_one_user(redirect: UpstreamResponse, credentials: frozenset[bytes], now: float) -> bool:
    """Whether what a redirect leads to must not be shared, whatever that says of itself.

    A redirect to a signed URL is rarely storable, and that says nothing of the file. But where
    credentials earned it, only the origin can say that everyone would have been sent there.
    """
    if not credentials:
        return False
    # Any credential but Authorization is judged as a cookie is.
    credential = b"authorization" if b"authorization" in credentials else b"cookie"
    request = Request(b"GET", b"/", [], {credential: b""})
    response = Response(redirect.status, redirect.reason, without(redirect.fields, {*_CARRIED}))
    return assess(request, response, _ANY_LIFETIME, now, now).audience is not Audience.ANYONE


def for_another_host(route: Route, fields: Fields) -> Fields:
    allowed = _FOR_OTHER_HOSTS - route.request_rules.headers.named
    return [field for field in fields if field[0].lower() in allowed]


def from_another_host(fields: Fields) -> Fields:
    return without(fields, _ONLY_FROM_ORIGINS)


def _as_first_url(response: UpstreamResponse, target: str, at_home: bool) -> Fields:
    """Content-Location goes, since it may give away a signed URL."""
    fields = response.fields if at_home else from_another_host(response.fields)
    fields = without(fields, {b"content-location"})
    if (location := response.index.get(b"location")) is None:
        return fields
    try:
        location = _absolute(response.origin, target, location).encode("latin-1")
    except ValueError:
        return fields
    return [*without(fields, {b"location"}), (b"Location", location)]


def _absolute(origin: Origin, target: str, location: bytes) -> str:
    base = f"{origin.scheme}://{origin.authority}{quote(target.encode('latin-1'), _PRINTABLE)}"
    return urljoin(base, quote(location, _PRINTABLE))
