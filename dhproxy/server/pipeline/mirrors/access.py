"""Who may have what a mirror stores. `admit` is the whole rule.

The cache never sees a client's credentials on a mirror. A request that has some goes one of three
ways:

- The page is public. The credentials are dropped, and it is a request like any other.
- The origin accepts them for this URL. The request gets the page's private url, which no request
  can name by itself. Entries, flights, open files and stale copies are all found by their url, so
  a stranger reaches none of them. Only a fetch for that url carries the credentials.
- Otherwise it passes the cache by, and gets the origin's own answer.
"""

from enum import Enum, auto

from dhproxy.cache import partition
from dhproxy.http import directives, forwarding
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import HOP_BY_HOP
from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import why_passed
from dhproxy.http.sharing import credentials_of
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.mirrors import registry
from dhproxy.server.pipeline.mirrors.probes import Probe, is_same_for_all, without_credentials
from dhproxy.server.pipeline.passthrough import pass_through
from dhproxy.server.upstream.verdicts import Verdict


class _Public(Enum):
    YES = auto()


async def admit(
    deps: Dependencies, transaction: Transaction, route: Route
) -> tuple[Route, str] | None:
    """The route and the url with which the request goes on. None if it has been answered."""
    assert isinstance(route, MirrorRoute)
    request, url = transaction.stream.request, transaction.url
    if route.kind.token_scope and await registry.answer(deps, transaction, route):
        return None
    names = credentials_of(request).names
    if not names or not route.cache:
        return route, url
    forwarding.refuse_loop(request, deps.hop)
    reason = why_passed(request, directives.of_request(request.index))
    verdict = None if reason else await _judge(deps, transaction, route)
    if verdict is None:
        transaction.not_stored = reason or NotStored.AUTHORIZATION
        await pass_through(deps, transaction, route.uncached)
        return None
    withheld = [field for field in request.fields if field[0].lower() in names]
    bare = without_credentials(request)
    request.fields, request.index = bare.fields, bare.index
    request.credentials = route.credentials.find(request.index)
    if verdict is _Public.YES:
        return route, url
    request.withheld = withheld
    return route.private, partition.for_accepted(url, verdict.view)


async def _judge(
    deps: Dependencies, transaction: Transaction, route: MirrorRoute
) -> Verdict | _Public | None:
    """The origin's acceptance of this client, unless the page is public. None if it is neither."""
    request = transaction.stream.request
    if route.is_elsewhere or credentials_of(request).names <= HOP_BY_HOP:
        return _Public.YES  # The credentials go no further.
    probe = Probe(deps, transaction, route)
    if (accepted := probe.remembered) is not None:
        return accepted
    expires, now = await _public_copy(deps, route, transaction.url, request), deps.clock.time()
    if expires is not None and (now < expires or deps.outages.is_failing(route, now)):
        return _Public.YES
    try:
        stranger = await probe.as_stranger()
        if stranger.accepts and stranger.is_for_all:
            return _Public.YES
        client = await probe.as_client()
    except ProxyError:
        if expires is None:
            raise
        return _Public.YES
    if client.accepts:
        return client
    is_from_fallback = bool(route.fallbacks) and stranger.accepts and client.status == 404
    stands_in = expires is not None and is_origin_trouble(client.status)
    return _Public.YES if is_from_fallback or stands_in else None


async def _public_copy(
    deps: Dependencies, route: MirrorRoute, url: str, request: Request
) -> float | None:
    """When the stored public page expires, if there is one that would do for this client."""
    cache, index = deps.cache, without_credentials(request).index
    for _ in range(2):  # The first load may only show what the page varies by.
        await cache.load(url, cache.key_of(url, index, route.compress))
    entry = cache.get(cache.key_of(url, index, route.compress))
    if entry is None or entry.status != 200 or not route.accepts_entry_from(entry.route_id):
        return None
    return entry.meta.expires if is_same_for_all(route, request, entry.meta.vary) else None
