"""Sends a plan from one event loop. Every request that falls due gives exactly one record."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import aiohttp
from asyncio_throttle.throttler import Throttler
from yarl import URL

from loadgen.cache_status import UNKNOWN, outcome_of
from loadgen.client import describe, open_session, read_body, url_for
from loadgen.clock import sleep_until
from loadgen.records import CAPPED, COMPLETED, DROPPED, FAILED, INTERRUPTED, WRONG_BODY, Record
from loadgen.replay.plan import Planned

_GRACE = 1.0
"""Seconds that requests in flight have to finish, once the run is cancelled."""


@dataclass(frozen=True)
class Settings:
    target: URL
    headers: Sequence[tuple[str, str]] = ()
    timeout: float = 30
    max_in_flight: int = 10_000
    max_rate: float | None = None
    verify: bool = True


async def send_plan(
    plan: Iterable[Planned], settings: Settings, start: float, emit: Callable[[Record], object]
) -> None:
    """`start` is time 0 of the plan, on `time.monotonic`."""
    async with open_session(settings.timeout, settings.headers) as session:
        sender = _Sender(session, settings, start, emit)
        try:
            await sender.dispatch(plan)
            await sender.drain(None)
        finally:
            await sender.drain(_GRACE)
            for task in sender.in_flight:
                task.cancel()
            await sender.drain(None)


class _Sender:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        settings: Settings,
        start: float,
        emit: Callable[[Record], object],
    ) -> None:
        self.session = session
        self.settings = settings
        self.start = start
        self.emit = emit
        self.in_flight: set[asyncio.Task[None]] = set()

    async def dispatch(self, plan: Iterable[Planned]) -> None:
        # This one loop is the throttler's only caller, which keeps it first come, first served.
        cap = _throttler(self.settings.max_rate)
        for request in plan:
            await sleep_until(self.start + request.at)
            if cap:
                await cap.acquire()  # type: ignore[no-untyped-call]
            if len(self.in_flight) < self.settings.max_in_flight:
                task = asyncio.create_task(self._exchange(request))
                self.in_flight.add(task)
                task.add_done_callback(self.in_flight.discard)
            else:
                lag = self._since(request)
                self.emit(Record(request.at, request.key, DROPPED, lag, error=CAPPED))
            # A generator that is behind must still read its answers.
            await asyncio.sleep(0)

    async def drain(self, timeout: float | None) -> None:
        if self.in_flight:
            await asyncio.wait(self.in_flight, timeout=timeout)

    def _since(self, request: Planned) -> float:
        return round(abs(time.monotonic() - self.start - request.at), 6)

    async def _exchange(self, request: Planned) -> None:
        lag = self._since(request)
        ending, error, outcome, status, size, intact = FAILED, "", UNKNOWN, 0, 0, None
        url = url_for(self.settings.target, request.path)
        path = url.raw_path if self.settings.verify else None
        try:
            async with self.session.get(url, allow_redirects=False) as response:
                outcome, status = outcome_of(response.headers), response.status
                size, intact = await read_body(response, path)
            if status >= 500:
                error = f"status {status}"
            elif intact is False:
                error = WRONG_BODY
            else:
                ending = COMPLETED
        except (aiohttp.ClientError, OSError) as cause:
            error = describe(cause)
        except asyncio.CancelledError:
            ending, error = DROPPED, INTERRUPTED
            raise
        finally:
            latency = self._since(request)
            seen = (outcome, status, size, bool(intact), error)
            self.emit(Record(request.at, request.key, ending, lag, latency, *seen))


def _throttler(rate: float | None) -> Throttler | None:
    """A window of about a tenth of a second: the throttler lets each window out in one burst."""
    if rate is None:
        return None
    burst = max(1, int(rate / 10))
    return Throttler(burst, period=burst / rate, retry_interval=0.001)
