"""Shares a connection among its replies, and hands on no more than the client can take now.

So what is unsent stays with its stream, as a view of a body that others may be reading too, and
a stream whose window is shut holds up no other.
"""

import asyncio
from collections.abc import Callable
from typing import Protocol

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.entry import Entry
from dhproxy.http import cache_status
from dhproxy.server.downstream.http2 import heads
from dhproxy.server.downstream.http2.session import Session
from dhproxy.server.downstream.writer import Writer

_TURN = 64 * 1024
_WRITE = 128 * 1024
"""About the most bytes to write at once."""


class SendingStream(Protocol):
    def take_turn(self, most: int) -> tuple[int, int]:
        """Give the session any head, and at most so much body. Returns the sizes of both."""

    @property
    def has_output(self) -> bool: ...


class Sender:
    """Also the `HitWriter` for the stream `offered`."""

    version = heads.VERSION

    def __init__(self, writer: Writer, session: Session, flush: Callable[[], None]) -> None:
        """`flush` must call `write` and `take_turns`."""
        self.writer = writer
        self.session = session
        self.client = writer.client
        self.offered = 0
        self.written = 0
        self.replied = 0
        """What `written` was after the last write that held any of a reply."""
        self.body_turns = 0
        """How often any stream has had some of the connection's window."""
        self.waiting: dict[SendingStream, None] = {}
        """In the order of their turns."""
        self.flush: Callable[[], None] | None = flush
        self._flush_is_due = self._has_reply = False
        self._room = 0
        """The bytes that hits may add to the session before the next write."""

    def send_hit(
        self,
        entry: Entry,
        head: bytes,
        content_range: bytes,
        age: float,
        ttl: float,
        length: int | None,
        body: Body,
    ) -> bool:
        size = len(head) + len(body)
        if size > self._room:
            self.write()
            self._room = 0 if self.writer.paused else min(self.session.window(), _WRITE)
            if size > self._room:
                return False
            self._has_reply = True
        fields = heads.OF_PREPARED[head].copy()
        if content_range:
            fields.append((b"content-range", content_range))
        fields.append((b"age", b"%d" % age))
        fields.append((b"cache-status", cache_status.HIT % ttl))
        if length is not None:
            fields.append((b"content-length", b"%d" % length))
        self._room -= size
        return self.session.send_whole(self.offered, fields, body)

    def enqueue(self, stream: SendingStream) -> None:
        self.waiting[stream] = None
        self.flush_soon()

    def flush_soon(self) -> None:
        """Once for all the streams that have something to say in this turn of the event loop."""
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_soon(self._flush)

    def write(self) -> None:
        has_reply, self._has_reply, self._room = self._has_reply, False, 0
        if (data := self.session.output()) and not self.writer.transport.is_closing():
            self.written += len(data)
            self.writer.send(data)
            if has_reply:
                self.replied = self.written

    def take_turns(self) -> None:
        """Until the socket is backed up, or no stream can go on. Call `write` first."""
        moved = True
        while moved and self.waiting and not self.writer.paused:
            moved, room, window = False, _WRITE, self.session.window()
            for stream in list(self.waiting):
                head, body = stream.take_turn(min(window, _TURN))
                if head or body or not stream.has_output:
                    del self.waiting[stream]
                    if stream.has_output:
                        self.waiting[stream] = None
                    moved, room, window = True, room - head - body, window - body
                    self.body_turns += body > 0
                    if room <= 0:
                        break
            self._has_reply = moved
            self.write()

    def _flush(self) -> None:
        self._flush_is_due = False
        if self.flush is not None:
            self.flush()
