"""The reply phase: a response fitted to one request, with the proxy's own fields."""

import asyncio
from collections.abc import Callable

from dhproxy.cache.body.readers import Body, RangeReader
from dhproxy.http import cache_status, target
from dhproxy.http.fields import Fields, format_date, without
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.selection import SELECTING_FIELDS, select
from dhproxy.outcome import Outcome
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.context import Transaction
from dhproxy.server.telemetry.stats import Stats

_TURN_BYTES = 2**20
"""A client that never falls behind would otherwise keep the event loop to itself."""


def age_at(now: float, generated_at: float) -> bytes:
    return b"%d" % max(now - generated_at, 0)


def _send_head(
    transaction: Transaction,
    response: Response,
    length: int | None,
    age: bytes | None,
    status: bytes,
    first: Body = b"",
) -> None:
    """`status` is our member of Cache-Status."""
    own: Fields = [] if age is None else [(b"Age", age)]
    own.append((b"Cache-Status", status))
    if transaction.slot is not None:
        own.append(transaction.slot.field())
    if hidden := transaction.hidden_tags:
        response = Response(response.status, response.reason, without(response.fields, hidden))
    transaction.stream.send_head(target.for_client(response), own, length, first)


async def send_response(
    transaction: Transaction,
    response: Response,
    body: RangeReader,
    length: int | None,
    age: bytes | None,
    status_for: Callable[[int], bytes],
    fitted: bool = False,
) -> None:
    """Send what the request's conditions and ranges select, unless the origin has `fitted` it.

    `status_for` gives our member of Cache-Status for the status code that is sent.
    """
    stream = transaction.stream
    selected = None
    if not (fitted or SELECTING_FIELDS.isdisjoint(stream.request.index)):
        selected = select(stream.request, response, length)
    if selected is None:
        by_kernel = stream.sends_files and body.in_file(0, None)
        at_once = stream.wants_body(response.status) and not by_kernel
        first = body.read_now(0, _read_until(stream, body, 0, None)) if at_once else b""
        first = first[: stream.max_write] if first else b""
        _send_head(transaction, response, length, age, status_for(response.status), first)
        is_tunnel = response.status == 101
        if is_tunnel or (len(first) != length and stream.wants_body(response.status)):
            sent = len(first)
            del first
            await _send_range(stream, body, sent, None)
    else:
        response, parts = selected
        _send_head(transaction, response, sum(map(len, parts)), age, status_for(response.status))
        for part in parts:
            if isinstance(part, range):
                await _send_range(stream, body, part.start, part.stop)
            else:
                await stream.send_body(part)
    stream.end()


def begin_endless(transaction: Transaction, stats: Stats) -> None:
    """An event stream or a tunnel is a pass, whose latency ends with its head."""
    transaction.stream.endless, transaction.outcome = True, Outcome.PASS
    stats.streams_begun += 1
    stats.streams_open += 1


def send_own(
    transaction: Transaction, status: int, fields: Fields, body: bytes, member: bytes, now: float
) -> None:
    """A response that the proxy makes itself. `member` is ours of Cache-Status."""
    response = Response.standard(status, [(b"Date", format_date(int(now))), *fields])
    _send_head(transaction, response, len(body), None, member, body)
    transaction.stream.end()


def send_error(transaction: Transaction, error: ProxyError, now: float) -> None:
    fields = [
        (b"Content-Type", b"text/plain; charset=utf-8"),
        (b"X-Content-Type-Options", b"nosniff"),
        (b"Cache-Control", b"no-store"),
    ]
    if error.retry_after or error.status == 503:
        fields.append((b"Retry-After", error.retry_after or b"1"))
    text = f"dhproxy: {error}\n".encode()
    transaction.stream.decline_body()
    send_own(transaction, error.status, fields, text, cache_status.ERROR, now)


def send_as_final_recipient(transaction: Transaction, now: float) -> None:
    """For an OPTIONS or TRACE that may go no further. An echo would show a script the cookies."""
    fields = [(b"Allow", b"GET, HEAD, POST, PUT, DELETE, PATCH, OPTIONS")]
    status = 200 if transaction.stream.request.method == b"OPTIONS" else 405
    send_own(transaction, status, fields, b"", cache_status.MAX_FORWARDS, now)


def _read_until(stream: Stream, body: RangeReader, start: int, stop: int | None) -> int | None:
    """Only where the file has the bytes, since a fetch for missing ones must know the real end."""
    if (most := stream.max_copy) and (in_file := body.in_file(start, stop)):
        return start + min(most, in_file[1])
    return stop


async def _send_range(stream: Stream, body: RangeReader, start: int, stop: int | None) -> None:
    turn_ends = start + _TURN_BYTES
    while True:
        if stream.sends_files and (in_file := body.in_file(start, stop)):
            start += await stream.send_file(in_file[0], start, in_file[1])
        elif chunk := await body.read(start, _read_until(stream, body, start, stop)):
            if len(chunk) > (stream.max_copy or len(chunk)) and body.in_file(start, stop):
                continue  # A whole block had to come from the disk. Now less of it can be read.
            chunk = chunk[: stream.max_write]
            start += len(chunk)
            await stream.send_body(chunk)
            del chunk  # Or it would stay in memory until the next one came.
        else:
            return
        if start > turn_ends:
            turn_ends = start + _TURN_BYTES
            await asyncio.sleep(0)
