"""The `Upstream` of a running proxy: a route's origin or pool, its redirects, its fallbacks."""

import contextlib
from collections.abc import Awaitable

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.config.settings import Settings
from dhproxy.server.config.tls import Trust
from dhproxy.server.upstream import fallbacks, redirects
from dhproxy.server.upstream.base import Upstream, UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.hedger import Hedger, can_race
from dhproxy.server.upstream.http1.client import Http1Client
from dhproxy.server.upstream.pools import Balancer


class OriginClient(Upstream):
    def __init__(self, settings: Settings, trust: Trust, clock: Clock) -> None:
        self.http1 = Http1Client(settings, trust, clock)
        self.limiter = self.http1.limiter
        self.exchanges = self.http1.exchanges
        self.health = self.http1.health
        self._clock = clock
        self._balancer = Balancer(self.http1, clock)
        self.hedger = Hedger(self._send_and_follow, self.limiter, clock)
        self.hedger.configure(settings.routes)

    def configure(self, settings: Settings, trust: Trust) -> None:
        """Names are looked up anew, and no earlier connection gets another request."""
        self.http1.configure(settings, trust)
        self.hedger.configure(settings.routes)

    @property
    def queued(self) -> int:
        return self.limiter.queued

    @property
    def shortage(self) -> int:
        return self.limiter.shortage

    def send(self, route: Route, request: UpstreamRequest) -> Awaitable[UpstreamResponse]:
        if route.hedge and can_race(request):
            return self.hedger.send(route, request)
        if route.follow_redirects or route.fallbacks:
            return self._send_and_follow(route, request)
        return self._send(route, request)

    def check_timeouts(self) -> None:
        self.http1.check_timeouts()
        self.limiter.drop_abandoned()
        self._balancer.check_members()

    async def probe(self, origin: Origin) -> None:
        """Warn now, and not at the first request, if the origin cannot be reached."""
        with contextlib.suppress(ProxyError):
            await self.http1.check_connection(origin)

    async def close(self) -> None:
        await self._balancer.close()
        self.http1.close()

    def _send(self, route: Route, request: UpstreamRequest) -> Awaitable[UpstreamResponse]:
        if len(route.origins) > 1:
            return self._balancer.send(route, request)
        origin = route.origins[0]
        return self.http1.send(origin, route.target_at(origin, request.target), request)

    async def _send_and_follow(self, route: Route, request: UpstreamRequest) -> UpstreamResponse:
        response = await self._send(route, request)
        if not request.is_download:
            return response
        if route.follow_redirects:
            response = await redirects.follow(self.http1, self._clock, route, request, response)
        return await fallbacks.fall_back(self.http1, self._clock, route, request, response)
