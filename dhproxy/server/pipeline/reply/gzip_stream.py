"""`--compress` for a response that is not stored: gzip for one client, as the body passes."""

from collections.abc import Awaitable, Callable

from dhproxy.cache.entry import Body
from dhproxy.http import compression
from dhproxy.http.codecs import PIECE, GzipEncoder
from dhproxy.http.messages import Response
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.reply import send


async def send_in_gzip(
    deps: Dependencies,
    transaction: Transaction,
    response: Response,
    read: Callable[[int], Awaitable[Body]],
    age: bytes | None,
    status: bytes,
) -> None:
    """`read` gives the next piece of the body, which begins at that offset."""
    stream, encoder, offset = transaction.stream, GzipEncoder(), 0
    send.send_head(transaction, compression.recoded(response, b"gzip"), None, age, status)
    while chunk := memoryview(await read(offset)):
        offset += len(chunk)
        for start in range(0, len(chunk), PIECE):
            await stream.send_body(await deps.recoder.encode(encoder, chunk[start : start + PIECE]))
    await stream.send_body(encoder.finish())
    stream.trailers = compression.valid_in_any_coding(stream.trailers)
    stream.end()
