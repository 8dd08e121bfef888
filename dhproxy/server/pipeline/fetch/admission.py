"""What follows from a response's head: who may share it, its key, where its body goes, and
whether it is stored.
"""

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.shared import WINDOW
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.decision import why_not_stored
from dhproxy.cache.flight.state import Flight, ResponseHead
from dhproxy.cache.key import base_key, key_for
from dhproxy.http import codings, compression
from dhproxy.http.cache_meta import CacheMeta, assess
from dhproxy.http.failures import Failure, is_origin_trouble
from dhproxy.http.fields import without
from dhproxy.http.messages import Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.parts import Part
from dhproxy.http.reuse import ERROR_STATUSES, withdraws_page
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.http.sharing import Audience, has_credentials
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import placement, storing
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest


class Admission:
    def __init__(self, deps: Dependencies, fetch_request: FetchRequest, flight: Flight) -> None:
        self._deps = deps
        self._fetch_request = fetch_request
        self._flight = flight
        self._failure: Failure | None = None
        self.for_one = fetch_request.pass_reason is not None
        """Whether the response, if it is not stored, says nothing of what others would get."""

    def receive_head(
        self, response: Response, asked: float, length: int | None, seekable: bool, ranged: bool
    ) -> None:
        """`ranged` says that the fetch added a range to its request."""
        request, reason = self._fetch_request.request, self._fetch_request.pass_reason
        # An answer to what only one request carried is for that request alone.
        selecting = not SELECTING_FIELDS.isdisjoint(request.index) and response.status != 200
        if not (request.method == b"HEAD" or selecting or response.status in (206, 304)):
            reason = None
        if ranged and is_origin_trouble(response.status):
            reason = NotStored.ORIGIN_ERROR
        self._receive(response, asked, length, None, None, seekable, reason)

    def receive_part(self, part: Part, asked: float) -> None:
        span = part.span if len(part.span) < part.length else None
        self._receive(part.whole, asked, part.length, None, span, True, None)

    def receive_confirmation(self, response: Response, asked: float, stored: Entry) -> None:
        self._receive(response, asked, stored.length, stored, None, False, None)

    def review_size(self) -> None:
        """A body of unknown length may have outgrown what can be stored."""
        flight, head, body = self._flight, self._flight.head, self._flight.body
        outgrown = isinstance(body, BodyFile) or body.size > self._deps.settings.largest_entry
        doubtful = flight.will_store and (outgrown or not body.retained)
        if head and doubtful and (reason := self._why_not_stored(head, body.size)):
            flight.forgo_storing(reason)

    def _receive(
        self,
        response: Response,
        asked: float,
        length: int | None,
        revalidated: Entry | None,
        span: range | None,
        seekable: bool,
        alone: NotStored | None,
    ) -> None:
        """`span` is what the origin is sending, unless that is the whole body. `alone` is why the
        response is for this request only, whatever it says.
        """
        deps, flight, fetch_request = self._deps, self._flight, self._fetch_request
        request = fetch_request.request
        stated = meta = assess(
            request, response, fetch_request.route.overrides, asked, deps.clock.time()
        )
        if (age := response.index.get(b"age")) is not None:
            fields = without(response.fields, {b"age"})
            response = Response(response.status, response.reason, fields)
        if alone and meta.not_stored in (None, NotStored.STATUS):
            meta = CacheMeta(Audience.NOBODY, not_stored=alone)
        if meta.storable and fetch_request.route.compress:
            largest = deps.settings.retained_bytes
            response, meta = compression.for_every_coding(
                request.index, response, length, largest, meta, fetch_request.route.overrides
            )
        if fetch_request.accepts is not None and not fetch_request.accepts(response.status, meta):
            self._note_response(response)
            raise DiscardedError(response.status, "the origin did not send the page again")
        storable = response if meta.storable else None
        too_long = revalidated is None and placement.place(
            deps, flight, fetch_request, storable, length, span, seekable
        )
        if response.status == 200 or not alone or request.method == b"HEAD":
            self._note_cacheability(response.status, stated, too_long)
        self._note_response(response)
        whole = flight.body.retained or revalidated is not None
        if span is not None and not whole and meta.storable:
            meta = CacheMeta(Audience.NOBODY, not_stored=NotStored.TOO_LARGE)

        # Sharing a long body that is not kept would tie each client to the slowest.
        shareable = meta.audience is Audience.ANYONE and (whole or (length or 0) <= WINDOW)
        key = (
            self._key_of(response, length, meta, revalidated)
            if meta.storable
            else fetch_request.key
        )
        head = ResponseHead(response, length, age, meta, key, shareable, revalidated)
        head.span = None if whole else span
        flight.receive(head, self._why_not_stored(head, length or 0))
        if shareable and whole:
            deps.cache.flights.list_also(flight, key)
        else:
            deps.cache.flights.unlist(flight)
        if not flight.will_store:
            self.review_stored()

    def _why_not_stored(self, head: ResponseHead, size: int) -> NotStored | None:
        settings, body, old = self._deps.settings, self._flight.body, head.revalidated
        has_room = body.retained
        if old is not None:
            has_room = not (old.file_only and old.file and old.file.path is None)
        elif isinstance(body, BodyFile) and body.path is None:
            # A temporary file is stored only if it is a short body that can go on into memory.
            has_room = body.restartable and size <= settings.max_object_bytes
        status, fetch_request, store = (
            head.response.status,
            self._fetch_request,
            self._deps.cache.store,
        )
        if (
            status in ERROR_STATUSES
            and head.key != fetch_request.key
            and store.varies(fetch_request.url)
        ):
            return NotStored.ORIGIN_ERROR  # It varies in another way, so all variants would leave.
        largest, now = settings.largest_entry, self._deps.clock.time()
        return why_not_stored(
            status,
            head.meta,
            size,
            largest,
            has_room,
            fetch_request.stored,
            now,
            fetch_request.route.overrides,
        )

    def review_stored(self) -> None:
        flight, head = self._flight, self._flight.head
        if flight.failure and not isinstance(flight.failure, DiscardedError):
            seconds = 0 if head else self._deps.clock.monotonic() - flight.began
            self._note_failure(Failure.of_error(flight.failure, seconds, self._deps.clock.time()))
        if self._fetch_request.accepts is not None:
            return
        withdrawn = head is not None and not self.for_one
        if head and withdrawn:
            withdrawn = withdraws_page(head.response.status, head.meta, self._has_credentials)
        if storing.review_stored(self._deps.cache, flight, self._failure, withdrawn):
            self.remove_older_matches(None)

    def remove_older_matches(self, landed: str | None) -> None:
        """With the entry that it found gone, the request must not fall through to another."""
        fetch_request, store = self._fetch_request, self._deps.cache.store
        done = {landed}
        while fetch_request.stored and store.varies(fetch_request.url):
            key = store.key_of(
                fetch_request.url, fetch_request.request.index, fetch_request.recodes
            )
            if key in done or storing.is_superseded(self._flight, store.get(key)):
                return
            done.add(key)
            store.remove(key)

    def _key_of(
        self, response: Response, length: int | None, meta: CacheMeta, revalidated: Entry | None
    ) -> str:
        fetch_request = self._fetch_request
        if not meta.vary:
            return base_key(fetch_request.url)
        if revalidated and revalidated.meta.vary == meta.vary:
            return revalidated.key
        largest = self._deps.settings.retained_bytes
        decodes = fetch_request.recodes and compression.form_of(response, length, largest).recodable
        coding = codings.of_response(response.index)
        index = fetch_request.request.index
        return key_for(
            fetch_request.url, meta.vary, index, coding, decodes or revalidated is not None
        )

    @property
    def _has_credentials(self) -> bool:
        return has_credentials(self._fetch_request.request)

    def _note_response(self, response: Response) -> None:
        deps, began, ended = self._deps, self._flight.began, self._deps.clock.monotonic()
        if is_origin_trouble(response.status):
            now, credentials = deps.clock.time(), self._has_credentials
            self._note_failure(Failure.of_response(response, ended - began, now, credentials))
        else:
            deps.outages.note_answer(self._fetch_request.route, began, ended)

    def _note_failure(self, failure: Failure) -> None:
        self._failure, ended = failure, self._deps.clock.monotonic()
        self._deps.outages.note_failure(
            self._fetch_request.route, failure, self._flight.began, ended
        )

    def _note_cacheability(self, status: int, meta: CacheMeta, too_long: bool) -> None:
        uncacheable, key = self._deps.cache.uncacheable, self._fetch_request.key
        credentials = self._has_credentials
        if meta.audience is Audience.ANYONE and not too_long:
            uncacheable.clear(key, credentials)
        # A response to a range or a condition says nothing of the page.
        elif not (is_origin_trouble(status) or status in (206, 304, 412, 416)):
            # What a user who has logged in gets says nothing of what a stranger would.
            reason = meta.not_stored or (NotStored.TOO_LARGE if too_long else NotStored.NO_LIFETIME)
            uncacheable.add(key, self._deps.clock.monotonic(), credentials and not too_long, reason)
