"""Who may have what a mirror stores. `admit` is the whole rule.

The cache never sees a client's credentials on a mirror. A request that has some goes one of three
ways:

- The page is public, and the same for this client. The credentials are dropped, and it is a request
  like any other.
- The origin accepts them for this URL. The request gets the page's private url, which no request
  can name by itself. Entries, flights, open files and stale copies are all found by their url, so
  a stranger reaches none of them. Only a fetch for that url carries the credentials.
- Otherwise it passes the cache by, and gets the origin's own answer.
"""

from dataclasses import replace

from dhproxy.cache import partition
from dhproxy.http import directives, forwarding
from dhproxy.http.failures import Failure, is_origin_trouble
from dhproxy.http.fields import HOP_BY_HOP, Index
from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import why_passed
from dhproxy.http.sharing import credentials_of
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.repositories.kind import Role
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.mirrors import registry
from dhproxy.server.pipeline.mirrors.probes import Probe, is_same_for_all, without_credentials
from dhproxy.server.pipeline.passthrough import pass_through
from dhproxy.server.upstream.verdicts import Verdict

_PUBLIC = Verdict(200, is_for_all=True)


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
    if verdict is None or not (verdict.accepts or verdict.is_for_all or verdict.falls_back):
        transaction.not_stored = reason or NotStored.AUTHORIZATION
        await pass_through(deps, transaction, route.uncached)
        return None
    withheld = [field for field in request.fields if field[0].lower() in names]
    bare = without_credentials(request)
    request.fields, request.index = bare.fields, bare.index
    request.credentials = route.credentials.find(request.index)
    if verdict.is_for_all:
        return route, url
    request.withheld = withheld
    private = route.private_for_fallback if verdict.falls_back else route.private
    if verdict.version:
        private = replace(private, version=verdict.version)
    return private, partition.for_accepted(url, verdict.view)


def depends_on_login(route: Route, status: int, index: Index) -> bool:
    """Whether even a fresh public copy must wait for `admit`, given the client's own fields."""
    assert isinstance(route, MirrorRoute)
    if route.role is Role.FILE and status == 200 and not route.fallbacks:
        return False
    return bool(route.credentials.find(route.request_rules.filtered(index)).names)


async def _judge(deps: Dependencies, transaction: Transaction, route: MirrorRoute) -> Verdict:
    """The origin's word on this client. While it fails, a public copy may stand in."""
    request = transaction.stream.request
    if route.is_elsewhere or credentials_of(request).names <= HOP_BY_HOP:
        return _PUBLIC  # The credentials go no further.
    probe = Probe(deps, transaction, route)
    if (verdict := probe.remembered) is not None:
        return verdict
    expires = None
    if not probe.had_own_form:
        expires = await _public_copy(deps, route, transaction.url, request)
    if expires is None:
        return await probe.verdict()
    now = deps.clock.time()
    if (route.role is Role.FILE and now < expires) or deps.outages.is_failing(route, now):
        return _PUBLIC
    began = deps.clock.monotonic()
    try:
        verdict = await probe.verdict()
    except ProxyError as error:  # Noted, so that no fetch or later probe waits as long again.
        ended = deps.clock.monotonic()
        failure = Failure.of_error(error, ended - began, deps.clock.time())
        deps.outages.note_failure(route, failure, began, ended)
        return _PUBLIC
    return _PUBLIC if is_origin_trouble(verdict.status) else verdict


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
