"""aiohttp's connection to an origin, changed where a proxy needs more of it than a client does.

Everything that depends on aiohttp's insides is here.
"""

import asyncio
import contextlib
import os
import re
from functools import partial

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.http import RawResponseMessage

_LONGEST_LINE = 64 * 1024
_MOST_FIELDS = 256
_BUFFER = 64 * 1024
_IDLE_SECONDS = 4
"""Many servers close after 5. A POST sent just then is lost, since it may not be tried again."""
_BLANK_LINE = re.compile(rb"\n\r?\n")


def is_final(status: int) -> bool:
    return status >= 200 or status == 101


def _end_of_head(data: bytes) -> int:
    """Past the first blank line, which may have begun in the last read. 0 if there is none."""
    if data.startswith((b"\n", b"\r\n")):
        return data.index(b"\n") + 1
    blank = _BLANK_LINE.search(data)
    return blank.end() if blank else 0


class OriginWire(ResponseHandler):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.requests = 0
        self._body: aiohttp.StreamReader | None = None
        """That of the current request's final response."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        # At the socket's end uvloop drops what it has yet to decrypt. So while it holds any such
        # bytes, the socket is not read.
        if limit_backlog := getattr(transport, "set_read_buffer_limits", None):
            limit_backlog(high=1, low=0)

    def expect_response(self, to_head: bool) -> None:
        self.requests += 1
        self._body = None
        self.set_response_params(
            skip_payload=to_head,
            read_until_eof=True,
            auto_decompress=False,
            read_bufsize=_BUFFER,
            max_line_size=_LONGEST_LINE,
            max_field_size=_LONGEST_LINE,
            max_headers=_MOST_FIELDS,
        )

    def write(self, data: bytes) -> None:
        if self.transport is None or self.transport.is_closing():
            raise ConnectionResetError
        self.transport.write(data)

    def resume_reading(self, resume_parser: bool = True) -> None:
        """aiohttp calls this after every read of a body, and would run its parser each time."""
        if self._reading_paused:
            super().resume_reading(resume_parser)

    @property
    def is_reusable(self) -> bool:
        """Whatever it sent while idle must not be taken for the next request's answer."""
        return self.is_connected() and not self.should_close

    async def drain(self) -> None:
        await self._drain_helper()

    def data_received(self, data: bytes) -> None:
        """Heads go in alone, since an error in what follows would take the parsed head with it."""
        while self._body is None and self.requests and (end := _end_of_head(data)):
            super().data_received(data[:end])
            data = data[end:]
            if not data or self.exception():
                return
        if data and self._body is not None and self._body.is_eof() and not self.upgraded:
            self.force_close()  # More than it declared (RFC 9112, 6.3).
        else:
            super().data_received(data)

    def feed_data(
        self, data: tuple[RawResponseMessage, aiohttp.StreamReader], size: int = 0
    ) -> None:
        if self._body is None and is_final(data[0].code):
            self._body = data[1]
        super().feed_data(data, size)

    def set_exception(self, exc: BaseException, *cause: BaseException) -> None:
        """aiohttp would not wake the body's reader."""
        self._cut_body()
        super().set_exception(exc, *cause)

    def connection_lost(self, exc: BaseException | None) -> None:
        # TLS brings the close with the last bytes, which a paused parser has yet to look at.
        while self._reading_paused:
            self.resume_reading()
        if exc is not None:
            self._salvage()
            self._cut_body()  # Where a close ends the body, aiohttp takes a reset for one too.
        super().connection_lost(exc)

    def _salvage(self) -> None:
        """An origin that refuses an upload may close at once. Our write then fails first."""
        transport = self.transport
        if transport is None or transport.get_extra_info("sslcontext"):
            return
        with contextlib.suppress(OSError):
            sock = transport.get_extra_info("socket")
            if sock is not None and (data := os.read(sock.fileno(), _BUFFER)):
                self.data_received(data)

    def _cut_body(self) -> None:
        if self._body is not None and not self._body.is_eof():
            self._body.set_exception(aiohttp.ClientPayloadError())


class Pool(aiohttp.TCPConnector):
    def __init__(self, keep_alive: bool) -> None:
        if keep_alive:
            super().__init__(limit=0, keepalive_timeout=_IDLE_SECONDS)
        else:
            super().__init__(limit=0, force_close=True)
        self._factory = partial(OriginWire, self._loop)  # type: ignore[assignment]
