"""Begins the fetches that the planner asks for, when no client's fetch would be held up."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable

from dhproxy.cache.purge import Purge
from dhproxy.server.ahead.observer import Observer, Planned
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import fetcher
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest
from dhproxy.server.upstream.limiter import Limiter

log = logging.getLogger("dhproxy")

_LONGEST_SLEEP = 0.1
"""So that it notices a drain, a queue, and a clock that is set."""
_RETRY_SECONDS = 0.01


class Runner:
    """It lasts as long as the node. `deps.ahead` is its observer, while the setting is on."""

    def __init__(
        self, deps: Dependencies, limiter: Limiter, is_leaving: Callable[[], bool]
    ) -> None:
        self._deps = deps
        self._limiter = limiter
        self._is_leaving = is_leaving
        self._observer: Observer | None = None
        self._turned_on = asyncio.Event()
        deps.cache.purge_listeners.append(self._purged)

    def configure(self, share: float | None, most_keys: int) -> None:
        """What has been learnt stays, unless there is no budget."""
        if not share:
            self._observer = None
            self._turned_on.clear()
        elif self._observer is None:
            self._observer = Observer(self._deps, share, most_keys)
            self._turned_on.set()
        else:
            self._observer.planner.configure(share, most_keys)
        self._deps.ahead = self._observer

    async def run(self) -> None:
        clock = self._deps.clock
        while await self._turned_on.wait():
            if (observer := self._observer) is None:
                continue
            try:
                pause = await self._begin_what_is_due(observer)
            except Exception:
                log.exception("fetching ahead failed")
                pause = _LONGEST_SLEEP
            observer.attention.clear()
            observer.wakes_at = min(clock.time() + pause, observer.planner.next_due())
            with contextlib.suppress(TimeoutError):
                async with clock.timeout(pause):
                    await observer.attention.wait()
            del observer  # If the setting is turned off, what it has learnt must go.

    def _purged(self, purge: Purge) -> None:
        if self._observer is not None:
            self._observer.purged(purge)

    async def _begin_what_is_due(self, observer: Observer) -> float:
        """Returns the seconds until there may be more."""
        clock, planner, limiter = self._deps.clock, observer.planner, self._limiter
        while self._observer is observer:
            # A fetch that has just been started, a client's or ours, takes its turn first.
            await asyncio.sleep(0)
            self._give_way(observer)
            now = clock.time()
            if (pause := planner.next_due() - now) > 0:
                return min(max(pause, 0.001), _LONGEST_SLEEP)
            if not (limiter.has_spare_turn or limiter.queued):
                return _RETRY_SECONDS
            if planned := planner.due(now):
                await self._begin(observer, planned)
        return 0

    async def _begin(self, observer: Observer, planned: Planned) -> None:
        deps, again = self._deps, planned.request
        await deps.cache.load(again.url, planned.key)
        route = deps.router.route_of(again.url, again.route_id)
        if route is None or observer.purges.cover(again):
            _drop(observer, planned)
            return
        request = again.to_request(route)
        key = deps.cache.key_of(again.url, request.index, route.compress)
        stored = deps.cache.get(key)
        replaced = planned.key not in observer.planner or (stored and key != planned.key)
        if stored is None and observer.planner.is_stored(planned.key):
            _drop(observer, planned)  # It was not evicted, so the origin has withdrawn it.
        elif replaced or not self._may_fetch(observer, route, key):
            observer.planner.declined(planned)
        else:
            asked = FetchRequest(request, "", route, again.url, key, stored, recodes=route.compress)
            asked.accepts = again.accepts
            observer.under_way[fetcher.start(deps, asked, joinable=True)] = planned

    def _may_fetch(self, observer: Observer, route: Route, key: str) -> bool:
        deps = self._deps
        return self._limiter.has_spare_turn and not (
            self._is_leaving()
            or self._observer is not observer
            or deps.outages.is_in_doubt(route, deps.clock.time())
            or deps.cache.flights.fetching(key)
            or deps.cache.uncacheable.reason_for(key, deps.clock.monotonic(), False)
        )

    def _give_way(self, observer: Observer) -> None:
        """End fetches that no client has joined, for clients that are queued or for a drain."""
        wanted = math.inf if self._is_leaving() else self._limiter.shortage
        for flight in reversed(observer.under_way) if wanted else ():
            if wanted > 0 and not (flight.waiters or flight.failure):
                flight.fail(DiscardedError(503, "the fetch gave way to a client's", "max_fetches"))
                self._deps.cache.flights.unlist(flight)
                self._deps.fetches[flight].cancel()
            wanted -= flight.failure is not None


def _drop(observer: Observer, planned: Planned) -> None:
    observer.planner.declined(planned)
    observer.planner.forget(planned.key)
