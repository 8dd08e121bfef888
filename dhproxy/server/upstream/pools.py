"""Pools of equal origins: whose turn it is, failover, and the way back in after a failure."""

import asyncio
import contextlib
from collections import Counter
from functools import partial

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.upstream.base import UnreachedError, UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.failover import FailoverResponse
from dhproxy.server.upstream.health import Member
from dhproxy.server.upstream.http1.client import Http1Client

_CHECK_SECONDS = 1
_CHECK_TIMEOUT = 5
_HELD_BYTES = 64 * 1024
"""A response this short is passed on only when whole, so that any member's can replace it."""


class Balancer:
    def __init__(self, client: Http1Client, clock: Clock) -> None:
        self._client = client
        self._clock = clock
        self._turns: Counter[str] = Counter()
        self._waiting: Counter[str] = Counter()
        self._checks: dict[str, asyncio.Task[None]] = {}

    async def send(self, route: Route, request: UpstreamRequest) -> UpstreamResponse:
        untried = self._in_turn(route)
        response = await self._send_to_any(route, request, untried)
        streams = not response.is_buffered and response.status != 101
        if untried and streams and request.is_repeatable:
            return FailoverResponse(
                request, response, partial(self._send_to_any, route, untried=untried)
            )
        return response

    def check_members(self) -> None:
        """Begin to watch those that are down. Call it now and then."""
        for url, member in self._client.health.members.items():
            if member.pooled and not member.up and url not in self._checks:
                self._checks[url] = asyncio.create_task(self._await_recovery(member))

    async def close(self) -> None:
        checks = list(self._checks.values())
        for check in checks:
            check.cancel()
        await asyncio.gather(*checks, return_exceptions=True)

    def _in_turn(self, route: Route) -> list[Origin]:
        """Those that are down are left in, since one of them may be back."""
        is_up = self._client.health.is_up
        up = [origin for origin in route.origins if is_up(origin)] or [*route.origins]
        turn = self._turns[route.source] % len(up)
        self._turns[route.source] += 1
        down = [] if len(up) == len(route.origins) else [o for o in route.origins if o not in up]
        return up[turn:] + up[:turn] + down

    def _load(self, origin: Origin) -> tuple[bool, int]:
        """Requests gather on a member that hangs, so it gets no more long before any times out."""
        return not self._client.health.is_up(origin), self._waiting[origin.url]

    async def _send_to_any(
        self, route: Route, request: UpstreamRequest, untried: list[Origin]
    ) -> UpstreamResponse:
        """Takes from `untried` each member that it asks."""
        while untried:
            origin = min(untried, key=lambda o: (o in request.avoid, self._load(o)))
            untried.remove(origin)
            self._waiting[origin.url] += 1
            try:
                return await self._ask(origin, route, request, hold=bool(untried))
            except ProxyError as error:
                may_repeat = isinstance(error, UnreachedError) or request.is_repeatable
                if error.limit or not (untried and may_repeat):
                    raise
            finally:
                self._waiting[origin.url] -= 1
        raise ProxyError(502, "no other origin is left to ask")

    async def _ask(
        self, origin: Origin, route: Route, request: UpstreamRequest, hold: bool
    ) -> UpstreamResponse:
        exchange = await self._client.send(origin, route.target_at(origin, request.target), request)
        short = exchange.length is not None and exchange.length <= _HELD_BYTES
        if hold and short and not exchange.is_buffered and request.is_repeatable:
            try:
                await exchange.buffer()
            except BaseException:
                exchange.close()
                raise
        return exchange

    async def _await_recovery(self, member: Member) -> None:
        """With requests of our own, so that no client has to wait for a member that hangs."""
        origin, health = member.origin, self._client.health
        target = f"{origin.path}/".encode()
        try:
            while True:
                await self._clock.sleep(_CHECK_SECONDS)
                if member.up or not member.pooled or health.members.get(origin.url) is not member:
                    return
                fields = [(b"Host", member.host)] if member.host else []
                request = UpstreamRequest(b"HEAD", b"/", [*fields, (b"User-Agent", b"dhproxy")])
                with contextlib.suppress(ProxyError, TimeoutError):
                    async with self._clock.timeout(_CHECK_TIMEOUT):
                        (await self._client.send(origin, target, request)).close()
        finally:
            del self._checks[origin.url]
