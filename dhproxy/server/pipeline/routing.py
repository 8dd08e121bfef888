"""The phases before the lookup: a request's route and url, and whether the cache may answer it."""

from dhproxy.http import reuse
from dhproxy.http.directives import Directives
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import NotStored
from dhproxy.server.config import forward_hosts
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline import per_user, request_bodies
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.mirrors import access


async def route_and_url(deps: Dependencies, transaction: Transaction) -> tuple[Route, str] | None:
    """Applies the route's rules to the request. None if a mirror has answered it."""
    request = transaction.stream.request
    target = request.target.decode("latin-1")
    if request.scheme and deps.router.forwarding:
        found = deps.router.resolve_forwarded(request.host, target)
        if found is None or request.scheme != b"http":
            raise forward_hosts.refusal()
        route, url = found
    else:
        route, url = deps.router.resolve(request.host, target)
    transaction.url, transaction.route_name = url, route.name
    transaction.hidden_tags = route.hidden_tags
    if route.request_rules.active:
        route.request_rules.for_passing.apply(request)
    if request.method in route.cache_methods and route.cache:
        url = await request_bodies.hold(deps, transaction, url)
    if route.per_user:
        route, url = per_user.narrow(deps.keyed_digest, route, url, request.index)
    request.credentials = route.credentials.find(request.index)
    return await access.admit(deps, transaction, route) if route.is_mirror else (route, url)


async def why_passed(
    deps: Dependencies, request: Request, asked: Directives, route: Route, url: str
) -> NotStored | None:
    """None if the cache may answer the request, whose directives are `asked`."""
    reason = reuse.why_passed(request, asked)
    if reason is NotStored.REQUEST_NO_STORE and route.ignore_client_refresh:
        # It forbids keeping a new page, not using one that is kept (RFC 9111, 5.2.1.5).
        cache = deps.cache
        await cache.load(url, cache.store.key_of(url, request.index))
        if cache.store.get(cache.store.key_of(url, request.index)) is not None:
            reason = None
    if reason is not None:
        return reason
    if not route.cache:
        return NotStored.CACHE_OFF
    cookies = request.index.get(b"cookie")
    return NotStored.BYPASS_COOKIE if cookies and route.request_rules.bypasses(cookies) else None
