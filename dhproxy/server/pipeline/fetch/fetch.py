"""One fetch: the request, the response's body, and the landing."""

import asyncio
import contextlib
import logging

from dhproxy.cache.body.block_table import BLOCK
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.memory import MemoryBody
from dhproxy.cache.body.readers import Body, BrokenBodyError
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Ending, Flight
from dhproxy.http import parts, validation
from dhproxy.http.cache_meta import assess
from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.parts import Part
from dhproxy.http.sharing import is_event_stream
from dhproxy.server.pipeline import interim_trailers, origin
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import placement, storing
from dhproxy.server.pipeline.fetch.admission import admit, review_size
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest
from dhproxy.server.pipeline.parts import fill as fills
from dhproxy.server.pipeline.parts.reader import PartReader
from dhproxy.server.pipeline.parts.resume import Source, source_of
from dhproxy.server.upstream.base import UpstreamResponse

log = logging.getLogger("dhproxy")


class Fetch:
    """Drives one flight through its states."""

    def __init__(self, deps: Dependencies, fetch_request: FetchRequest, flight: Flight) -> None:
        self._deps = deps
        self._fetch_request = fetch_request
        self._flight = flight
        self._offered = False
        """Whether the store has been offered the response."""
        self._turn = deps.scheduler.book()
        self._arrivals_before = deps.telemetry.stats.arrivals

    async def run(self) -> None:
        flight = self._flight
        try:
            try:
                await self._fetch()
            except ProxyError as failure:
                if self._fetch_request.stored:
                    await self._deps.cache.load(flight.url, flight.key)
                flight.fail(failure)
            await self._turn.wait()
            if not self._offered:
                flight.stop_timing(self._deps.clock.monotonic())
                self._land(flight.to_entry())
        except asyncio.CancelledError:
            if not flight.published or (flight.body.retained and flight.open_entry is None):
                flight.fail(flight.failure or ProxyError(504, "the origin did not answer in time"))
                storing.review_stored(self._deps, flight, self._fetch_request)
        except Exception:
            log.exception("a fetch failed unexpectedly")
            flight.fail(ProxyError(502, "the fetch failed"))
        finally:
            self._end()

    async def _fetch(self) -> None:
        """Ask, and ask again without our conditions or our range if they did more harm."""
        deps, flight, asked = self._deps, self._flight, self._fetch_request
        stored, route = asked.stored, asked.route
        known = prepared_head.parse(stored.head) if stored and stored.meta.has_validator else None
        ranged: Fields = []
        if b"range" in asked.request.index and not (asked.pass_reason or (stored and stored.body)):
            ranged = parts.first_range(asked.request, BLOCK, deps.cache.store.keeps_parts)
        may_seek = not ranged  # Unless it answers our range with a part, the origin has none.
        while True:
            sent = deps.clock.time()
            request = asked.for_origin(
                deps, validation.conditions(known) + ranged if known else ranged
            )
            response, upstream = await origin.ask(deps, route, request)
            source = source_of(deps, route, asked.request, request, response, upstream)
            try:
                if stored:  # It is about to stand in or to be removed, and may have left memory.
                    await deps.cache.load(asked.url, asked.key)
                if stored and known:
                    if confirmed := _confirmed(stored, known, response, upstream):
                        admit(
                            deps, flight, asked, confirmed, sent, stored.length, revalidated=stored
                        )
                        return
                    if response.status == 304:
                        known = None
                        continue
                length, span = upstream.length, None
                source.seekable &= may_seek
                if ranged:
                    part = parts.part_of(response, length) if response.status == 206 else None
                    if not self._can_use(response, part, sent):
                        ranged = []
                        continue
                    if part:
                        response, length, source.seekable = part.whole, part.length, True
                        span = part.span if len(part.span) < length else None
                head = admit(
                    deps, flight, asked, response, sent, length, source.seekable, bool(ranged), span
                )
                source.shared = head.meta.storable
                if not source.shared and is_event_stream(response):
                    source.make_endless()
                received: list[Body] = []
                if type(flight.body) is MemoryBody:
                    received = await self._receive_in_memory(flight.body, source)
                if type(flight.body) is BodyFile:
                    await self._receive_in_file(flight.body, source, received)
                return
            finally:
                source.close()

    def _can_use(self, response: Response, part: Part | None, sent_at: float) -> bool:
        """Whether the answer to our own range will do, or the whole must be asked for."""
        if part is None:
            return not parts.may_be_about_range(response.status)
        short = len(part.span) < part.length <= self._deps.settings.retained_bytes
        if not short or parts.version_of(part.whole, part.length):
            return True
        request, overrides = self._fetch_request.request, self._fetch_request.route.overrides
        return not assess(request, part.whole, overrides, sent_at, sent_at).storable

    async def _receive_in_memory(self, body: MemoryBody, source: Source) -> list[Body]:
        """If the body outgrows memory and moves to a file, returns the bytes so far."""
        deps, flight = self._deps, self._flight
        assert source.upstream is not None
        if not (body.retained and (self._turn.holds_body or source.upstream.is_buffered)):
            await self._publish()
        while source.position < source.stop and (chunk := await source.read()):
            was_retained = body.retained
            body.append(chunk)
            del chunk  # Or it would stay in memory until the next one came.
            if was_retained and not body.retained:
                if file := placement.file_for_overflow(deps, self._fetch_request, body.size):
                    return flight.move_body(file)
                deps.cache.flights.unlist(flight)
            if not body.retained or body.size > deps.settings.largest_entry:
                review_size(deps, flight, self._fetch_request)
            if not body.retained:
                await self._publish()
                if not await body.make_room():
                    return []
            elif flight.published:
                body.wake()
        if not flight.will_store:
            interim_trailers.pass_trailers(
                self._fetch_request.route, source.upstream, self._fetch_request.stream
            )
        body.finish()
        return []

    async def _receive_in_file(self, file: BodyFile, source: Source, received: list[Body]) -> None:
        deps, flight, head = self._deps, self._flight, self._flight.head
        assert head is not None
        span = range(0 if received else source.position, source.stop)
        fill = fills.begin(deps, flight.url, file, span, flight.began)
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(lambda: file.end_fill(fill, None, deps.clock.monotonic()))
            while received:
                file.write(fill, received.pop(0), flight.began)
            review_size(deps, flight, self._fetch_request)
            await self._turn.wait()
            reader = None
            if file.restartable:
                flight.stop_timing(deps.clock.monotonic())
                if placement.lands_when_whole(deps, flight, self._fetch_request, file):
                    whole = [range(file.length or 0)]
                    reader = PartReader(deps, self._fetch_request, None, head.response, file, whole)
                    cleanup.callback(reader.close)
                    storing.list_open_file(deps, flight, flight.to_entry())
                else:
                    self._land(flight.to_entry())
            await self._publish()
            await file.drain()
            if not (file.retained or await file.make_room()):
                return
            flight.release_memory()
            await fills.run(deps, file, fill, source)
            if reader is not None:
                await self._land_when_whole(file, reader)
            elif not file.restartable:
                if fill.failure:
                    raise fill.failure
                review_size(deps, flight, self._fetch_request)
            else:
                deps.telemetry.stats.origin_errors += fill.failure is not None
                if file.complete and not flight.will_store:
                    storing.review_stored(deps, flight, self._fetch_request)

    async def _land_when_whole(self, file: BodyFile, reader: PartReader) -> None:
        try:
            await reader.fetch_missing()
        except BrokenBodyError:
            raise ProxyError(502, "the origin's answer was cut short") from None
        entry = self._flight.to_entry()
        if entry is not None and file.path is None:
            if (body := await file.read_whole(self._deps.cache.store.budget)) is None:
                self._flight.forgo_storing(NotStored.NO_ROOM)
            else:
                entry.body, entry.file = body, None
        self._land(entry)

    def _land(self, entry: Entry | None) -> None:
        deps, flight = self._deps, self._flight
        self._offered = True
        if entry is not None and flight.will_store:
            storing.land(deps, flight, self._fetch_request, entry)
        else:
            storing.review_stored(deps, flight, self._fetch_request)
        if entry is not None and entry.file is not None:
            storing.list_open_file(deps, flight, entry)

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
        del deps.fetches[flight]
        deps.cache.flights.remove(flight)
        if ending is not Ending.STORED:
            deps.cache.store.abandon(flight.key)
        flight.end(deps.clock.monotonic(), deps.scheduler.now())
        self._turn.done()
        status = flight.head.response.status if flight.head else None
        asked = self._fetch_request
        # A fetch ahead that gave way was not refused: it had its turn at the origin.
        gave_way = isinstance(flight.failure, DiscardedError) and flight.failure.limit
        failure = None if gave_way else flight.failure
        counted = origin.count_fetch(deps, ending, failure, status, flight.seconds)
        if counted and (flight.joins or not flight.is_ahead):
            stats.count_flight(flight, stats.arrivals - self._arrivals_before)
        if deps.ahead is not None:
            deps.ahead.fetch_ended(asked.route, asked.request, flight)


def _confirmed(
    stored: Entry, known: Response, response: Response, upstream: UpstreamResponse
) -> Response | None:
    """The stored entry's new head, if the response shows that its body is still the right one."""
    if response.status == 304:
        return validation.updated(known, response) if validation.confirms(response, known) else None
    # An origin that ignores our conditions would send again what the file holds.
    part = parts.part_of(response, upstream.length) if stored.file_only else None
    return part.whole if part and parts.repeats(part, known, stored.length) else None
