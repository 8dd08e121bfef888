"""One request and its reply, as a stream of an HTTP/2 connection."""

import asyncio

from dhproxy.cache.body.readers import Body
from dhproxy.cache.body.shared import WINDOW
from dhproxy.cache.entry.entry import Entry
from dhproxy.http.fields import Fields, without
from dhproxy.http.messages import ProxyError, Request, Response, has_body
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.downstream.drops import DropCause
from dhproxy.server.downstream.http2 import heads
from dhproxy.server.downstream.http2.sender import Sender
from dhproxy.server.downstream.http2.session import ErrorCode
from dhproxy.server.downstream.stream import ClientGoneError, Stream

UPLOAD_LINGER_SECONDS = 1.0
_NOTHING = memoryview(b"")
_STREAMS_WITH_BLOCKS = 4
"""Once this many streams of a connection have bytes to send, files are read a frame at a time."""
_SMALL_COPY = 16 * 1024


class StreamBodyReader(BodyReader):
    """The client's window opens only as the body is read, so the socket is never paused for it."""

    def __init__(self, sender: Sender, stream_id: int) -> None:
        super().__init__(lambda: None)
        self._sender = sender
        self._stream_id = stream_id
        self._unread = 0
        self.is_empty = True

    def feed(self, chunk: bytes) -> None:
        self.is_empty &= not chunk
        self._unread += len(chunk)
        super().feed(chunk)

    async def read(self) -> bytes:
        data = await super().read()
        self.give_back_window()
        return data

    def give_back_window(self) -> None:
        if self._unread:
            self._sender.session.acknowledge(self._stream_id, self._unread)
            self._sender.flush_soon()
            self._unread = 0


