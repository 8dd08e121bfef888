"""A client's connection: requests answered in order, with back-pressure and time limits."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import cast

from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.messages import ProxyError, Request
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.clients import (
    IDLE_SECONDS,
    LINGER_SECONDS,
    TOO_MANY,
    ClientConnection,
    Clients,
    HeldBody,
)
from dhproxy.server.downstream.drops import DropCause
from dhproxy.server.downstream.http1.hit_writer import Http1Writer
from dhproxy.server.downstream.http1.parser import Parser
from dhproxy.server.downstream.http1.stream import Http1Stream
from dhproxy.server.downstream.writer import Writer

HALF_CLOSED_SECONDS = 2.0
"""How long a reply may fall silent before a client that closed its side counts as gone."""
ENDLESS_DRAIN_SECONDS = 0.5
"""How long a drain waits for the client of an endless reply."""
_HTTP2_START = b"PRI "
_USE_HTTPS = (
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nCache-Control: no-store\r\n"
    b"Connection: close\r\n\r\ndhproxy: this port speaks TLS, so write https://\n"
)
_NO_REQUEST = Request(b"", b"", [], {})


class Connection(ClientConnection):
    """Every connection begins as this. With `as_http2`, its first bytes may hand it over."""

    writer: Http1Writer

    def __init__(
        self,
        clients: Clients,
        most: int,
        as_http2: Callable[[Clients, Writer], ClientConnection] | None,
    ) -> None:
        super().__init__(clients)
        self._as_http2 = as_http2
        self._opening: bytes | None = b""
        """What has arrived while the protocol is not yet known."""
        self._most = most
        self._parser = Parser(self._offer, self._on_request, self._update_reading)
        self._queue: deque[Http1Stream | ProxyError] = deque()
        self._current: Http1Stream | None = None
        self._task: asyncio.Task[None] | None = None
        self._unfed = b""
        self._fed = 0
        """Where the parser stopped in `_unfed`."""
        self._reading = True
        self._discarding = False
        """Whether input is thrown away."""
        self._uploading_until = -math.inf
        """Until when an upload that is thrown away counts as still arriving."""
        self._leave_by = math.inf
        self._silent_at = -1
        """The count of writes when it was last found idle, or silent to a half-closed client."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        clients = self._clients
        self.writer = Http1Writer(
            cast(asyncio.Transport, transport), clients.write_batch, clients.drops
        )
        self.writer.last_reply = clients.draining
        clients.admit(self, self._most)
        if self._as_http2 is None:
            self._begin()

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.forget(self)
        self._discarding = self._closing = True
        self._queue.clear()
        self._parser.close()
        if self._task is not None:
            self._task.cancel()

    def data_received(self, data: bytes) -> None:
        if self._discarding:
            if self._parser.body is not None:
                self._uploading_until = self._clients.clock.monotonic() + LINGER_SECONDS
            return
        if self._opening is not None:
            self._choose_protocol(self._opening + data)
            return
        if self._unfed:
            self._unfed += data
        else:
            try:
                fed = self._parser.feed(data, 0)
            except ProxyError as error:
                self._refuse(error)
                return
            if fed == len(data):
                return
            self._unfed, self._fed = data, fed
        self._advance()

    def eof_received(self) -> bool:
        self._begin()
        self.writer.half_closed = True
        self.writer.flush()
        if self._closing:
            return False
        self._advance()
        if self._is_abandoned():
            self._clients.spare[self] = None
        return True

    def resume_writing(self) -> None:
        self.writer.resume()
        if self._current is None:
            self.writer.pinned = None
            # The transport is in the middle of a write, and must not be closed from within it.
            asyncio.get_running_loop().call_soon(self._advance)

    def tls_failed(self, plain: asyncio.Transport | None) -> None:
        if plain is None:
            self.writer.drop(DropCause.TLS_ERROR)
        else:
            self.writer.count_drop(DropCause.TLS_ERROR)
            plain.write(_USE_HTTPS)
            plain.close()

    @property
    def only_sends(self) -> bool:
        if self._current is not None:
            return self._current.begun and not self._queue
        unsent = self.writer.transport.get_write_buffer_size()
        return self._closing or (not self._queue and bool(unsent or self.writer.unacknowledged()))

    def drain(self, now: float) -> None:
        self.writer.last_reply = True
        current, task = self._current, self._task
        if now > self._leave_by:
            self.shut_down()
        elif current and task and current.endless and current.begun and not current.ended:
            self._leave_by = min(self._leave_by, now + ENDLESS_DRAIN_SECONDS)
            if not self.writer.transport.is_closing() and current.end_early():
                task.cancel()

    def shut_down(self) -> None:
        self.writer.flush()
        if self._current or self._queue or self.writer.transport.get_write_buffer_size():
            self.writer.drop(DropCause.SHUTDOWN)
        else:
            self._hang_up()

    def give_way(self) -> bool:
        if self._is_abandoned():
            self.writer.drop(DropCause.HALF_CLOSED)
            return True
        busy = self._current or self._queue or self._parser.head_start or self._closing
        if busy or self._silent_at != self.writer.writes:
            return False
        self._hang_up()
        return True

    def _is_abandoned(self) -> bool:
        """Whether the client has closed its side and only waits, so that it has probably left."""
        writer, current = self.writer, self._current
        if current is None or not writer.half_closed or writer.transport.get_write_buffer_size():
            return False
        return not current.begun or self._silent_at == writer.writes

    def held_bodies(self, now: float) -> Iterator[HeldBody]:
        if (entry := self.writer.pinned) is not None:
            idle = 0 if self._state is None else now - self._since
            yield HeldBody(entry.body, entry, idle, self.writer.drop)

    def check_timeouts(self, now: float, settings: Settings) -> None:
        writer, current = self.writer, self._current
        unsent, in_kernel = writer.transport.get_write_buffer_size(), writer.unacknowledged()
        handshaking = writer.secure and writer.transport.get_extra_info("handshaking")
        if not handshaking and (self._opening or self in self._clients.refused):
            self._begin()
        in_head = bool(self._parser.head_start) and not unsent
        state = (writer.writes, unsent, in_kernel, handshaking, in_head, not current, self._closing)
        idle = self._seconds_in(state, now)
        if unsent:
            if idle > settings.client_timeout:
                writer.drop(DropCause.STALLED)
        elif current is not None:
            if writer.half_closed and not in_kernel and idle > HALF_CLOSED_SECONDS:
                self._silent_at = writer.writes
            if writer.half_closed and current.endless and idle > HALF_CLOSED_SECONDS:
                writer.drop(DropCause.HALF_CLOSED)
            elif self._is_abandoned():
                self._clients.spare[self] = None
        elif in_kernel and idle <= settings.client_timeout:
            pass  # After a close, any byte from the client would make the kernel discard the rest.
        elif self._closing:
            # Many clients read a reply only when they have sent all of their request.
            if now > self._uploading_until or idle > settings.client_timeout or writer.last_reply:
                self._linger(idle)
        elif in_head:
            if idle > settings.client_timeout:
                self._refuse(ProxyError(408, "the request's head took too long to arrive"))
        elif handshaking and idle > settings.client_timeout:
            writer.drop(DropCause.HANDSHAKE_TIMEOUT)
        elif idle > settings.idle_timeout or (writer.last_reply and idle > self._clients.patience):
            self._hang_up()
        elif idle > IDLE_SECONDS and not handshaking:
            self._silent_at, self._clients.spare[self] = writer.writes, None

    def _choose_protocol(self, opening: bytes) -> None:
        """Under TLS, ALPN has decided. Without, a client that knows us begins with the preface."""
        writer, self._opening = self.writer, opening
        if writer.secure:
            is_http2 = writer.transport.get_extra_info("alpn") == "h2"
        elif len(opening) < len(_HTTP2_START) and _HTTP2_START.startswith(opening):
            return
        else:
            is_http2 = opening.startswith(_HTTP2_START)
        if is_http2 and self._as_http2 is not None:
            successor = self._as_http2(self._clients, writer)
            self._clients.replace(self, successor)
            self._parser.close()
            writer.transport.set_protocol(successor)
            successor.data_received(opening)
        else:
            self._begin()

    def _begin(self) -> None:
        """Go on as HTTP/1."""
        opening, self._opening = self._opening, None
        if opening is not None and self in self._clients.refused:
            self._refuse(TOO_MANY)
        elif opening:
            self.data_received(opening)

    def _hang_up(self) -> None:
        self._discarding = self._closing = True
        self.writer.transport.close()

    def _offer(
        self, method: bytes, target: bytes, layout: FieldLayout, values: Sequence[bytes]
    ) -> bool:
        writer = self.writer
        if self._current is not None or self._queue or writer.paused or writer.last_reply:
            return False
        return self._handler.answer_at_once(writer, method, target, layout, values)

    def _on_request(self, request: Request, body: BodyReader | None, keep_alive: bool) -> None:
        stream = Http1Stream(
            self.writer, request, body, keep_alive, self._clients.clock.monotonic()
        )
        if self._current is not None or self._queue or self.writer.paused or self._closing:
            self._queue.append(stream)
            self._update_reading()
        else:
            self._start(stream)

    def _refuse(self, error: ProxyError) -> None:
        self._discarding, self._unfed = True, b""
        if self._parser.body is not None:
            self._parser.body.fail(error)
        else:
            self._queue.append(error)
        self._advance()

    def _start(self, stream: Http1Stream) -> None:
        self._current = stream
        self._task = asyncio.get_running_loop().create_task(self._run(stream))

    async def _run(self, stream: Http1Stream) -> None:
        try:
            await self._handler.answer(stream)
        finally:
            self._current = self._task = None
            if not self.writer.paused:
                self.writer.pinned = None
            if not stream.ended:
                self._closing = True
                if self.writer.transport.is_closing():
                    self.writer.abort()
                else:
                    self.writer.drop(DropCause.BROKEN_REPLY)
            elif not stream.keep_alive:
                self._close()
            elif self._queue or self._unfed or self.writer.half_closed or not self._reading:
                self._advance()

    def _advance(self) -> None:
        """Do all that has become possible: answer what is queued, and parse what is held."""
        while not self._closing:
            free = self._current is None and not self.writer.paused
            if self._queue and free:
                self._take(self._queue.popleft())
            elif self._unfed and not self._is_backed_up():
                self._feed()
            else:
                if self.writer.half_closed and not self._unfed:
                    self._after_last_byte(free)
                break
        self._update_reading()

    def _feed(self) -> None:
        try:
            self._fed = self._parser.feed(self._unfed, self._fed)
        except ProxyError as error:
            self._refuse(error)
        if self._fed >= len(self._unfed):
            self._unfed = b""

    def _take(self, item: Http1Stream | ProxyError) -> None:
        if isinstance(item, ProxyError):
            now = self._clients.clock.monotonic()
            self._handler.refuse(Http1Stream(self.writer, _NO_REQUEST, None, False, now), item)
            self._close()
        else:
            self._start(item)

    def _after_last_byte(self, free: bool) -> None:
        if self._parser.body is not None:
            self._parser.body.fail(ProxyError(400, "the request ended before its body did"))
        if free:
            self._close()

    def _is_backed_up(self) -> bool:
        return bool(self._queue) or (self._parser.body is not None and self._parser.body.full)

    def _update_reading(self) -> None:
        transport = self.writer.transport
        wanted = self._discarding or not (self._unfed or self._is_backed_up())
        if transport.is_closing():
            return
        if self._unfed and not self._is_backed_up():
            asyncio.get_running_loop().call_soon(self._advance)
        if wanted != self._reading and not self.writer.half_closed:
            self._reading = wanted
            (transport.resume_reading if wanted else transport.pause_reading)()

    def _close(self) -> None:
        self._discarding = self._closing = True
        self._queue.clear()
        self._unfed = b""
        self._update_reading()
        self._end_output()
