"""Turns at the origins: a cap on fetches, and on how fast they begin.

Each server has a queue, and a free turn goes to the server that holds the fewest. The turns of a
server that has stopped answering count against it alone.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from asyncio_throttle import Throttler  # type: ignore[attr-defined]

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.settings import Settings

PATIENCE_SECONDS = 0.25
"""A client that has only closed its side looks as if it had left, so a short wait is spared."""
SILENT_SECONDS = 1.0
"""A server that holds turns, and begins no response for this long, has stopped answering."""
_RUSH_SECONDS = 1.0


@dataclass(slots=True, eq=False)
class _Wait:
    since: float
    give_up: Callable[[], bool] | None
    timeout: asyncio.Timeout
    called: asyncio.Event


class _Server:
    active = 0
    heard_at = 0.0
    """When it last began a response, or was given a turn while it had none."""
    left_at = left_after = -_RUSH_SECONDS
    """When clients last left its queue, and for how many seconds they had waited."""

    def __init__(self) -> None:
        self.queue: dict[_Wait, None] = {}

    def next_wait(self, now: float) -> _Wait:
        """The oldest. But while clients are giving up, that one's is about to, so the newest goes
        first, unless the oldest has shown more patience than theirs.
        """
        oldest = next(iter(self.queue))
        rushed = now < self.left_at + _RUSH_SECONDS
        if rushed and now - oldest.since < self.left_after + _RUSH_SECONDS:
            return next(reversed(self.queue))
        return oldest


class Limiter:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self.active = self.queued = 0
        self._servers: dict[str, _Server] = {}
        self._called: _Wait | None = None
        """The next to begin. The throttler serves whoever wakes first, so no other asks it."""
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
        self._call_next()

    @property
    def shortage(self) -> int:
        """How many queued requests cannot begin until others end."""
        return max(self.queued + min(self.active - self._most, 0), 0)

    @property
    def has_room(self) -> bool:
        """Whether one more request would be ahead of no other, and within the cap."""
        return not self.queued and self.active < self._most

    @property
    def has_spare_turn(self) -> bool:
        """Whether one more request would leave half of the turns, and of the rate, to others."""
        paced = self._throttler is None or self._clock.monotonic() >= self._spare_at
        return paced and not self.queued and 2 * self.active < self._most

    def enter_at_once(self, origin: Origin) -> bool:
        if self.queued or self._throttler or self.active >= self._most:
            return False
        self._begin(self._server(origin))
        return True

    async def enter(self, origin: Origin, give_up: Callable[[], bool] | None = None) -> None:
        if self.enter_at_once(origin):
            return
        server = self._server(origin)
        if len(server.queue) >= self._longest_queue:
            raise self._refusal()
        try:
            async with self._clock.timeout(self._timeout) as timeout:
                wait = _Wait(self._clock.monotonic(), give_up, timeout, asyncio.Event())
                await self._await_turn(server, wait)
        except TimeoutError:
            raise self._refusal() from None

    def note_answer(self, origin: Origin) -> None:
        self._server(origin).heard_at = self._clock.monotonic()

    def leave(self, origin: Origin) -> None:
        self.active -= 1
        self._server(origin).active -= 1
        if self.queued:
            self._call_next()

    def drop_abandoned(self) -> None:
        """End the waits of requests whose clients have left. Call it now and then."""
        now = self._clock.monotonic()
        self._servers = {name: s for name, s in self._servers.items() if s.active or s.queue}
        for server in self._servers.values():
            for wait in server.queue:
                if now - wait.since < PATIENCE_SECONDS:
                    break
                if wait.give_up and not wait.timeout.expired() and wait.give_up():
                    wait.timeout.reschedule(0)
                    if server.left_at < now:
                        server.left_at, server.left_after = now, now - wait.since
        self._call_next()

    def _server(self, origin: Origin) -> _Server:
        name = origin.socket or origin.authority
        return self._servers.get(name) or self._servers.setdefault(name, _Server())

    def _begin(self, server: _Server) -> None:
        if not server.active:
            server.heard_at = self._clock.monotonic()
        server.active += 1
        self.active += 1

    async def _await_turn(self, server: _Server, wait: _Wait) -> None:
        server.queue[wait] = None
        self.queued += 1
        try:
            self._call_next()
            await wait.called.wait()
            if self._throttler:
                await self._throttler.acquire()  # type: ignore[no-untyped-call]
                self._spare_at = self._clock.monotonic() + self._spacing
            self._begin(server)
        finally:
            del server.queue[wait]
            self.queued -= 1
            if self._called is wait:
                self._called = None
                self._call_next()

    def _call_next(self) -> None:
        if self._called is not None:
            return
        now, servers = self._clock.monotonic(), self._servers.values()
        answering = {server for server in servers if now < server.heard_at + SILENT_SECONDS}
        free = self._most - sum(server.active for server in answering)
        ready = [s for s in servers if s.queue and free > (0 if s in answering else s.active)]
        if ready:
            server = min(ready, key=lambda s: (s.active, next(iter(s.queue)).since))
            self._called = server.next_wait(now)
            self._called.called.set()

    def _refusal(self) -> ProxyError:
        limit = "origin_rate" if self._throttler and self.active < self._most else "max_fetches"
        return ProxyError(503, "too many fetches are waiting for the origin", limit)
