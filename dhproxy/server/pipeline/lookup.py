"""A request on its way through the cache: an entry, a flight to join, or a flight to start."""

import asyncio
import contextlib

from dhproxy.cache.body.readers import BrokenBodyError
from dhproxy.cache.body.shared import Reader
from dhproxy.cache.cache import LOAD_SECONDS
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight, ResponseHead
from dhproxy.cache.key import base_key, find_key
from dhproxy.http import cache_status, forwarding
from dhproxy.http.directives import Directives
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import ERROR_STATUSES, Reuse, covers_failure, judge, may_join
from dhproxy.http.selection import why_sent_unchanged
from dhproxy.http.sharing import Audience, credentials_of, has_credentials, is_only_for_strangers
from dhproxy.outcome import Outcome
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline import waits
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.fetch import fetcher
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest
from dhproxy.server.pipeline.parts import seeking
from dhproxy.server.pipeline.parts.reader import UnusableFileError
from dhproxy.server.pipeline.reply import coding
from dhproxy.server.pipeline.reply.responder import Responder

_MOST_JOINS = 3
"""A request that this many flights could not serve fetches for itself."""
_MOST_FILES = 2
"""One that this many files could not serve, as when each part has another ETag, passes by."""
_LENGTH_SECONDS = 2.0
"""How long a range waits to learn the body's length. After that it gets the whole body."""


