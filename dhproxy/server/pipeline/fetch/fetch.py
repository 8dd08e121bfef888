"""One fetch: the request, the response's body, and the landing."""

import asyncio
import contextlib
import logging

from dhproxy.cache import prepared_head
from dhproxy.cache.files.block_table import BLOCK
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.flight.state import Ending, Flight, ResponseHead
from dhproxy.http import parts, validation
from dhproxy.http.cache_meta import assess
from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.sharing import has_credentials, is_event_stream
from dhproxy.server.pipeline import interim_trailers, origin
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import storing
from dhproxy.server.pipeline.fetch.admission import Admission
from dhproxy.server.pipeline.fetch.placement import read_into_memory, spill
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts.fill import Fill, Tasks
from dhproxy.server.pipeline.parts.reader import PartReader
from dhproxy.server.pipeline.parts.resume import ResumingSource
from dhproxy.server.upstream.base import UpstreamResponse

log = logging.getLogger("dhproxy")


class Fetch:
    """Drives one flight through its states."""

    def __init__(
        self, deps: Dependencies, tasks: Tasks, wanted: FetchRequest, flight: Flight
    ) -> None:
        self._deps = deps
        self._tasks = tasks
        self._offered = False
        self._wanted = wanted
        self._flight = flight
        self._admission = Admission(deps, wanted, flight)
        self._turn = deps.scheduler.book()
        self._arrivals_before = deps.telemetry.stats.arrivals

    async def run(self) -> None:
        flight = self._flight
        try:
            try:
                await self._fetch()
            except ProxyError as failure:
                if self._wanted.stored:
                    await self._deps.cache.load(flight.url, flight.key)
                flight.fail(failure)
            await self._turn.wait()
            if not self._offered:
                self._land()
        except asyncio.CancelledError:
            if flight.body.retained or not flight.published:
                flight.fail(ProxyError(504, "the origin did not answer in time"))
                self._admission.review_stored()
        except Exception:
            log.exception("a fetch failed unexpectedly")
            flight.fail(ProxyError(502, "the fetch failed"))
        finally:
            del self._tasks[flight]
            self._end()

    async def _fetch(self) -> None:
        deps, wanted, stored = self._deps, self._wanted, self._wanted.stored
        known = prepared_head.parse(stored.head) if stored and stored.meta.has_validator else None
        ranged: Fields = []
        if b"range" in wanted.request.index and not (
            wanted.pass_reason or (stored and stored.body)
        ):
            ranged = parts.first_range(wanted.request, BLOCK, deps.cache.store.largest_file > 0)
        while True:
            asked = deps.clock.time()
            request = wanted.for_origin(
                deps, (validation.conditions(known) if known else []) + ranged
            )
            response, source = await origin.ask(deps, wanted.route, request)
            self._admission.for_one |= source.private_by_credentials
            try:
                if stored:  # It is about to stand in or to be removed, and may have left memory.
                    await deps.cache.load(wanted.url, wanted.key)
                if stored and known and response.status == 304:
                    if validation.confirms(response, known):
                        response = validation.updated(known, response)
                        self._admission.receive_head(response, asked, stored.length, stored)
                        return
                    known = None
                elif (
                    stored
                    and known
                    and stored.filed
                    and (part := parts.part_of(response, source.length))
                    and parts.repeats(part, known, stored.length)
                ):
                    # The origin has ignored our conditions, and would send what the file holds.
                    self._admission.receive_head(part.whole, asked, stored.length, stored)
                    return
                elif ranged and response.status in (206, 416):
                    if await self._receive_part(response, asked, source):
                        return
                    ranged = []
                else:
                    seekable = not ranged and parts.offers_ranges(response)
                    self._admission.receive_head(
                        response, asked, source.length, None, None, seekable
                    )
                    await self._receive_body(source)
                    return
            finally:
                source.close()

    async def _receive_part(
        self, response: Response, asked: float, source: UpstreamResponse
    ) -> bool:
        """False if the whole body is to be asked for instead."""
        deps, wanted = self._deps, self._wanted
        if (part := parts.part_of(response, source.length)) is None:
            return False
        whole, span, length = part
        short = len(span) < length <= deps.settings.retained_bytes
        meta = assess(wanted.request, whole, wanted.route.overrides, asked, asked)
        if short and meta.storable and parts.version_of(whole, length) is None:
            return False
        self._admission.receive_head(
            whole, asked, length, None, span if len(span) < length else None, True
        )
        await self._receive_body(source, span)
        return True

    async def _receive_body(self, source: UpstreamResponse, span: range | None = None) -> None:
        deps, flight, body = self._deps, self._flight, self._flight.body
        head, stats, largest = flight.head, deps.telemetry.stats, deps.settings.largest_entry
        assert head is not None
        if head.file is not None:
            await self._fill(head, head.file, source, span or range(head.length or 0))
            return
        if is_event_stream(head.response):
            source.make_endless()
        if not (body.retained and (self._turn.holds_body or source.is_buffered)):
            await self._publish()
        try:
            while chunk := await source.read():
                stats.fetched_bytes += len(chunk)
                if span and body.size + len(chunk) > span.stop:
                    raise ProxyError(502, "the origin sent more than its Content-Range")
                was_retained = body.retained
                body.append(chunk)
                del chunk  # Or it would stay in memory until the next one came.
                outgrew_memory = was_retained and not body.retained and body.file is None
                if outgrew_memory and self._wanted.may_use_file:
                    spill(deps, flight)
                outgrown = flight.will_store and (
                    body.size > largest or body.file or not body.retained
                )
                if outgrown and (
                    reason := self._admission.why_not_stored(head, body.size, body.retained)
                ):
                    flight.forgo_storing(reason)
                if not body.retained:
                    deps.cache.flights.unlist(flight)
                    await self._publish()
                    if not await body.make_room():
                        return
                elif body.file is not None:
                    await self._publish()
                    if body.size != head.length:  # Else it lands before any client has the end.
                        await body.file.drain()
                elif flight.published:
                    body.wake()
            if span and body.size < span.stop:
                raise ProxyError(502, "the origin sent less than its Content-Range")
        except ProxyError:
            source.close()
            if not await self._resume(head):
                raise
        if source.trailers and not flight.will_store:
            interim_trailers.pass_trailers(self._wanted.route, source, self._wanted.stream)
        body.finish()

    async def _resume(self, head: ResponseHead) -> bool:
        """Fetch the rest of a body in memory that has broken off. False if that cannot be done."""
        body, wanted = self._flight.body, self._wanted
        version = parts.version_of(head.response, head.length)
        for_others = has_credentials(wanted.request) and self._flight.joins
        if not (version and body.retained and parts.offers_ranges(head.response)) or for_others:
            return False
        rest = ResumingSource(self._deps, wanted, version, range(body.size, version.length))
        with contextlib.closing(rest):
            while chunk := await rest.read():
                body.append(chunk)
                body.wake()
        return True

    async def _fill(
        self, head: ResponseHead, file: BodyFile, source: UpstreamResponse, span: range
    ) -> None:
        """The entry lands at once, without its body, so later requests need no flight to join."""
        deps, flight, wanted = self._deps, self._flight, self._wanted
        await self._turn.wait()
        to_memory = self._admission.goes_to_memory(head) and flight.will_store
        fill = Fill(deps, flight, file, span)
        spans = [range(head.length or 0)] * to_memory
        reader = PartReader(deps, self._tasks, wanted, None, head.response, file, spans)
        with contextlib.closing(reader), contextlib.closing(fill):
            if to_memory:
                storing.share(deps.cache, flight, wanted.route.source)
            else:
                self._land()
            deps.cache.flights.unlist(flight)
            await self._publish()
            await fill.receive(source, span.start)
            source.close()
            deps.telemetry.stats.origin_errors += fill.failure is not None
            if to_memory:
                flight.fills = False
                await read_into_memory(deps, flight, reader)
                self._offered = flight.body.whole is None

    def _land(self) -> None:
        deps, flight, wanted = self._deps, self._flight, self._wanted
        self._offered = True
        flight.stop_timing(deps.clock.monotonic())
        if not storing.land(deps.cache, flight, wanted.route.source, not wanted.pass_reason):
            self._admission.review_stored()
        elif flight.head and flight.head.key != flight.key:
            self._admission.remove_older_matches(flight.head.key)
        if flight.head and flight.head.file and flight.body.whole is None:
            storing.share(deps.cache, flight, wanted.route.source)

    async def _publish(self) -> None:
        flight = self._flight
        await self._turn.wait()
        if not flight.body.retained:
            flight.stop_timing(self._deps.clock.monotonic())
        if flight.published:
            flight.body.wake()
        else:
            flight.publish(self._deps.scheduler.now())
            self._turn.done()

    def _end(self) -> None:
        deps, flight = self._deps, self._flight
        stats, ending = deps.telemetry.stats, flight.ending
        deps.cache.flights.remove(flight)
        if ending is not Ending.STORED:
            deps.cache.store.abandon(flight.key)
        flight.end(deps.clock.monotonic(), deps.scheduler.now())
        self._turn.done()
        if not (flight.failure and flight.failure.limit):
            status = flight.head.response.status if flight.head else None
            stats.count_fetch(ending, status, flight.seconds)
            stats.count_flight(flight, stats.arrivals - self._arrivals_before)
