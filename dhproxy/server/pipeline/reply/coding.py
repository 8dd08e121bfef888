"""The coding phase of `--compress`: an entry or a fetched response, in the request's coding."""

import contextlib

from dhproxy.cache.body.readers import Body, RangeReader, SequentialReader
from dhproxy.cache.body.shared import Reader
from dhproxy.cache.entry import recoded
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight, ResponseHead
from dhproxy.http import codings, compression
from dhproxy.http.codecs import PIECE, GzipEncoder
from dhproxy.http.codings import IDENTITY
from dhproxy.http.fields import Index
from dhproxy.http.messages import Request
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.context import Dependencies

_STREAM_SECONDS = 0.1
"""How long a reply waits for the end of a body, to compress it. Then it is sent as it comes."""
_FILE_SECONDS = 0.25
"""The same if the origin stated a length, and so is not making the body up as it goes."""
_UNUSABLE_STREAM_SECONDS = 2.0
"""The same for a body of no stated length, in a coding that the client does not accept."""


class UnacceptableCodingError(Exception):
    """The body is in a coding that the client does not accept, and cannot be decoded."""


async def of_entry(deps: Dependencies, request: Index, entry: Entry) -> Entry:
    form = recoded.form_of(entry, deps.settings.retained_bytes)
    coding = _choose(form, request)
    if coding == form.coding:
        return entry
    copy = None
    if form.recodable:
        optional = form.coding in codings.accepted(request)
        copy = await deps.recoder.copy(deps.cache.store, entry, coding, deps.settings, optional)
    if copy is None and form.coding != IDENTITY:
        raise UnacceptableCodingError
    return copy or entry


async def of_flight(
    deps: Dependencies, request: Index, flight: Flight, reader: Reader, started: bool
) -> Entry | None:
    """None if the response is to be sent as the origin sends it."""
    head = flight.head
    if head is None or (form := head.form) is None:
        return None
    if _choose(form, request) == form.coding:
        return None
    if form.recodable and not head.revalidated:
        seconds = _STREAM_SECONDS if head.length is None else _FILE_SECONDS
        if form.coding not in codings.accepted(request):
            seconds = _UNUSABLE_STREAM_SECONDS
            if head.length is not None:
                seconds = deps.settings.between_bytes_timeout
        await _await_end(deps, flight, reader, seconds)
    try:
        if (entry := _as_entry(deps, flight)) is not None:
            return await of_entry(deps, request, entry)
        if form.coding != IDENTITY:
            raise UnacceptableCodingError
    except UnacceptableCodingError:
        # What the origin sent for this very request, it would send again.
        if head.revalidated or not started:
            raise
    return None


def must_ask_for_whole(request: Request, head: ResponseHead) -> bool:
    """Takes from the request a range that might continue a body that passed in gzip.

    True if the origin has sent only that range.
    """
    if head.form is not None or not compression.may_continue_gzip(request, head.response):
        return False
    compression.ignore_range(request)
    return head.response.status == 206 or head.span is not None


def in_gzip(deps: Dependencies, stream: Stream, body: RangeReader) -> RangeReader:
    """For a response that is not stored: gzip for one client, as the body passes."""
    encoder, offset, ended = GzipEncoder(), 0, False

    async def next_chunk() -> Body:
        nonlocal offset, ended
        while not ended:
            piece = await body.read(offset, offset + PIECE)
            offset, ended = offset + len(piece), not piece
            if ended:
                stream.trailers = compression.valid_in_any_coding(stream.trailers)
                return encoder.finish()
            if coded := await deps.recoder.encode(encoder, piece):
                return coded
        return b""

    return SequentialReader(next_chunk)


def _choose(form: compression.Form, request: Index) -> bytes:
    """Takes from the request a range that is to be ignored."""
    if b"range" in request and compression.may_join_codings(form, request):
        del request[b"range"]
    return compression.choose(form, request)


async def _await_end(deps: Dependencies, flight: Flight, reader: Reader, seconds: float) -> None:
    def is_coming() -> bool:
        return flight.is_collecting and flight.body.size <= deps.settings.retained_bytes

    if is_coming():
        with contextlib.suppress(TimeoutError):
            async with deps.clock.timeout(seconds):
                while is_coming():
                    await reader.wait()


def _as_entry(deps: Dependencies, flight: Flight) -> Entry | None:
    """The entry that the flight landed, or else one like it. None until the body is whole."""
    head = flight.head
    assert head is not None
    stored = deps.cache.store.get(head.key)
    if stored is not None and stored.meta is head.meta:
        return stored
    return flight.open_entry or flight.to_entry()
