"""A connection to an origin, which reads one response at a time.

A response is incomplete until it is shown to be whole: by its length, its last chunk, or a close
that is known to be deliberate.
"""

import asyncio
import contextlib
import errno
import os
import socket
import ssl
from collections.abc import Callable
from typing import cast

from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError, has_body
from dhproxy.server.upstream.http1.framing import (
    MAX_HEAD_BYTES,
    Decoder,
    Framing,
    decoder_for,
    framing_of,
)
from dhproxy.server.upstream.http1.head import BLANK_LINE, NOT_HTTP, OriginHead, parse

_MOST_INTERIM_BYTES = 256 * 1024
_BUFFER = 64 * 1024


class UnansweredError(ProxyError):
    """The connection closed before a response began."""


class OriginProtocol(asyncio.Protocol):
    """`expect_response`, `wait` until `head` is there, then `take_body` until `complete`."""

    def __init__(self) -> None:
        self.transport: asyncio.Transport | None = None
        """None once it is closed."""
        self.head: OriginHead | None = None
        """That of the final response."""
        self.length: int | None = None
        self.decoder: Decoder | None = None
        """None until the final head is in."""
        self.complete = True
        """Whether the current response has been shown to be whole."""
        self.expires = self.idle_since = 0.0
        self._loop = asyncio.get_running_loop()
        self._tls: ssl.SSLObject | None = None
        self._keep_alive = True
        self._to_head = False
        self._interim = 0
        self._on_interim: Callable[[int, bytes, Fields], None] | None = None
        self._ends_at_close = False
        self._unread = b""
        """An unfinished head, and later the decoded body that has not been taken."""
        self._throttled = False
        self._failure: ProxyError | None = None
        self._reader: asyncio.Future[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()

    def expect_response(
        self, to_head: bool, on_interim: Callable[[int, bytes, Fields], None] | None
    ) -> None:
        self.complete = self._ends_at_close = False
        self.head = self.decoder = None
        self._to_head, self._interim, self._on_interim = to_head, 0, on_interim

    def wait(self) -> asyncio.Future[None]:
        """For more of the response. Raises a ProxyError if none can come."""
        if failure := self._failure:
            # A copy, since its traceback would make a reference cycle with this connection.
            raise type(failure)(failure.status, str(failure))
        self._reader = self._loop.create_future()
        return self._reader

    def take_body(self) -> bytes:
        """All that has come since the last call."""
        data, self._unread = self._unread, b""
        if self._throttled and self.transport is not None and not self.transport.is_closing():
            self._throttled = False
            self.transport.resume_reading()
        return data

    def write(self, data: bytes) -> None:
        if self.transport is None or self.transport.is_closing():
            raise ConnectionResetError
        self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """After the tasks that are ready. Their requests then leave in a run, which keeps the
        kernel's code in the processor's cache, and wakes the origin once.
        """
        self._loop.call_soon(self._write_if_open, data)

    @property
    def must_drain(self) -> bool:
        return not self._writable.is_set()

    async def drain(self) -> None:
        await self._writable.wait()

    def finish(self) -> None:
        """End the body here, as a whole one."""
        self.complete = self._failure is None
        self.force_close()
        self._wake()

    def fail(self, failure: ProxyError) -> None:
        """The reader gets `failure` after the bytes that have arrived, unless they are whole."""
        if not self.complete:
            self._failure = self._failure or failure
        self.force_close()
        self._wake()

    def force_close(self) -> None:
        self._keep_alive = False

    def close(self) -> None:
        self.force_close()
        if self.transport is not None and not self.transport.is_closing():
            self.transport.close()

    def abort(self) -> None:
        self.force_close()
        transport, self.transport = self.transport, None
        if transport is not None:
            transport.abort()

    @property
    def is_drained(self) -> bool:
        return self.complete and not self._unread

    @property
    def is_reusable(self) -> bool:
        """Ask only between responses."""
        return self._keep_alive and self.transport is not None and not self.transport.is_closing()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._tls = transport.get_extra_info("ssl_object")
        # While reading is paused, TLS would otherwise collect another 256 KiB.
        if limit_backlog := getattr(transport, "set_read_buffer_limits", None):
            limit_backlog(high=1, low=0)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        if self.complete or self._failure:
            self.force_close()  # It must not be taken for the next request's answer.
            return
        try:
            if self.decoder is None:
                data = self._take_heads(data)
            if self.decoder is not None:
                self._take_body(self.decoder, data)
        except ProxyError as error:
            self.fail(error.with_traceback(None))
            self.abort()

    def eof_received(self) -> None:
        if self._ends_at_close and self._tls is None and not self._was_reset():
            self.finish()

    def connection_lost(self, exc: BaseException | None) -> None:
        if not self.complete and self.transport is not None:
            if self._tls is not None:
                self._read_rest_of_tls(self._tls)
            elif exc is not None:
                self._read_rest_of_socket(self.transport)
        if self.decoder is None:
            self.fail(UnansweredError(502, "the origin hung up"))
        else:
            self.fail(ProxyError(502, "the origin's answer was cut short"))
        self._tls = self.transport = None
        self._writable.set()

    def _write_if_open(self, data: bytes) -> None:
        if self.transport is not None and not self.transport.is_closing():
            self.transport.write(data)

    def _take_heads(self, data: bytes) -> bytes:
        """Returns what follows the final head."""
        searched = 0
        if self._unread:
            searched = max(0, len(self._unread) - 2)
            data, self._unread = self._unread + data, b""
        while self.decoder is None:
            data = data.lstrip(b"\r\n")
            if not b"HTTP/".startswith(data[:5]):
                raise ProxyError(502, NOT_HTTP)
            blank = BLANK_LINE.search(data, searched, MAX_HEAD_BYTES)
            if blank is None:
                if len(data) >= MAX_HEAD_BYTES:
                    raise ProxyError(
                        502, f"the origin's head is longer than {MAX_HEAD_BYTES} bytes"
                    )
                self._unread = data
                return b""
            end = blank.end()
            self._take_head(parse(data[:end]), end)
            data, searched = data[end:], 0
        return data

    def _take_head(self, head: OriginHead, size: int) -> None:
        status = head.status
        if status < 200 and status != 101:
            self._interim += size
            if self._interim > _MOST_INTERIM_BYTES:
                raise ProxyError(502, "the origin sent too many interim responses")
            if self._on_interim is not None:
                self._on_interim(status, head.reason, head.fields)
            return
        framing = framing_of(head.index, head.version)
        self.length = length = framing if isinstance(framing, int) else None
        # A body that a 204 announces might yet come, in place of the next response.
        if not head.keeps_alive or (status == 204 and (length or framing is Framing.CHUNKED)):
            self.force_close()
        if status == 101:
            framing = Framing.UNTIL_CLOSE
        elif self._to_head or not has_body(status):
            framing = 0
        self._ends_at_close = framing is Framing.UNTIL_CLOSE
        self.decoder = decoder_for(framing)
        self.head, self._on_interim = head, None

    def _take_body(self, decoder: Decoder, data: bytes) -> None:
        self._unread += decoder.decode(data)
        if decoder.invalid:
            raise ProxyError(502, "the origin's chunks are malformed, or its trailers too long")
        self.complete = decoder.complete
        if decoder.excess:
            self.force_close()
        full = len(self._unread) > _BUFFER and not (self.complete or self._throttled)
        if full and self.transport is not None and not self.transport.is_closing():
            self._throttled = True
            self.transport.pause_reading()
        self._wake()

    def _was_reset(self) -> bool:
        """libuv can report a reset that comes with the last bytes as a plain end."""
        sock = self.transport.get_extra_info("socket") if self.transport else None
        return not sock or sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ECONNRESET

    def _read_rest_of_tls(self, tls: ssl.SSLObject) -> None:
        """Only close_notify ends a body that has no framing (RFC 9112, 9.8).

        asyncio calls `eof_received` without one too, and both loops can leave bytes undecrypted.
        """
        try:
            while data := tls.read(_BUFFER):
                self.data_received(data)
        except ssl.SSLZeroReturnError:
            pass
        except ssl.SSLError:
            return
        if self._ends_at_close:
            self.finish()

    def _read_rest_of_socket(self, transport: asyncio.Transport) -> None:
        """An origin that refuses an upload may close at once. Our write then fails first."""
        with contextlib.suppress(OSError):
            sock = transport.get_extra_info("socket")
            if sock is not None and (data := os.read(sock.fileno(), _BUFFER)):
                self.data_received(data)

    def _wake(self) -> None:
        if self._reader is not None and not self._reader.done():
            self._reader.set_result(None)
