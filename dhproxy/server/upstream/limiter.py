"""Turns at the origin, first come first served: a cap on fetches, and on how fast they begin."""

import asyncio
from collections.abc import Callable

from asyncio_throttle import Throttler  # type: ignore[attr-defined]

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.settings import Settings

PATIENCE_SECONDS = 0.25
"""A client that has only closed its side looks as if it had left, so a short wait is spared."""


class Limiter:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self.active = 0
        self._waiting: dict[asyncio.Timeout, tuple[float, Callable[[], bool] | None]] = {}
        # The throttler polls, and serves whoever wakes first. Only the lock's holder asks it.
        self._queue_lock = asyncio.Lock()
        self._left = asyncio.Event()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._most = settings.max_fetches
        self._longest_queue = settings.max_connections
        self._timeout = settings.queue_timeout
        self._throttler = None
        self._spare_at = self._spacing = 0.0
        if rate := settings.origin_rate:
            self._spacing = 2 / rate
            # It lets a period's whole allowance through at once, so periods are short.
            burst = max(1, round(rate / 20))
            self._throttler = Throttler(burst, burst / rate, min(0.01, burst / rate / 50))
        self._left.set()

    @property
    def queued(self) -> int:
        return len(self._waiting)

    @property
    def shortage(self) -> int:
        """How many queued requests cannot begin until others end."""
        return max(self.queued + min(self.active - self._most, 0), 0)

    @property
    def has_room(self) -> bool:
        """Whether one more request would be ahead of no other, and within the cap."""
        return not self._waiting and self.active < self._most

    @property
    def has_spare_turn(self) -> bool:
        """Whether one more request would leave half of the turns, and of the rate, to others."""
        paced = self._throttler is None or self._clock.monotonic() >= self._spare_at
        return paced and not self._waiting and 2 * self.active < self._most

    def enter_at_once(self) -> bool:
        if self._waiting or self._throttler or self.active >= self._most:
            return False
        self.active += 1
        return True

    async def enter(self, give_up: Callable[[], bool] | None = None) -> None:
        if not self.enter_at_once():
            await self._queue(give_up)
            self.active += 1

    def leave(self) -> None:
        self.active -= 1
        if self._waiting:
            self._left.set()

    def drop_abandoned(self) -> None:
        """End the waits of requests whose clients have left. Call it now and then."""
        latest = self._clock.monotonic() - PATIENCE_SECONDS
        for wait, (since, give_up) in self._waiting.items():
            if since > latest:
                break
            if give_up and not wait.expired() and give_up():
                wait.reschedule(0)

    async def _queue(self, give_up: Callable[[], bool] | None) -> None:
        if self.queued >= self._longest_queue:
            raise self._refusal()
        try:
            async with self._clock.timeout(self._timeout) as wait:
                self._waiting[wait] = self._clock.monotonic(), give_up
                try:
                    await self._await_turn()
                finally:
                    del self._waiting[wait]
        except TimeoutError:
            raise self._refusal() from None

    async def _await_turn(self) -> None:
        async with self._queue_lock:
            while self.active >= self._most:
                self._left.clear()
                await self._left.wait()
            if self._throttler:
                await self._throttler.acquire()  # type: ignore[no-untyped-call]
                self._spare_at = self._clock.monotonic() + self._spacing

    def _refusal(self) -> ProxyError:
        limit = "origin_rate" if self._throttler and self.active < self._most else "max_fetches"
        return ProxyError(503, "too many fetches are waiting for the origin", limit)