class Lookup:
    def __init__(
        self,
        deps: Dependencies,
        transaction: Transaction,
        route: Route,
        url: str,
        request_directives: Directives,
    ) -> None:
        self._deps = deps
        self._store = deps.cache.store
        self._transaction = transaction
        self._request = request = transaction.stream.request
        self._route = route
        self._url = url
        self._directives = request_directives
        self._recodes = route.compress and b"no-transform" not in request_directives
        self._key = deps.cache.key_of(url, request.index, self._recodes)
        # An event stream may hold back its head until its first event, which waiters would miss.
        for_events = request.index.get(b"accept") == b"text/event-stream"
        self._joins_left = _MOST_JOINS if route.coalesce and not for_events else 0
        self._pass_reason: NotStored | None = None
        self._files_left = _MOST_FILES

    async def run(self) -> None:
        while True:
            try:
                if await self._attempt():
                    return None
            except coding.UnacceptableCodingError:
                self._recodes = False
                self._key = self._deps.cache.key_of(self._url, self._request.index)
            except UnusableFileError as error:
                if error.failure is not None:
                    return await self._send_last_good_copy(error.failure)
                self._files_left = max(self._files_left - 1, 0) if error.outdated else 0
                if not self._files_left:
                    self._pass_reason = NotStored.NO_ROOM

    async def _attempt(self) -> bool:
        """False if the request is to be looked up again."""
        if loading := self._store.load(self._url, self._key):
            await self._load(loading)
        entry, now = self._stored(), self._deps.clock.time()
        if entry is not None and await self._use(entry, now):
            return True
        if b"only-if-cached" in self._directives:
            raise ProxyError(504, "no stored response will do, and the request allows no fetch")
        flight, reader, started = self._join_or_start(entry, now)
        waited, base = self._transaction.waited, base_key(self._url)
        if entry is None:
            why = b"uri-miss" if self._key == base else b"vary-miss"
        else:
            why = b"request" if now < entry.meta.expires else b"stale"
        cause = self._deps.telemetry.stats.waiting.cause(base, now, is_stored=entry is not None)
        try:
            await self._await_response(flight, reader, started)
            return await self._answer_from(flight, reader, started, why)
        finally:
            reader.close()
            if not started and flight.head is not None and flight.head.key != self._key:
                why = b"vary-miss"
            waited = self._transaction.waited - waited
            waits.note(self._deps, self._transaction, flight, why, cause, waited)

    async def _load(self, loading: asyncio.Future[bool] | None) -> None:
        """Again if need be, since a burst of loads can push the first ones out of memory."""
        store, url = self._store, self._url
        with contextlib.suppress(TimeoutError):
            async with self._deps.clock.timeout(LOAD_SECONDS):
                while loading is not None:
                    came = await asyncio.shield(loading)
                    if self._key == base_key(url) and store.varies(url):
                        self._key = store.key_of(url, self._request.index, self._recodes)
                    elif not came:
                        return
                    loading = store.load(url, self._key)

    def _stored(self) -> Entry | None:
        entry = self._deps.cache.get(self._key)
        return entry and self._usable(entry)

    def _usable(self, entry: Entry | None) -> Entry | None:
        if (
            entry is None
            or not self._files_left
            or not self._route.accepts_entry_from(entry.route_id)
        ):
            return None
        if entry.status >= 400 and self._must_ask(prepared_head.parse(entry.head), entry.meta.vary):
            return None
        return entry

    def _must_ask(self, shared: Response, keyed: tuple[bytes, ...]) -> bool:
        return is_only_for_strangers(shared, keyed, credentials_of(self._request))

    async def _use(self, entry: Entry, now: float) -> bool:
        reuse = judge(entry.meta, self._directives, now, self._route.overrides)
        if reuse is Reuse.REFRESH and self._marked_uncacheable():
            reuse = Reuse.NO  # No refresh with this request would replace the entry.
        refreshing = self._deps.cache.flights.fetching(entry.key) is not None
        known = entry.failure, self._deps.outages.failure_of(self._route)
        failures = [f for f in known if f and f.prefers_stale(now, refreshing)]
        if reuse is Reuse.NO and not any(self._stands_in(entry, f.unreachable) for f in failures):
            return False
        due = not refreshing and all(now >= failure.retry_at for failure in failures)
        due = due and reuse in (Reuse.REFRESH, Reuse.NO)
        if due and self._request.body is not None:
            return False  # A body is sent only for a client that waits for the answer.
        self._store.touch(entry.key)
        if due:
            fetcher.refresh(self._deps, self._fetch_request(entry))
        outcome = Outcome.HIT if now < entry.meta.expires else Outcome.STALE
        status = cache_status.from_store(entry.meta.expires - now)
        await self._responder().send_entry(entry, outcome, status)
        return True

    def _join_or_start(self, entry: Entry | None, now: float) -> tuple[Flight, Reader, bool]:
        """The flight to wait for, our place in its body, and whether this request started it."""
        deps, request, stream = self._deps, self._request, self._transaction.stream
        forwarding.refuse_loop(request, deps.hop)
        alone = entry is not None and entry.meta.audience is not Audience.ANYONE
        if reason := self._marked_uncacheable():
            alone = True
            self._pass_reason = self._pass_reason or (reason if entry is None else None)
        shared = self._joins_left > 0 and not alone and not self._pass_reason
        if reason := why_sent_unchanged(request):
            self._pass_reason, shared = reason, False
        if not self._pass_reason:
            self._store.touch(self._key)
        flight = deps.cache.flights.fetching(self._key) if shared else None
        if flight is None or not self._may_join(flight, now):
            fetch_request = self._fetch_request(None if self._pass_reason else entry)
            fetch_request.stream = stream
            flight = fetcher.start(deps, fetch_request, shared)
            return flight, Reader(flight.body, stream), True
        if flight.waiters > deps.settings.max_waiters:
            raise ProxyError(503, "too many requests are waiting for this page", "max_waiters")
        self._joins_left -= 1
        return flight, flight.join(stream, deps.clock.monotonic()), False

    def _marked_uncacheable(self) -> NotStored | None:
        now, credentials = self._deps.clock.monotonic(), has_credentials(self._request)
        return self._deps.cache.uncacheable.reason_for(self._key, now, credentials)

    def _may_join(self, flight: Flight, now: float) -> bool:
        if not self._route.accepts_entry_from(flight.route_id):
            return False  # A forward host and a site can have one name.
        if flight.head is None or not flight.published:
            return not self._directives or may_join(self._directives)
        fresh = judge(flight.head.meta, self._directives, now) is Reuse.FRESH
        return fresh and flight.body.retained

    def _fetch_request(self, entry: Entry | None) -> FetchRequest:
        request, client, reason = self._request, self._transaction.stream.client, self._pass_reason
        return FetchRequest(
            request, client, self._route, self._url, self._key, entry, reason, self._recodes
        )

    def _responder(self) -> Responder:
        may_fetch = b"only-if-cached" not in self._directives
        return Responder(self._deps, self._transaction, self._fetch_request(None), may_fetch)

    async def _await_response(self, flight: Flight, reader: Reader, started: bool) -> None:
        transaction, clock = self._transaction, self._deps.clock
        since = clock.monotonic()
        try:
            while not flight.published:
                await reader.wait()
            if not self._pass_reason and seeking.needs_length(self._request, flight):
                with contextlib.suppress(TimeoutError):
                    async with clock.timeout(_LENGTH_SECONDS):
                        while seeking.needs_length(self._request, flight):
                            await reader.wait()
        finally:
            transaction.waited += clock.monotonic() - since
        if transaction.slot is not None:
            evicted_at = flight.evicted_at if started else None
            transaction.slot = transaction.slot.answered(flight.published_at, evicted_at)

    async def _answer_from(self, flight: Flight, reader: Reader, started: bool, why: bytes) -> bool:
        """Send the flight's response, if it may be shared with this request."""
        head = flight.head
        failed = flight.failure or not head or head.response.status in ERROR_STATUSES
        if flight.is_ahead and flight.failure and _may_fare_better(flight.failure):
            return False
        if failed and await self._fall_back(flight, why):
            return True
        assert head is not None
        if not (started or self._may_share(head)):
            return False
        if self._recodes and coding.must_ask_for_whole(self._request, head):
            return False
        if not (self._pass_reason or seeking.can_seek(self._request, flight, head)):
            self._pass_reason = flight.not_stored or NotStored.TOO_LARGE
            return False
        try:
            await self._responder().send_fetched(flight, head, reader, started, why)
        except BrokenBodyError:
            self._transaction.not_stored = None
            if self._transaction.stream.begun or not await self._fall_back(flight, why):
                raise
        if flight.joins:
            await asyncio.sleep(0)  # The other waiters' replies go before this one's tidying up.
        return True

    def _may_share(self, head: ResponseHead) -> bool:
        """If not, sets how this request goes on."""
        if not head.shareable:
            others_may = head.meta.audience is Audience.OWNER and not has_credentials(self._request)
            if not (others_may or head.span):
                self._joins_left = 0
            return False
        if self._must_ask(head.response, head.meta.vary):
            self._joins_left = 0
            return False
        index = self._request.index
        self._key = find_key(self._url, head.meta.vary, index, self._recodes, {head.key})
        return self._key == head.key

    async def _fall_back(self, flight: Flight, why: bytes) -> bool:
        """Send a stale entry in place of an error. Raises if there is no response either."""
        entry, failure = self._stored(), flight.failure
        told = flight.head.response.status if flight.head else None
        if await self._send_stale(entry, failure is not None, why, told):
            return True
        if failure is not None:
            # RFC 9111, 5.2.2.2
            forbidden = entry is not None and entry.meta.must_revalidate and not failure.limit
            raise failure.again(504 if forbidden else None)
        return False

    async def _send_last_good_copy(self, failure: ProxyError) -> None:
        """In place of a newer file whose missing part the origin has failed to send."""
        entry = self._usable(self._store.get(self._key))
        whole = entry is not None and (entry.file is None or entry.file.complete)
        if not (whole and await self._send_stale(entry, True, b"stale", None)):
            raise failure.again()

    async def _send_stale(
        self, entry: Entry | None, unreachable: bool, why: bytes, told: int | None
    ) -> bool:
        """False if the entry cannot stand in. `told` is the status of the origin's error."""
        if entry is None or not self._stands_in(entry, unreachable):
            return False
        status = cache_status.forwarded(Outcome.STALE, why, told)
        try:
            await self._responder().send_entry(entry, Outcome.STALE, status)
        except UnusableFileError:
            return False
        return True

    def _stands_in(self, entry: Entry, unreachable: bool) -> bool:
        grace = self._deps.settings.grace if unreachable else 0
        return covers_failure(
            entry.meta, self._directives, self._deps.clock.time(), grace, self._route.overrides
        )


def _may_fare_better(failure: ProxyError) -> bool:
    """Whether a client asks for itself after a fetch ahead. It is spared a second timeout."""
    return isinstance(failure, DiscardedError) or failure.status != 504
