"""One request to an origin and its response, on a connection from aiohttp's pool.

aiohttp's ClientSession would respell the request: it merges fields, adds its own, and cannot send
bytes that are not UTF-8. So the head is written as we made it, and aiohttp reads the response.
"""

import asyncio
import math
import time
from collections.abc import Callable

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError

from dhproxy.http.fields import Fields
from dhproxy.http.messages import Refusal
from dhproxy.server.inflow import Inflow
from dhproxy.server.origin_wire import OriginWire, is_final
from dhproxy.server.settings import Settings

_MOST_INTERIM = 16
_ERRORS = (aiohttp.ClientError, aiohttp.EofStream, HttpProcessingError, OSError)


class UnansweredError(Refusal):
    """The connection closed before a response began."""


class Call:
    status: int
    reason: bytes
    fields: Fields
    length: int | None
    """As the origin declared it."""

    def __init__(
        self,
        connection: Connection,
        settings: Settings,
        release: Callable[[Connection], None],
        on_close: Callable[["Call"], None],
    ) -> None:
        """`release` gets the connection if it is left fit for another request."""
        wire = connection.protocol
        assert isinstance(wire, OriginWire)
        self.patience = settings.between_bytes_timeout
        """The longest silence that is allowed in the response's body."""
        self.holds_turn = True
        self._connection = connection
        self._protocol = wire
        self._release = release
        self._settings = settings
        self._on_close = on_close
        self._payload: aiohttp.StreamReader | None = None
        self._deadline = math.inf
        self._failure: Refusal | None = None
        self._upload: asyncio.Task[None] | None = None
        self._tunnel: Inflow | None = None

    async def ask(self, head: bytes, body: Inflow | None, chunked: bool) -> None:
        """Returns when the final response's head is in. The upload goes on meanwhile."""
        self._protocol.expect_response(head.startswith(b"HEAD "))
        try:
            self._protocol.write(head)
            if body is None:
                self._deadline = time.monotonic() + self._settings.first_byte_timeout
            else:
                self._upload = asyncio.create_task(self._send(body, chunked))
            for _ in range(_MOST_INTERIM):
                message, payload = await self._protocol.read()
                if is_final(message.code):
                    break
            else:
                raise HttpProcessingError
        except HttpProcessingError:
            raise self._failure or Refusal(502, "the origin's answer is not valid HTTP") from None
        except _ERRORS:
            raise self._failure or UnansweredError(502, "the origin hung up") from None
        if message.code == 101 and not (message.upgrade and b"\r\nUpgrade: " in head):
            raise Refusal(502, "the origin switched to a protocol that was not asked for")
        self._deadline = math.inf
        self._payload = payload
        declared = message.headers.get("Content-Length")
        self.length = None if declared is None else int(declared.strip().lstrip("0") or 0)
        self.status = message.code
        self.reason = message.reason.encode("utf-8", "surrogateescape")
        self.fields = list(message.raw_headers)

    @property
    def has_more_now(self) -> bool:
        """Whether all the rest of the body is in, so that reading it will not wait."""
        return self._payload is not None and self._payload.is_eof()

    async def read(self) -> bytes:
        """The next piece of the body. Empty at its proper end."""
        assert self._payload is not None
        self._deadline = time.monotonic() + self.patience
        try:
            return await (self._tunnel.read() if self._tunnel else self._payload.readany())
        except _ERRORS:
            raise self._failure or Refusal(502, "the origin's answer was cut short") from None
        finally:
            self._deadline = math.inf

    def tunnel(self, from_client: Inflow) -> None:
        """After a 101, pass bytes both ways. `read` gives the origin's."""
        self._tunnel = Inflow(self._regulate)
        self._protocol.set_parser(_Unparsed(self._tunnel), None)
        if transport := self._protocol.transport:
            transport.set_write_buffer_limits(0)  # Whatever is buffered at the close is lost.
        self._upload = asyncio.create_task(self._relay(from_client))

    def inspect(self, now: float) -> None:
        """Call it now and then. A timer for each read would cost more than the read."""
        if now > self._deadline:
            stage = "answer" if self._payload is None else "go on"
            self._fail(Refusal(504, f"the origin did not {stage} in time"))

    def close(self) -> None:
        uploaded = self._upload is None or self._upload.done()
        if self._upload is not None:
            self._upload.cancel()
        if uploaded and self._failure is None and self._payload and self._payload.at_eof():
            if self._protocol.should_close:
                self._connection.close()
            else:
                self._release(self._connection)
        else:
            self._protocol.abort()
            self._connection.close()
        self._on_close(self)

    async def _send(self, body: Inflow, chunked: bool) -> None:
        try:
            while chunk := await self._from_client(body):
                await self._pass_on(b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk)
            if chunked:
                self._protocol.write(b"0\r\n\r\n")
        except Refusal as refusal:
            self._fail(refusal)
        except _ERRORS:
            self._protocol.force_close()  # It may have answered before it stopped reading.
        if self._payload is None:
            self._deadline = time.monotonic() + self._settings.first_byte_timeout

    async def _from_client(self, body: Inflow) -> bytes:
        try:
            async with asyncio.timeout(self._settings.client_timeout):
                return await body.read()
        except TimeoutError:
            raise Refusal(408, "the request's body took too long to arrive") from None

    async def _relay(self, from_client: Inflow) -> None:
        assert self._tunnel is not None
        try:
            while chunk := await from_client.read():
                await self._pass_on(chunk)
        except (Refusal, *_ERRORS):
            self._tunnel.end()

    async def _pass_on(self, data: bytes) -> None:
        """An origin that is still being spoken to is not late, whatever it has begun to say."""
        self._protocol.write(data)
        if self._protocol.writing_paused:
            try:
                async with asyncio.timeout(self.patience):
                    await self._protocol.drain()
            except TimeoutError:
                raise Refusal(504, "the origin stopped reading the request") from None
        if self._deadline < math.inf:
            self._deadline = time.monotonic() + self.patience

    def _regulate(self) -> None:
        assert self._tunnel is not None
        if self._tunnel.full:
            self._protocol.pause_reading()
        else:
            self._protocol.resume_reading()

    def _fail(self, failure: Refusal) -> None:
        self._failure = self._failure or failure
        if self._tunnel is not None:
            self._tunnel.fail(failure)
        else:
            self._protocol.set_exception(aiohttp.ClientError())


class _Unparsed:
    """What aiohttp takes for a WebSocket's parser."""

    def __init__(self, inflow: Inflow) -> None:
        self._inflow = inflow

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        self._inflow.feed(data)
        return False, b""

    def feed_eof(self) -> None:
        self._inflow.end()
