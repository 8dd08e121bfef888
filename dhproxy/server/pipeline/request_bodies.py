"""`--cache-methods`: reading a request's body, to key on it and to send it at most once."""

from dhproxy.cache import partition
from dhproxy.http import request_body
from dhproxy.http.fields import without
from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.not_stored import NotStored
from dhproxy.http.request_checks import body_length
from dhproxy.server.body_reader import BodyReader, read_upload
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.upstream.base import Upload, UpstreamRequest

MOST_BYTES = 16 * 2**20
"""Of all the bodies that are held at one time."""
SHORT = 8 * 1024
"""A body up to this long is held even then, like a request's head, so long ones cannot stop it."""


async def hold(deps: Dependencies, transaction: Transaction, url: str) -> str:
    """Gives the request its `body` and returns the url for that, or else sets `not_stored`.

    Either way the stream is left with all of the body still to read, for a request that passes.
    """
    request = transaction.stream.request
    transaction.not_stored = request_body.why_not_read(request)
    if transaction.not_stored is not None:
        return url
    if (body := await _read(deps, transaction)) is None:
        transaction.not_stored = NotStored.REQUEST_BODY
        return url
    transaction.not_stored = request_body.why_no_query(request, body)
    if transaction.not_stored is not None:
        return url
    request.body = body
    return partition.for_body(url, request.method, request_body.digest(request, body))


def attach(request: Request, to_origin: UpstreamRequest) -> None:
    """As an upload, which no layer below repeats, hedges, resumes or sends on to a redirect."""
    assert request.body is not None
    if request.body_sent:
        raise ProxyError(502, "the origin's answer was lost, and the request is not sent twice")
    request.body_sent = True
    reader = BodyReader(lambda: None)
    reader.feed(request.body)
    reader.end()
    to_origin.method = request.method
    to_origin.fields.append((b"Content-Length", b"%d" % len(request.body)))
    to_origin.upload = Upload(reader, len(request.body), lambda: None)


async def _read(deps: Dependencies, transaction: Transaction) -> bytes | None:
    """None if it is too long, or if other requests' bodies have taken the room."""
    stream, request = transaction.stream, transaction.stream.request
    if stream.body is None:
        return b""
    declared = body_length(request) or 0
    if declared > SHORT and deps.held_bytes + declared > MOST_BYTES:
        return None
    stream.invite_body()
    if request.index.pop(b"expect", None):  # Or passing it would invite the body again.
        request.fields = without(request.fields, {b"expect"})
    read, fits, timeout = bytearray(), True, deps.settings.client_timeout
    while fits and (chunk := await read_upload(stream.body, deps.clock, timeout)):
        read += chunk
        deps.held_bytes += len(chunk)
        transaction.held_bytes += len(chunk)
        fits = len(read) <= (request_body.LONGEST if deps.held_bytes <= MOST_BYTES else SHORT)
    stream.body.put_back(body := bytes(read))
    return body if fits else None
