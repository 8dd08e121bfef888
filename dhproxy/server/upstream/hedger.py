"""Racing a second request against one that is unusually slow. `dhproxy.hedging` says when."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Hashable, Iterable
from dataclasses import replace

from dhproxy.clock import Clock
from dhproxy.hedging import Hedging
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import index_of
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.limiter import Limiter

Send = Callable[[Route, UpstreamRequest], Coroutine[None, None, UpstreamResponse]]
_Attempt = asyncio.Task[UpstreamResponse]


def can_race(request: UpstreamRequest) -> bool:
    """A stream may hold back its head until its first event, which the loser would take along."""
    for_events = index_of(request.fields).get(b"accept") == b"text/event-stream"
    return request.is_repeatable and not (request.websocket or for_events)


class Hedger:
    def __init__(self, send: Send, limiter: Limiter, clock: Clock) -> None:
        self.results = {"won": 0, "lost": 0}
        """Second requests, by whether their response was the one used."""
        self._send = send
        self._limiter = limiter
        self._clock = clock
        self._routes: dict[Hashable, Hedging] = {}

    def configure(self, routes: Iterable[Route]) -> None:
        keys = [_key(route) for route in routes if route.hedge]
        self._routes = {key: self._routes.get(key) or Hedging() for key in keys}

    async def send(self, route: Route, request: UpstreamRequest) -> UpstreamResponse:
        hedging = self._routes.get(_key(route))
        if hedging is None or not self._limiter.has_room:
            return await self._send(route, request)  # Its time would be the queue's.
        began, delay = self._clock.monotonic(), hedging.begin()
        if delay is None:
            response = await self._send(route, request)
        else:
            response = await self._race(route, request, hedging, delay)
        if not is_origin_trouble(response.status):
            hedging.record(self._clock.monotonic() - began)
        return response

    async def _race(
        self, route: Route, request: UpstreamRequest, hedging: Hedging, delay: float
    ) -> UpstreamResponse:
        asked: list[Origin] = []
        first = asyncio.create_task(self._send(route, replace(request, on_member=asked.append)))
        second = winner = None
        try:
            while not first.done():
                with contextlib.suppress(TimeoutError):
                    async with self._clock.timeout(delay):
                        await asyncio.wait([first])
                if request.is_awaited is None or request.is_awaited():
                    break
            if not first.done() and self._limiter.has_room and hedging.may_hedge():
                again = replace(request, on_interim=None, avoid=request.avoid.union(asked))
                second = asyncio.create_task(self._send(route, again))
            winner = await _first_to_serve([first, second] if second else [first])
            return winner.result()
        finally:
            if second:
                self.results["won" if winner is second else "lost"] += 1
            for attempt in (first, second):
                if attempt and attempt is not winner:
                    attempt.cancel()
                    attempt.add_done_callback(_discard)


def _key(route: Route) -> Hashable:
    """The same for the routes that it narrows to."""
    return route.host, route.prefix, route.paths, frozenset(route.origins)


async def _first_to_serve(attempts: list[_Attempt]) -> _Attempt:
    """A quick failure beats no slow success. If all fail, a response is better than none."""
    while True:
        answered = [one for one in attempts if one.done() and one.exception() is None]
        for attempt in answered:
            if not is_origin_trouble(attempt.result().status):
                return attempt
        if not (pending := [one for one in attempts if not one.done()]):
            return (answered or attempts)[0]
        await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)


def _discard(attempt: _Attempt) -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().close()
