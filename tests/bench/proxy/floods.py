"""Traffic that tries to make a proxy grow, and the origin that it needs.

A flood takes the proxy's port, the origin and a count. It returns the statuses that it got.
"""

import asyncio
from collections import Counter
from contextlib import closing, suppress
from functools import cache
from itertools import cycle
from random import Random

from h2.events import ResponseReceived, StreamReset

from dhproxy.server.downstream.http2.session import MAX_STREAMS, STREAM_WINDOW
from tests.server.http2_client import Http2Connection
from tests.server.messages import CHUNKED, request

LANES = 8
"""The connections of a flood that sends its requests in turn."""
FILL_BYTES = 250_000
_LONGEST_HEAD = 2**20
_QUIET_SECONDS = 2
_OK = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\n"
_TINY_BODY = b"Content-Length: 1\r\n\r\nx"


class Origin:
    """The first segment of the target chooses the response."""

    def __init__(self):
        self.port = 0
        self.requests = 0
        self.finish_fills = asyncio.Event()

    async def serve(self, reader, writer):
        with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
            while True:
                target = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2)[1]
                _, kind, number, *_ = target.split(b"/")
                self.requests += 1
                await self._respond(writer, kind, int(number))

    async def _respond(self, writer, kind, number):
        if kind == b"upload":
            await self.finish_fills.wait()
            raise ConnectionError
        writer.write(_OK)
        if kind == b"fill":
            writer.write(b"Content-Length: %d\r\n\r\n%b" % (FILL_BYTES, bytes(FILL_BYTES - 1)))
            await self.finish_fills.wait()
            writer.write(b"x")
            return
        if kind == b"text":
            writer.write(b"Content-Type: text/plain\r\n")
            writer.writelines([b"Content-Length: %d\r\n\r\n" % len(_text()), _text()])
            await writer.drain()
            return
        if kind == b"groups":
            groups = b", ".join(b'"page-%d-group-%d"' % (number, n) for n in range(100))
            writer.write(b"Cache-Groups: %b\r\n" % groups)
        elif kind == b"varied":
            writer.write(b"Vary: X-Variant\r\n")
        elif kind == b"head":
            for field in range(number // 60_000):
                writer.write(b"X-%d: %b\r\n" % (field, b"x" * 60_000))
                await writer.drain()
        writer.write(_TINY_BODY)


@cache
def _text():
    """7 MiB of short words, for which a compressor's tables are at their largest."""
    random = Random(1)
    words = [random.randbytes(3).hex().encode() for _ in range(5000)]
    return b" ".join(random.choices(words, k=2**20))


def _request(target, fields=""):
    return f"GET {target} HTTP/1.1\r\nHost: bench\r\n{fields}\r\n".encode()


def _connect(port):
    return asyncio.open_connection("127.0.0.1", port, limit=_LONGEST_HEAD)


async def _status(reader):
    """Reads one whole response, and keeps none of it."""
    head = (await reader.readuntil(b"\r\n\r\n")).lower()
    left = int(head.partition(b"\r\ncontent-length:")[2].partition(b"\r")[0] or 0)
    while left:
        if not (piece := await reader.read(left)):
            raise ConnectionError("a body was cut short")
        left -= len(piece)
    return int(head[9:12])


async def _in_turn(port, requests):
    statuses = Counter()

    async def lane():
        reader, writer = await _connect(port)
        with closing(writer):
            for asked in requests:
                writer.write(asked)
                status = await _status(reader)
                statuses[status] += 1

    await asyncio.gather(*(lane() for _ in range(LANES)))
    return statuses


async def long_urls(port, _, count):
    return await _in_turn(port, (_request(f"/tiny/{n}/{'x' * 30_000}") for n in range(count)))


async def tiny_entries(port, _, count):
    return await _in_turn(port, (_request(f"/tiny/{n}") for n in range(count)))


async def linked_pages(port, _, count):
    """As long as --fetch-ahead remembers, each requested after four others."""

    def path(number):
        return f"/varied/{number}/{'x' * 700}"

    def request(page, back):
        referer = f"Referer: http://bench{path(page - 1 - back)}\r\n"
        return _request(path(page), f"X-Variant: {page:0200}\r\n{referer}")

    return await _in_turn(port, (request(*divmod(n, 4)) for n in range(count)))


async def groups(port, _, count):
    return await _in_turn(port, (_request(f"/groups/{n}") for n in range(count)))


async def variants(port, _, count):
    return await _in_turn(
        port, (_request("/varied/0", f"X-Variant: {n}\r\n") for n in range(count))
    )


async def fills(port, origin, count):
    """Each lacks its last byte until all have begun, or the proxy has stopped beginning more."""

    async def finish(reader, writer):
        with closing(writer):
            return await _status(reader)

    clients = []
    for number in range(count):
        reader, writer = await _connect(port)
        writer.write(_request(f"/fill/{number}"))
        clients.append(asyncio.create_task(finish(reader, writer)))
    begun = -1
    while begun < origin.requests:
        begun = origin.requests
        await asyncio.sleep(_QUIET_SECONDS)
    origin.finish_fills.set()
    return Counter(await asyncio.gather(*clients))


async def unfinished_heads(port, _, count):
    """Status 0 is a connection that got no answer."""
    head = _request("/tiny/0", "ab:cd\r\n" * 8000)[:-2]
    statuses, connections = Counter(), []
    for _ in range(count):
        reader, writer = await _connect(port)
        writer.write(head)
        connections.append((asyncio.create_task(_status(reader)), writer))
    waiting, answered = {reply for reply, _ in connections}, True
    while waiting and answered:
        answered, waiting = await asyncio.wait(waiting, timeout=5 * _QUIET_SECONDS)
    for reply, writer in connections:
        statuses[reply.result() if reply.done() and not reply.exception() else 0] += 1
        reply.cancel()
        writer.close()
    return statuses


async def response_head(port, _, size):
    reader, writer = await _connect(port)
    with closing(writer):
        writer.write(_request(f"/head/{size}"))
        return Counter([int((await reader.readexactly(12))[9:])])


async def long_texts(port, origin, count):
    asked = (_request(f"/text/{n // 2}", "Accept-Encoding: br\r\n") for n in range(count))
    return await _in_turn(port, asked)


async def _on_every_stream(port, count, ask):
    """`count` HTTP/2 connections."""
    connections = []
    for _ in range(count):
        connections.append(connection := await Http2Connection.connect(port))
        for _ in range(MAX_STREAMS):
            ask(connection)
            await asyncio.sleep(0)
    statuses = {client: 0 for connection in connections for client in connection.clients}
    news = True
    while news:
        await asyncio.sleep(5 * _QUIET_SECONDS)
        news = {client: status for client in statuses if (status := _status_so_far(client))}
        statuses |= news
    for connection in connections:
        connection.reset()
    return Counter(statuses.values())


def _status_so_far(client):
    """0 for a stream that is open and has no answer, and 499 for one that the proxy ended."""
    status = 0
    while not client.events.empty():
        event = client.events.get_nowait()
        if event is None or isinstance(event, StreamReset):
            return 499
        if isinstance(event, ResponseReceived):
            status = int(event.headers[0][1])
    return status


async def http2_uploads(port, origin, count):
    """Heads that nearly fill a connection's room for them, and bodies that fill its window."""
    cookies, body = [f"Cookie: a={'a' * 2900}"] * 5, bytes(STREAM_WINDOW)
    asked = request("/upload/0", CHUNKED, *cookies, method="PUT", body=body)
    try:
        return await _on_every_stream(port, count, lambda connection: connection.ask(asked))
    finally:
        origin.finish_fills.set()


async def http2_downloads(port, _, count):
    """Each stream asks for its own part of a long body, and never opens its window."""
    await _in_turn(port, iter([_request("/text/0")]))
    starts = cycle(range(0, 6 * 2**20, 2**18))

    def ask(connection):
        connection.ask(_request("/text/0", f"Range: bytes={next(starts)}-\r\n"))

    return await _on_every_stream(port, count, ask)
