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
from dhproxy.server.settings import Settings

_LONGEST_LINE = 64 * 1024
_MOST_FIELDS = 256
_MOST_INTERIM = 16
_ERRORS = (aiohttp.ClientError, aiohttp.EofStream, HttpProcessingError, OSError)


class UnansweredError(Refusal):
    """The connection closed before a response began."""


class Call:
    status: int
    reason: bytes
    fields: Fields

    def __init__(
        self, connection: Connection, settings: Settings, on_close: Callable[["Call"], None]
    ) -> None:
        assert connection.protocol is not None
        self.patience = settings.between_bytes_timeout
        """The longest silence that is allowed in the response's body."""
        self.holds_turn = True
        self._connection = connection
        self._protocol = connection.protocol
        self._settings = settings
        self._on_close = on_close
        self._payload: aiohttp.StreamReader | None = None
        self._until_close = False
        self._deadline = math.inf
        self._failure: Refusal | None = None
        self._upload: asyncio.Task[None] | None = None
        self._tunnel: Inflow | None = None

    async def ask(self, head: bytes, body: Inflow | None, chunked: bool) -> None:
        """Returns when the final response's head is in. The upload goes on meanwhile."""
        self._protocol.set_response_params(
            skip_payload=head.startswith(b"HEAD "),
            read_until_eof=True,
            auto_decompress=False,
            read_bufsize=2**17,
            max_line_size=_LONGEST_LINE,
            max_field_size=_LONGEST_LINE,
            max_headers=_MOST_FIELDS,
        )
        try:
            self._write(head)
            if body is None:
                self._deadline = time.monotonic() + self._settings.first_byte_timeout
            else:
                self._upload = asyncio.create_task(self._send(body, chunked))
            for _ in range(_MOST_INTERIM):
                message, payload = await self._protocol.read()
                if message.code >= 200 or message.code == 101:
                    break
            else:
                raise HttpProcessingError
        except HttpProcessingError:
            raise self._failure or Refusal(502, "the origin's answer is not valid HTTP") from None
        except _ERRORS:
            raise self._failure or UnansweredError(502, "the origin hung up") from None
        self._deadline = math.inf
        self._payload = payload
        self._until_close = not message.chunked and "Content-Length" not in message.headers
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
            chunk = await (self._tunnel.read() if self._tunnel else self._payload.readany())
            # Where a close ends the body, aiohttp takes a reset for one too.
            if not chunk and self._until_close and isinstance(self._protocol.exception(), OSError):
                raise ConnectionResetError
        except _ERRORS:
            raise self._failure or Refusal(502, "the origin's answer was cut short") from None
        finally:
            self._deadline = math.inf
        return chunk

    def tunnel(self, from_client: Inflow) -> None:
        """After a 101, pass bytes both ways. `read` gives the origin's."""
        self._until_close = False
        self._tunnel = Inflow(self._regulate)
        self._protocol.set_parser(_Unparsed(self._tunnel), None)
        self._upload = asyncio.create_task(self._relay(from_client))

    def inspect(self, now: float) -> None:
        """Call it now and then. A timer for each read would cost more than the read."""
        if now > self._deadline:
            stage = "answer" if self._payload is None else "go on"
            self._fail(Refusal(504, f"the origin did not {stage} in time"))
        elif isinstance(self._protocol.exception(), HttpProcessingError):
            # aiohttp does not wake the body's reader for a syntax error within the body.
            self._fail(Refusal(502, "the origin's answer is not valid HTTP"))

    def close(self) -> None:
        uploaded = self._upload is None or self._upload.done()
        if self._upload is not None:
            self._upload.cancel()
        if uploaded and self._failure is None and self._payload and self._payload.at_eof():
            self._connection.release()
        else:
            self._protocol.abort()
            self._connection.close()
        self._on_close(self)

    async def _send(self, body: Inflow, chunked: bool) -> None:
        try:
            while chunk := await self._from_client(body):
                self._write(b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk)
                await self._drain(self._settings.between_bytes_timeout)
            if chunked:
                self._write(b"0\r\n\r\n")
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
                self._write(chunk)
                await self._drain(self.patience)
                if self._deadline < math.inf:
                    self._deadline = time.monotonic() + self.patience
        except (Refusal, *_ERRORS):
            self._tunnel.end()

    def _write(self, data: bytes) -> None:
        transport = self._protocol.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        transport.write(data)

    async def _drain(self, timeout: float) -> None:
        if self._protocol.writing_paused:
            try:
                async with asyncio.timeout(timeout):
                    await self._protocol._drain_helper()
            except TimeoutError:
                raise Refusal(504, "the origin stopped reading the request") from None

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
        elif self._payload is None:
            self._protocol.set_exception(aiohttp.ClientError())
        elif not self._payload.is_eof():
            self._payload.set_exception(aiohttp.ClientError())


class _Unparsed:
    """What aiohttp takes for a WebSocket's parser."""

    def __init__(self, inflow: Inflow) -> None:
        self._inflow = inflow

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        self._inflow.feed(data)
        return False, b""

    def feed_eof(self) -> None:
        self._inflow.end()
