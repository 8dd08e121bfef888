"""A fill: one response from the origin on its way into the missing blocks of a file."""

import asyncio
import logging
import math

from dhproxy.cache.files.block_table import BLOCK
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.flight.state import Ending, Flight
from dhproxy.cache.storage.file_body import BlockWriter
from dhproxy.http import vary
from dhproxy.http.cache_meta import assess
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.parts import PART, Part, Version, head_to_judge
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts.resume import ChangedError, RefusedError, ask_for_part
from dhproxy.server.upstream.base import UpstreamResponse

log = logging.getLogger("dhproxy")

NEAR = 2 * 2**20
"""Bytes that are sooner waited for, or read past, than asked for on another connection."""

Tasks = dict[Flight, asyncio.Task[None]]


class Fill(BlockWriter):
    """It runs at the origin's speed for as long as a reader wants what it is bringing.

    Its flight lists it among the fetches under way, and wakes those who wait for it.
    """

    def __init__(self, deps: Dependencies, flight: Flight, file: BodyFile, span: range) -> None:
        super().__init__(file, span.start + -span.start % BLOCK)
        self.flight = flight
        self.answered = False
        """Whether the origin has begun to send the right version."""
        self.ended = False
        self.failure: ProxyError | None = None
        self._deps = deps
        self._start, self._stop = self.position, span.stop
        self._wanted_at = math.inf
        flight.fills = True
        file.fills.append(self)

    def reaches_soon(self, offset: int) -> bool:
        """Whether that byte is best waited for here."""
        patient = self.file.outdated or not self.file.seekable
        ahead = offset - self.position
        return (
            -(self.position % BLOCK) <= ahead and offset < self._stop and (patient or ahead <= NEAR)
        )

    def start(self, tasks: Tasks, wanted: FetchRequest, head: Response, version: Version) -> None:
        """Ask the origin for its span, in a task of its own."""
        self._deps.cache.flights.add(self.flight, joinable=False)
        task = tasks[self.flight] = asyncio.create_task(self._fetch(wanted, head, version))
        task.add_done_callback(lambda _: self._end_flight(tasks))

    async def receive(self, source: UpstreamResponse, offset: int) -> None:
        """`offset` is that of the source's first byte. A failure is left for readers to mend."""
        self.answered = True
        self.flight.body.wake()
        try:
            await asyncio.sleep(0)  # So that its waiters say what they want.
            while chunk := await source.read():
                self._deps.telemetry.stats.fetched_bytes += len(chunk)
                rest = memoryview(chunk)[self.position - offset : max(self._stop - offset, 0)]
                offset += len(chunk)
                while rest:
                    if self.position % BLOCK == 0 and not self._goes_on():
                        return
                    rest = rest[self.write(rest) :]
                self.flight.body.wake()
                if self.position >= self._stop and not source.is_buffered:
                    return
                await self.file.drain()
        except ProxyError as failure:
            self.failure = failure.with_traceback(None)
        finally:
            self.close()

    def close(self) -> None:
        if not self.ended:
            self.ended = True
            self.file.fills.remove(self)
            self._time()
            self.file.notify_storage()
            self.flight.body.wake()

    async def _fetch(self, wanted: FetchRequest, head: Response, version: Version) -> None:
        deps, file, asked = self._deps, self.file, self._deps.clock.time()
        try:
            span = range(self._start, self._stop)
            part, source = await ask_for_part(deps, wanted, version, span)
            try:
                self.flight.stop_timing(deps.clock.monotonic())
                self._require_shared(wanted, head, part, asked)
                if source.status == 206:
                    self._stop = min(self._stop, part.span.stop)
                else:
                    file.seekable = False
                    if any(
                        other.answered and other.reaches_soon(span.start) for other in file.fills
                    ):
                        return
                    self._start, self.position, self._stop = 0, 0, part.length
                await self.receive(source, part.span.start)
            finally:
                source.close()
        except ProxyError as failure:
            self.failure = failure.with_traceback(None)
            file.outdated |= isinstance(failure, ChangedError)
        except Exception:
            log.exception("a fetch failed unexpectedly")
            self.failure = ProxyError(502, "the fetch failed")

    def _require_shared(
        self, wanted: FetchRequest, head: Response, part: Part, asked: float
    ) -> None:
        """With all who select the stored response."""
        request, overrides = wanted.request, wanted.route.overrides
        judged = head_to_judge(head, part, request)
        meta = assess(request, judged, overrides, asked, self._deps.clock.time())
        selecting = vary.field_names(head.index, overrides.vary) or ()
        # The coding is part of the version.
        if not (meta.storable and {*meta.vary} <= {*selecting, b"accept-encoding"}):
            raise RefusedError(502, "the origin's part of the body may not be shared")

    def _end_flight(self, tasks: Tasks) -> None:
        deps, flight, failure = self._deps, self.flight, self.failure
        self.close()
        del tasks[flight]
        deps.cache.flights.remove(flight)
        flight.end(deps.clock.monotonic(), deps.scheduler.now())
        ending = Ending.STORED if self.file.stored else Ending.SHARED
        if isinstance(failure, ChangedError | RefusedError):
            ending = Ending.OUTDATED if self.file.outdated else Ending.UNSHAREABLE
        elif failure is not None:
            ending = Ending.of_failure(failure)
        if not (failure and failure.limit):
            deps.telemetry.stats.count_fetch(ending, None, flight.seconds)

    def _goes_on(self) -> bool:
        """At the start of a block."""
        file, at = self.file, self.position
        self._time()
        if file.complete or not file.writable:
            return False
        spans = [span for spans in file.wanted.values() for span in spans if span.stop > at]
        if file.seekable and not file.outdated:
            if file.gap(at, min(at + NEAR, self._stop)) is None or any(
                map(self._meets, file.fills)
            ):
                return False
            spans = [span for span in spans if span.start <= at + NEAR]
        now = self._deps.clock.monotonic()
        if spans or at - self._start < PART or self._stop - at <= PART:
            self._wanted_at = now
            return True
        # What such an origin has yet to send could be had only by fetching all of it again.
        worth_finishing = file.stored and not file.seekable
        return worth_finishing and now - self._wanted_at <= self._deps.settings.abandoned_timeout

    def _meets(self, other: "Fill") -> bool:
        """Whether it has come to a long span that the other is bringing."""
        at = self.position
        return (
            other is not self and other._start <= at <= other.position and other._stop - at > NEAR
        )

    def _time(self) -> None:
        seconds = self._deps.clock.monotonic() - self.flight.began
        self.file.seconds = max(self.file.seconds, seconds)
