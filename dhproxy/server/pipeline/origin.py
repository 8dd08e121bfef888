"""The origin request and origin response phases, which fetches and passes share."""

from dhproxy.cache.flight.state import Ending
from dhproxy.http import claims, forwarding, target
from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.rules import edit_response
from dhproxy.server.config.locations import on_proxy
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse

_LOCATIONS = frozenset({b"location", b"content-location"})


def request_fields(
    deps: Dependencies,
    route: Route,
    site: str,
    request: Request,
    client: str,
    omit: frozenset[bytes] = frozenset(),
) -> Fields:
    """The origin hears of the client's host only as far as `site`, from the key, holds that."""
    public_host = "" if site.startswith("*") else site
    fields = forwarding.to_origin(request, deps.hop, client, public_host, omit)
    if route.preserve_host and site:
        fields.insert(0, (b"Host", site.encode()))
    return route.request_rules.for_origin(fields)


async def ask(
    deps: Dependencies, route: Route, request: UpstreamRequest
) -> tuple[Response, UpstreamResponse]:
    """The head as clients may see it, and the source of its body, which the caller closes."""
    source = await deps.upstream.send(route, request)
    response = forwarding.from_origin(
        source.status, source.reason, source.fields, source.index, deps.clock.time()
    )
    if route.rewrite_redirects and not _LOCATIONS.isdisjoint(response.index):
        response = _relocated(deps, route, request, source.origin, response)
    if route.response_rules.active:
        response = edit_response(route.response_rules, response, route.hidden_tags)
    if request.claims:
        response = claims.varying_by(request.claims, response)
    return target.noted(response, source.target), source


def count_fetch(
    deps: Dependencies,
    ending: Ending,
    failure: ProxyError | None,
    status: int | None,
    seconds: float,
) -> bool:
    """False if one of the proxy's own limits refused it, so that it was no fetch."""
    if failure is not None and failure.limit:
        return False
    if failure is not None and failure.status >= 500:
        ending = Ending.TIMED_OUT if failure.status == 504 else Ending.FAILED
    deps.telemetry.stats.count_fetch(ending, status, seconds)
    return True


def _relocated(
    deps: Dependencies, route: Route, request: UpstreamRequest, sender: Origin, response: Response
) -> Response:
    host, asked = request.host.decode("latin-1").lower(), request.target.decode("latin-1")

    def moved(location: bytes) -> bytes:
        place = on_proxy(deps.router, route, sender, host, asked, location.decode("latin-1"))
        return place.encode("latin-1")

    fields = [(n, moved(v) if n.lower() in _LOCATIONS else v) for n, v in response.fields]
    return Response(response.status, response.reason, fields)