class Http2Stream(Stream):
    body: StreamBodyReader | None
    max_write = WINDOW
    task: asyncio.Task[None] | None = None
    pinned: Entry | None = None
    unsent = _NOTHING
    """Of the last piece of the body."""
    closed = False
    _head: Fields | None = None
    """Until it is sent."""
    _left: int | None = None
    """The bytes of body still to be sent, if that is known."""
    _finished = False
    """Whether the session has the reply's last frame."""
    _taken: asyncio.Future[None] | None = None
    _written = 0
    """The connection's count of bytes at our last turn."""
    _turns = 0
    _state: object = None
    _since = _reset_at = 0.0

    def __init__(
        self, sender: Sender, stream_id: int, request: Request, ended: bool, arrived: float
    ) -> None:
        self.request = request
        self.body = None if ended else StreamBodyReader(sender, stream_id)
        self.client = sender.client
        self.arrived = arrived
        self.head_bytes = heads.size_of(request)
        self._id = stream_id
        self._sender = sender

    @property
    def has_left(self) -> bool:
        return self.closed and not self._finished

    @property
    def max_copy(self) -> int | None:
        return None if len(self._sender.waiting) < _STREAMS_WITH_BLOCKS else _SMALL_COPY

    def pin(self, entry: Entry) -> None:
        self.pinned = entry

    def send_interim(self, response: Response) -> None:
        if not (self.begun or self.closed or self._sender.writer.paused):
            self._sender.session.send_interim(self._id, heads.fields_of(response))
            self._sender.write()

    def invite_body(self) -> None:
        if self.expects_continue and not self.begun:
            self._require_client()
            self._sender.session.send_interim(self._id, [(b":status", b"100")])
            self._sender.flush_soon()

    def decline_body(self) -> None:
        """The stream is reset once its reply is sent."""

    def send_head(
        self, response: Response, extra: Fields, length: int | None, first: Body = b""
    ) -> None:
        self._require_client()
        self.status, self.begun = response.status, True
        self._head = heads.fields_of(response) + heads.lowered(extra)
        if length is not None and has_body(self.status):
            self._head.append((b"content-length", b"%d" % length))
        if self.wants_body(self.status):
            self._left, self.unsent, self.sent = length, memoryview(first), len(first)
        else:
            self._left, self.trailers = 0, []
        self._sender.enqueue(self)

    async def send_body(self, chunk: Body) -> None:
        while self.unsent:
            self._taken = asyncio.get_running_loop().create_future()
            await self._taken
        self._require_client()
        self.unsent = memoryview(chunk)
        self.sent += len(chunk)
        self._sender.enqueue(self)

    def end(self) -> None:
        self._require_client()
        self.ended = True
        if not self._finished:
            self._sender.enqueue(self)

    @property
    def has_output(self) -> bool:
        owes_end = self.ended and not (self._finished or self.closed)
        return bool(self._head or self.unsent) or owes_end

    @property
    def holds_a_copy(self) -> bool:
        """Whether `unsent` keeps memory that is not the pinned entry's."""
        if not self.unsent or self.pinned is None:
            return bool(self.unsent)
        return self.unsent.obj is not memoryview(self.pinned.body).obj

    def take_turn(self, most: int) -> tuple[int, int]:
        session, head = self._sender.session, self._head
        most = max(min(most, session.window(self._id)), 0)
        piece = self.unsent[:most]
        self.unsent = self.unsent[most:] or _NOTHING
        if self._left is not None:
            self._left -= len(piece)
        # Even an empty DATA frame waits for the window, so the end goes with the last byte.
        finishing = not self.unsent and (self.ended or (self._left == 0 and not self.trailers))
        finishing &= bool(most or (head and not self.trailers))
        last = finishing and not self.trailers
        if head:
            session.send_head(self._id, head, last and not piece)
        if piece or (last and not head):
            session.send_data(self._id, piece, last)
        if finishing and self.trailers:
            session.send_trailers(self._id, heads.lowered(self.trailers))
        self._head, self._finished = None, finishing
        if piece or head or finishing:
            self._turns, self._written = self._turns + 1, self._sender.written + len(piece)
        if not self.unsent and self._taken is not None and not self._taken.done():
            self._taken.set_result(None)
        return sum(len(name) + len(value) for name, value in head or ()), len(piece)

    def end_upload(self) -> None:
        assert self.body is not None
        self.body.end()
        if self.body.is_empty and self.request.method in (b"GET", b"HEAD"):
            # Some clients end any request with an empty frame, which must not cost them the cache.
            self.request.index.pop(b"transfer-encoding", None)
            self.request.fields = without(self.request.fields, {b"transfer-encoding"})
            self.body = None

    def stop_upload(self, now: float) -> None:
        """Once the reply has gone out, throw the upload away, and soon ask the client to send no
        more (RFC 9113, 8.1). Not at once: curl loses a reply that arrives with its stream's reset.
        """
        if not self._finished:
            return
        if self.body is not None:
            self._abandon_upload()
            self.body, self._reset_at = None, now + UPLOAD_LINGER_SECONDS
        if now >= self._reset_at:
            self._sender.session.reset(self._id, ErrorCode.NO_ERROR)

    def stalled_for(self, now: float, delivered: int) -> float:
        """For how long the client has had all that we could send, and allowed us no more.

        `delivered` is the count of the connection's bytes that have reached it.
        """
        sender = self._sender
        if not self.has_output:
            state: object = now
        elif sender.session.window(self._id) > 0:
            # It waits for its turn, or for the socket, whose stalls the connection looks out for.
            state = now if delivered < sender.replied else (self._turns, sender.body_turns)
        else:
            state = now if delivered < self._written else self._turns
        if state != self._state:
            self._state, self._since = state, now
        return now - self._since

    def idle_for(self, now: float) -> float:
        """As `stalled_for` last saw it."""
        return 0 if self._state is None else now - self._since

    def drop(self, cause: DropCause) -> None:
        """Reset this stream alone, and count why."""
        if not self.closed:
            self._sender.writer.count_drop(cause)
            broken = cause is DropCause.BROKEN_REPLY
            self.close()
            self._sender.session.reset(
                self._id, ErrorCode.INTERNAL_ERROR if broken else ErrorCode.CANCEL
            )
            self._sender.flush_soon()

    def close(self) -> None:
        """Nothing more can be sent. A handler whose reply is whole is left to finish."""
        self.closed, self.pinned = True, None
        self._head, self.unsent = None, _NOTHING
        self._sender.waiting.pop(self, None)
        self._abandon_upload()
        task, self.task = self.task, None
        if task is not None and not self._finished:
            task.cancel()

    def _abandon_upload(self) -> None:
        if self.body is not None:
            self.body.fail(ProxyError(400, "the request ended before its body did"))
            self.body.give_back_window()

    def _require_client(self) -> None:
        if self.has_left:
            raise ClientGoneError
