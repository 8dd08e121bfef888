"""Asking a route's fallback origins for what its own origin does not have."""

from dataclasses import replace

from dhproxy.clock import Clock
from dhproxy.http.target import Target, digest
from dhproxy.server.config.routes import Route
from dhproxy.server.upstream import redirects
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.http1.client import Http1Client

# Repositories tell strangers that a private package does not exist. A user who may have it must not
# get the public one of that name, which was stored for them.
_VARY = b"Vary", b"Authorization"


async def fall_back(
    client: Http1Client,
    clock: Clock,
    route: Route,
    request: UpstreamRequest,
    response: UpstreamResponse,
) -> UpstreamResponse:
    """Takes the origin's `response`, and gives the first that is no 404, or the last.

    Only a 404 leads on. An origin that is down may well have the file, and another one of that name
    must not take its place.
    """
    member, carried = response.member, [_VARY]
    for origin in route.fallbacks:
        if response.status != 404:
            break
        carried += [field for field in response.fields if _is_new_vary(field, carried)]
        await response.discard()
        at_home = any(origin.is_at(own) for own in route.origins)
        fields = request.fields if at_home else redirects.for_another_host(route, request.fields)
        onward = replace(request, fields=fields, on_interim=None)
        response = await client.send(origin, route.target_at(origin, request.target), onward)
        response = await redirects.follow(client, clock, route, onward, response, at_home)
        kept = response.fields if at_home else redirects.from_another_host(response.fields)
        response.set_fields(kept + carried)
        response.member, response.is_from_fallback = member, True
        inner = response.target or Target(b"")
        response.target = inner._replace(digest=digest(origin.url, inner.digest.decode()))
    return response


def _is_new_vary(field: tuple[bytes, bytes], known: list[tuple[bytes, bytes]]) -> bool:
    return field[0].lower() == b"vary" and field not in known
