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
from dhproxy.http.reuse import ERROR_STATUSES
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.http.sharing import Audience, has_credentials
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch import placement, storing
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest

_ANYONE = Audience.ANYONE  # Looking a member up in its enum is slow in Python 3.11.


def admit(
    deps: Dependencies,
    flight: Flight,
    fetch_request: FetchRequest,
    response: Response,
    asked: float,
    length: int | None,
    seekable: bool = False,
    ranged: bool = False,
    span: range | None = None,
    revalidated: Entry | None = None,
) -> ResponseHead:
    """`response` and `length` are those of the whole body, and `asked` is when the request left.

    `ranged` says that the fetch added a range to the request, and `span` is what the origin is
    sending if that is not the whole. `revalidated` is the entry whose body the response confirms.
    """
    request, route, now = fetch_request.request, fetch_request.route, deps.clock.time()
    stated = meta = assess(request, response, route.overrides, asked, now)
    if (age := response.index.get(b"age")) is not None:
        response = Response(response.status, response.reason, without(response.fields, {b"age"}))
    alone = _why_alone(fetch_request, response.status, ranged)
    if alone and meta.not_stored in (None, NotStored.STATUS):
        meta = CacheMeta(Audience.NOBODY, not_stored=alone)
    storable, form = meta.storable, None
    if storable and route.compress:
        form = compression.form_of(response, length, deps.settings.retained_bytes)
        response, meta = compression.for_every_coding(
            request.index, response, length, form, meta, route.overrides
        )
    failure = _note_answer(deps, flight, fetch_request, response, now)
    if fetch_request.accepts and not fetch_request.accepts(response, meta, fetch_request.stored):
        raise DiscardedError(response.status, "the origin did not send the page again")
    too_long = revalidated is None and placement.place(
        deps, flight, fetch_request, response if storable else None, length, span, seekable
    )
    if not alone or request.method == b"HEAD":
        _note_cacheability(deps, fetch_request, response.status, stated, too_long)
    whole = flight.body.retained or revalidated is not None
    if span is not None and storable and not whole:
        storable, form = False, None
        meta = CacheMeta(Audience.NOBODY, not_stored=NotStored.TOO_LARGE)

    # Sharing a long body that is not kept would tie each client to the slowest.
    shareable = meta.audience is _ANYONE and (whole or (length or 0) <= WINDOW)
    head = ResponseHead(response, length, age, meta, flight.key, shareable, revalidated, form)
    head.span, head.failure = None if whole else span, failure
    if storable:
        head.key = _key_of(fetch_request, head)
    flight.receive(head, _why_not_stored(deps, flight, fetch_request, head, length or 0))
    if not (shareable and whole):
        deps.cache.flights.unlist(flight)
    elif head.key != flight.key:
        deps.cache.flights.list_also(flight, head.key)
    if not flight.will_store:
        storing.review_stored(deps, flight, fetch_request)
    return head


def review_size(deps: Dependencies, flight: Flight, fetch_request: FetchRequest) -> None:
    """A body that is still coming may have outgrown what can be stored."""
    if flight.head and flight.will_store:
        reason = _why_not_stored(deps, flight, fetch_request, flight.head, flight.body.size)
        if reason is not None:
            flight.forgo_storing(reason)


def _why_alone(fetch_request: FetchRequest, status: int, ranged: bool) -> NotStored | None:
    """An answer to what only one request carried is for that request alone, whatever it says."""
    if reason := fetch_request.pass_reason:
        request = fetch_request.request
        selected = status != 200 and not SELECTING_FIELDS.isdisjoint(request.index)
        return reason if selected or request.method == b"HEAD" or status in (206, 304) else None
    return NotStored.ORIGIN_ERROR if ranged and is_origin_trouble(status) else None


def _key_of(fetch_request: FetchRequest, head: ResponseHead) -> str:
    vary, old = head.meta.vary, head.revalidated
    if not vary:
        return base_key(fetch_request.url)
    if old and old.meta.vary == vary:
        return old.key
    decodes = old is not None or bool(fetch_request.recodes and head.form and head.form.recodable)
    coding = codings.of_response(head.response.index)
    return key_for(fetch_request.url, vary, fetch_request.request.index, coding, decodes)


def _why_not_stored(
    deps: Dependencies, flight: Flight, fetch_request: FetchRequest, head: ResponseHead, size: int
) -> NotStored | None:
    settings, body, old, status = deps.settings, flight.body, head.revalidated, head.response.status
    has_room = body.retained
    if old is not None:
        has_room = not (old.file_only and old.file and old.file.path is None)
    elif type(body) is BodyFile and body.path is None:
        # A temporary file is stored only if it is a short body that can go on into memory.
        has_room = body.restartable and size <= settings.max_object_bytes
    if status in ERROR_STATUSES and head.key != flight.key and deps.cache.store.varies(flight.url):
        return NotStored.ORIGIN_ERROR  # It varies in another way, so all variants would leave.
    largest, stored, now = settings.largest_entry, fetch_request.stored, deps.clock.time()
    overrides = fetch_request.route.overrides
    return why_not_stored(status, head.meta, size, largest, has_room, stored, now, overrides)


def _note_answer(
    deps: Dependencies, flight: Flight, fetch_request: FetchRequest, response: Response, now: float
) -> Failure | None:
    route, began, ended = fetch_request.route, flight.began, deps.clock.monotonic()
    if not is_origin_trouble(response.status):
        deps.outages.note_answer(route, flight.url, began, ended)
        return None
    credentials = has_credentials(fetch_request.request)
    failure = Failure.of_response(response, ended - began, now, credentials)
    deps.outages.note_failure(route, failure, began, ended)
    if not (credentials and response.status == 429):  # That limit is one user's.
        deps.outages.note_trouble(route, flight.url)
    return failure


def _note_cacheability(
    deps: Dependencies, fetch_request: FetchRequest, status: int, meta: CacheMeta, too_long: bool
) -> None:
    uncacheable, key = deps.cache.uncacheable, fetch_request.key
    credentials = has_credentials(fetch_request.request)
    if meta.audience is _ANYONE and not too_long:
        uncacheable.clear(key, credentials)
    # A response to a range or a condition says nothing of the page.
    elif not (is_origin_trouble(status) or status in (206, 304, 412, 416)):
        # What a user who has logged in gets says nothing of what a stranger would.
        reason = meta.not_stored or (NotStored.TOO_LARGE if too_long else NotStored.NO_LIFETIME)
        uncacheable.add(key, deps.clock.monotonic(), credentials and not too_long, reason)
