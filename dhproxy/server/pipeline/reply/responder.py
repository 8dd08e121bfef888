"""Answers one request from the entry or the flight that its lookup chose."""

from dhproxy.cache.body.readers import MemoryReader, RangeReader
from dhproxy.cache.body.shared import Reader
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight, ResponseHead
from dhproxy.http import cache_status
from dhproxy.http.compression import for_one_client, recoded
from dhproxy.http.messages import Response
from dhproxy.http.not_stored import Missed, NotStored
from dhproxy.http.selection import spans_of
from dhproxy.http.sharing import Audience, is_event_stream
from dhproxy.http.validation import is_unmodified
from dhproxy.outcome import Outcome
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts.reader import PartReader
from dhproxy.server.pipeline.reply import coding, send
from dhproxy.server.telemetry.reasons import Wait


class Responder:
    """`fetch_request` is for any missing parts, which are fetched only if it `may_fetch`."""

    def __init__(
        self,
        deps: Dependencies,
        transaction: Transaction,
        fetch_request: FetchRequest,
        may_fetch: bool,
    ) -> None:
        self._deps = deps
        self._transaction = transaction
        self._request = fetch_request.request
        self._fetch_request = fetch_request
        self._may_fetch = may_fetch

    async def send_entry(self, entry: Entry, outcome: Outcome, status: bytes) -> None:
        deps, transaction = self._deps, self._transaction
        sent = entry
        if self._fetch_request.recodes:
            sent = await coding.of_entry(deps, self._request.index, entry)
        response = prepared_head.parse(sent.head)
        body = self._open(sent, response)
        try:
            if type(body) is PartReader:
                waited = transaction.waited
                await self._prepare(body)
                if body.outcome is not None:
                    outcome = body.outcome
                    transaction.not_stored = None if body.file.stored else NotStored.TOO_LARGE
                    status = cache_status.forwarded(
                        outcome, b"partial", None, transaction.not_stored
                    )
                    transaction.waits.append(Wait(Missed.COLD, transaction.waited - waited))
                    if outcome is Outcome.DELAYED_HIT:
                        transaction.not_stored = None
            transaction.outcome = outcome
            deps.telemetry.trace(
                transaction.stream.arrived,
                entry.url,
                entry.key,
                entry.length,
                entry.fetch_seconds,
                entry.meta,
                transaction.link,
                self._request.index,
            )
            age = send.age_at(deps.clock.time(), entry.meta.generated_at)
            await send.send_response(
                transaction, response, body, sent.length, age, lambda _: status
            )
        finally:
            body.close()

    async def send_fetched(
        self, flight: Flight, head: ResponseHead, reader: Reader, started: bool, why: bytes
    ) -> None:
        deps, transaction = self._deps, self._transaction
        coded = None
        if self._fetch_request.recodes:
            coded = await coding.of_flight(deps, self._request.index, flight, reader, started)
        if started:
            outcome, age = Outcome.REVALIDATED if head.revalidated else Outcome.MISS, head.age
        else:
            outcome = Outcome.DELAYED_HIT
            age = send.age_at(deps.clock.time(), head.meta.generated_at)
        transaction.outcome = outcome
        transaction.not_stored = flight.not_stored if started else None
        if flight.landed is None and is_event_stream(head.response):
            send.begin_endless(transaction, deps.telemetry.stats)
        fetched = 304 if head.revalidated else head.response.status

        def status_for(sent: int) -> bytes:
            told = fetched if head.revalidated or sent != fetched else None  # RFC 9211, 2.3
            return cache_status.forwarded(outcome, why, told, transaction.not_stored)

        response, length = head.response, flight.length
        if coded is not None:
            response, length = prepared_head.parse(coded.head), coded.length
        body: RangeReader = reader
        fitted = self._fetch_request.pass_reason is not None
        if entry := coded or flight.open_entry or flight.landed or head.revalidated:
            body = self._open(entry, response)
        elif self._fetch_request.recodes and not head.meta.storable:
            response, in_gzip = for_one_client(self._request, response, length)
            if in_gzip and (fitted or not is_unmodified(self._request, response)):
                response, length, fitted = recoded(response, b"gzip"), None, True
                body = coding.in_gzip(deps, transaction.stream, reader)
        try:
            if type(body) is PartReader:
                await self._prepare(body)
            await send.send_response(transaction, response, body, length, age, status_for, fitted)
        finally:
            body.close()
        transaction.not_stored = flight.not_stored if started else None  # The body may have told.
        deps.telemetry.trace(
            transaction.stream.arrived,
            self._fetch_request.url,
            head.key if head.meta.audience is Audience.ANYONE else None,
            flight.body.size if head.length is None else head.length,
            flight.seconds or deps.clock.monotonic() - flight.began,
            head.meta,
            transaction.link,
            self._request.index,
        )

    def _open(self, entry: Entry, response: Response) -> RangeReader:
        stream = self._transaction.stream
        if entry.file is not None and entry.file_only:
            spans = spans_of(self._request, response, entry.length)
            return PartReader(self._deps, self._fetch_request, stream, response, entry.file, spans)
        stream.pin(entry)
        return MemoryReader(entry.body)

    async def _prepare(self, body: PartReader) -> None:
        clock = self._deps.clock
        since = clock.monotonic()
        try:
            await body.prepare(self._may_fetch)
        finally:
            self._transaction.waited += clock.monotonic() - since if body.outcome else 0
