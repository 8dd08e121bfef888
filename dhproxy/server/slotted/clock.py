"""Slotted time. Each slot lands the fetches begun Z slots earlier, then admits one request."""

import asyncio
import contextlib
import math
import time
from collections import deque
from typing import NamedTuple

from dhproxy.cache.scheduler import LandingTurn, Scheduler
from dhproxy.clock import Clock
from dhproxy.http.messages import Request
from dhproxy.server.slotted.fields import SEQUENCE, Sequence, SlotReport, parse_sequence

SEQUENCE_TIMEOUT = 5.0
"""Seconds that the clock waits for a numbered request that is due, and it for its run."""
_SEQUENCE = SEQUENCE.lower().encode()


class Admission(NamedTuple):
    slot: int
    began: float


class Landing(LandingTurn):
    holds_body = True

    def __init__(self) -> None:
        self.ready = asyncio.Event()
        self.due = asyncio.Event()
        self.told = asyncio.Event()

    async def wait(self) -> None:
        self.ready.set()
        await self.due.wait()

    def done(self) -> None:
        self.ready.set()
        self.told.set()


class _Held(NamedTuple):
    admitted: asyncio.Future[Admission]
    gap: int
    since: float


class _Next(NamedTuple):
    run: str
    n: int
    slot: int


class SlotClock(Scheduler):
    """It paces real sockets, so it keeps to the system's clock."""

    def __init__(self, length: float, Z: int) -> None:
        super().__init__(Clock())
        self.length = length
        self.Z = Z
        self.slot = 0
        self.now = lambda: self.slot
        self.overruns = 0
        self._landings: dict[int, list[Landing]] = {}
        self._unnumbered: deque[asyncio.Future[Admission]] = deque()
        self._numbered: dict[tuple[str, int], _Held] = {}
        self._next: _Next | None = None
        self._arrival = asyncio.Event()
        self._start = time.monotonic()
        """When the current slot should have begun."""

    def delay(self, fetch_seconds: float) -> float:
        return self.Z

    def moment(self, unix_time: float) -> float:
        return math.inf

    async def admit(self, request: Request) -> SlotReport:
        """The caller has the rest of that turn of the event loop within the slot."""
        place = parse_sequence(request.index.get(_SEQUENCE, b"").decode("latin-1"))
        admission = await self._enqueue(place)
        return SlotReport(admission.slot, 0, self.Z, admission.began)

    def _enqueue(self, place: Sequence | None) -> asyncio.Future[Admission]:
        admitted: asyncio.Future[Admission] = asyncio.get_running_loop().create_future()
        if place is None or (place.run, place.n) in self._numbered:
            self._unnumbered.append(admitted)
        else:
            self._numbered[place.run, place.n] = _Held(admitted, place.gap, time.monotonic())
            if place.n == 0:
                self._next = _Next(place.run, 0, 0)
        self._arrival.set()
        return admitted

    def book(self) -> Landing:
        landing = Landing()
        self._landings.setdefault(self.slot + self.Z, []).append(landing)
        self._arrival.set()
        return landing

    async def run(self) -> None:
        while True:
            await self._begin_slot()
            began = time.time()
            await self._land()
            if admitted := await self._choose():
                admitted.set_result(Admission(self.slot, began))
                await asyncio.sleep(0)

    async def _begin_slot(self) -> None:
        if not (self._landings or self._unnumbered or self._numbered):
            self._arrival.clear()
            await self._arrival.wait()
            idle = max(0, int((time.monotonic() - self._start) / self.length))
            if self._next is not None:
                idle = max(0, min(idle, self._next.slot - self.slot - 1))
            self.slot += idle
            self._start = max(self._start + idle * self.length, time.monotonic() - self.length)
        self._start += self.length
        # The slots after a late timer make up for it. A long pause cannot be made up, because the
        # origin needs its time.
        if time.monotonic() - self._start > self.length * self.Z / 2:
            self._start = time.monotonic()
        await asyncio.sleep(self._start - time.monotonic())
        self.slot += 1

    async def _land(self) -> None:
        landings = self._landings.pop(self.slot, [])
        late = not all(landing.ready.is_set() for landing in landings)
        self.overruns += late
        for landing in landings:
            landing.due.set()
            await landing.told.wait()
        if late:
            self._start = time.monotonic()

    async def _choose(self) -> asyncio.Future[Admission] | None:
        if self._next is not None and self._next.slot <= self.slot:
            await self._await_next()
        if (due := self._next) is not None and due.slot <= self.slot:
            held = self._numbered.pop((due.run, due.n))
            self._next = _Next(due.run, due.n + 1, self.slot + held.gap) if held.gap else None
            return None if held.admitted.done() else held.admitted
        self._release_orphans()
        while self._unnumbered:
            if not (admitted := self._unnumbered.popleft()).done():
                return admitted
        return None

    async def _await_next(self) -> None:
        def missing() -> bool:
            return self._next is not None and self._next[:2] not in self._numbered

        if missing():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SEQUENCE_TIMEOUT):
                    while missing():
                        self._arrival.clear()
                        await self._arrival.wait()
            self._start = time.monotonic()
            if missing():
                self._next = None

    def _release_orphans(self) -> None:
        """Requests of a run that has broken off take free slots, like any other."""
        run, overdue = self._next and self._next.run, time.monotonic() - SEQUENCE_TIMEOUT
        for place, held in list(self._numbered.items()):
            if place[0] != run and held.since < overdue:
                self._unnumbered.append(self._numbered.pop(place).admitted)
