"""A client's HTTP/2 connection: a task for each stream that needs one, limits, and the drain."""

import asyncio
import math
from collections.abc import Iterator, Sequence

from dhproxy.http.field_layout import LAYOUTS
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.clients import (
    IDLE_SECONDS,
    STALLED_SECONDS,
    TOO_MANY,
    ClientConnection,
    Clients,
    HeldBody,
)
from dhproxy.server.downstream.drops import DropCause
from dhproxy.server.downstream.http2 import heads
from dhproxy.server.downstream.http2.sender import Sender
from dhproxy.server.downstream.http2.session import ErrorCode, Session
from dhproxy.server.downstream.http2.stream import Http2Stream
from dhproxy.server.downstream.writer import Writer

MAX_HEAD_BYTES = 2 * 2**20
"""What the heads of all open requests may take. Another is refused, and may be sent again."""
_MOST_UNSENT = 320 * 1024
"""Replies stop well before this. Past it the client is not heard, since frames bring answers."""
_UNPROVEN_SECONDS = 2.0
"""In place of STALLED_SECONDS for unstored bodies, until a client is seen to read what waits."""
_SHUTDOWN_NOTICE_SECONDS = 0.5
"""How long a drain waits for requests that were on their way."""


class Connection(ClientConnection):
    def __init__(self, clients: Clients, writer: Writer) -> None:
        super().__init__(clients)
        self.writer = writer
        self._session = Session()
        self._sender = Sender(writer, self._session, self._flush)
        self._streams: dict[int, Http2Stream] = {}
        self._uploads: set[Http2Stream] = set()
        self._head_bytes = 0
        self._unfed = b""
        self._reading = True
        self._opened = self._checked = clients.clock.monotonic()
        self._go_away_by: float | None = None
        self._taken: tuple[int, float] | None = None
        """While replies wait: how many of their bytes the client has taken, and since when."""
        self._patience = _UNPROVEN_SECONDS
        self._idle_after = -1
        """The last request when it was last found idle."""
        self._sender.write()

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.forget(self)
        self._close_streams()
        self._sender.flush = None  # It refers back to us.

    def data_received(self, data: bytes) -> None:
        if self._closing:
            return
        session, data, start = self._session, self._unfed + data, 0
        while start < len(data) and not self._closing:
            if self.writer.paused and self._stops_reading():
                break
            before, start = start, session.receive(data, start)
            session.report(self)
            self._flush()
            if start == before:
                break
        self._unfed = b"" if self._closing else data[start:]

    def eof_received(self) -> bool:
        """A client that can open no window is taken to be gone."""
        self._close_streams()
        self.writer.flush()
        return False

    def resume_writing(self) -> None:
        self.writer.paused = False
        # The transport is in the middle of a write, and must not be closed from within it.
        asyncio.get_running_loop().call_soon(self._resume)

    def on_request(
        self, stream_id: int, fields: Sequence[tuple[bytes, bytes]], ended: bool
    ) -> None:
        refused = self in self._clients.refused
        if ended and not refused:
            names, values = zip(*fields)  # noqa: B905 - a keyword would add to each hit's cost
            layout = LAYOUTS[b"\n".join(names)]
            if layout is not None and (method := values[layout.method]) in (b"GET", b"HEAD"):
                self._sender.offered = stream_id
                target = values[layout.path]
                if self._handler.answer_at_once(self._sender, method, target, layout, values):
                    return
        request, now = heads.request_of(fields, ended), self._clients.clock.monotonic()
        stream = Http2Stream(self._sender, stream_id, request, ended, now)
        if self._head_bytes + stream.head_bytes > MAX_HEAD_BYTES:
            self.writer.count_drop(DropCause.EXCESS)
            self._session.reset(stream_id, ErrorCode.REFUSED_STREAM)
            return
        self._streams[stream_id] = stream
        self._head_bytes += stream.head_bytes
        if not ended:
            self._uploads.add(stream)
        if refused:
            self._handler.refuse(stream, TOO_MANY)
            self._go_away()
            return
        try:
            heads.accept(request)
        except ProxyError as error:
            self._handler.refuse(stream, error)
        else:
            stream.task = asyncio.get_running_loop().create_task(self._run(stream))

    def on_data(self, stream_id: int, data: bytes, ended: bool) -> None:
        stream = self._streams.get(stream_id)
        if stream is None or stream.body is None or stream.closed:
            self._session.acknowledge(stream_id, len(data))
            return
        stream.body.feed(data)
        if ended:
            stream.end_upload()
            self._uploads.discard(stream)

    def on_close(self, stream_id: int) -> None:
        if stream_id in self._streams:
            stream = self._streams.pop(stream_id)
            self._head_bytes -= stream.head_bytes
            self._uploads.discard(stream)
            stream.close()

    @property
    def only_sends(self) -> bool:
        told = self._closing or self._go_away_by == math.inf
        return told and all(stream.begun for stream in self._streams.values())

    def drain(self, now: float) -> None:
        # A client that has only just connected is let send its first request.
        just_opened = not self._session.last_request and now < self._opened + self._clients.patience
        if self._closing or just_opened:
            return
        if self._go_away_by is None:
            self._go_away_by = now + _SHUTDOWN_NOTICE_SECONDS
            self._session.announce_shutdown()
        elif now > self._go_away_by or self._session.ping_answered:
            self._go_away()
        for stream in self._streams.values():
            if stream.endless and stream.begun and stream.task and not stream.ended:
                stream.end()
                stream.task.cancel()
        self._flush()

    def shut_down(self) -> None:
        self._go_away()
        self._flush()
        self.writer.flush()
        if self._streams or self.writer.transport.get_write_buffer_size():
            self.writer.drop(DropCause.SHUTDOWN)
        else:
            self.writer.transport.close()

    def check_timeouts(self, now: float, settings: Settings) -> None:
        writer, session = self.writer, self._session
        session.let_pass(now - self._checked)
        self._checked = now
        if self._uploads:
            self._flush()
        unsent, in_kernel = writer.transport.get_write_buffer_size(), writer.unacknowledged()
        delivered = self._sender.written - unsent - in_kernel
        # Only replies count as progress: a ping keeps no idle connection open.
        progress = min(delivered, self._sender.replied), session.last_request
        owed = delivered < self._sender.replied
        state = (progress, owed, not unsent, not self._streams, self._closing)
        idle = self._seconds_in(state, now)
        self._note_reading(progress[0], now)
        if (unsent or (owed and self._streams)) and idle > settings.client_timeout:
            writer.drop(DropCause.STALLED)
        elif self._streams:
            for stream in list(self._streams.values()):
                if stream.stalled_for(now, delivered) > settings.client_timeout:
                    stream.drop(DropCause.STALLED)
        elif unsent or (owed and idle <= settings.client_timeout):
            pass  # After a close, any byte from the client would make the kernel discard the rest.
        elif self._closing:
            self._linger(idle)
        elif idle > (settings.client_timeout if self._unfed else settings.idle_timeout):
            self._go_away()
            self._flush()
            self._close()
        elif idle > IDLE_SECONDS:
            self._idle_after, self._clients.spare[self] = session.last_request, None

    def give_way(self) -> bool:
        if self._idle_after != self._session.last_request or self._closing:
            return False
        self.shut_down()
        return True

    def held_bodies(self, now: float) -> Iterator[HeldBody]:
        blocked = now - self._taken[1] if self._taken else 0
        # A client that has never allowed a byte of body is not reading slowly.
        patience = self._patience if self._sender.body_turns else _UNPROVEN_SECONDS / 8
        for stream in self._streams.values():
            idle = max(stream.idle_for(now), blocked if stream.has_output else 0)
            if (entry := stream.pinned) is not None:
                yield HeldBody(entry.body, entry, idle, stream.drop)
            if stream.ended and stream.holds_a_copy:
                # Its handler and its origin's connection are gone, so nothing else counts it.
                yield HeldBody(stream.unsent, None, idle, stream.drop, patience)

    def _note_reading(self, taken: int, now: float) -> None:
        if not self._sender.waiting:
            self._taken = None
        elif self._taken is None:
            self._taken = taken, now
        elif taken > self._taken[0]:
            self._taken, self._patience = (taken, now), STALLED_SECONDS

    async def _run(self, stream: Http2Stream) -> None:
        try:
            await self._handler.answer(stream)
        finally:
            stream.task = None
            if not (stream.ended or stream.closed):
                self._flush()  # A reset would overtake what has come of the reply.
                stream.drop(DropCause.BROKEN_REPLY)

    def _flush(self) -> None:
        """Send all that can be sent, and see what that has closed."""
        if self._closing:
            return
        session, sender = self._session, self._sender
        sender.write()
        if sender.waiting:
            sender.take_turns()
        if self._uploads:
            for stream in self._uploads:
                stream.stop_upload(self._clients.clock.monotonic())
            sender.write()
        session.report(self)
        if session.over:
            sender.write()
            if session.fault is not None:
                self.writer.count_drop(session.fault)
            self._close()

    def _go_away(self) -> None:
        if self._go_away_by != math.inf:
            self._go_away_by = math.inf
            self._session.go_away()

    def _stops_reading(self) -> bool:
        transport = self.writer.transport
        if self._reading and transport.get_write_buffer_size() > _MOST_UNSENT:
            self._reading = False
            transport.pause_reading()
        return not self._reading

    def _resume(self) -> None:
        if not (self._reading or self.writer.transport.is_closing()):
            self._reading = True
            self.writer.transport.resume_reading()
            self.data_received(b"")
        self._flush()

    def _close(self) -> None:
        if not self._closing:
            self._close_streams()
            self._end_output()

    def _close_streams(self) -> None:
        self._closing, self._unfed = True, b""
        for stream_id in list(self._streams):
            self.on_close(stream_id)
