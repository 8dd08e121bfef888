"""One request and its reply, framed for the client that sent it (RFC 9112, 6 and 9.3)."""

from dhproxy.cache.body.readers import Body
from dhproxy.cache.body.shared import WINDOW
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.http.fields import Fields
from dhproxy.http.messages import Request, Response, has_body
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.downstream.stream import ClientGoneError, Stream
from dhproxy.server.downstream.websocket import GOING_AWAY, FramesFromClient, FrameTracker
from dhproxy.server.downstream.writer import Writer


class Http1Stream(Stream):
    _chunked = False
    _frames: FrameTracker | None = None

    def __init__(
        self,
        writer: Writer,
        request: Request,
        body: BodyReader | None,
        keep_alive: bool,
        arrived: float,
    ) -> None:
        self.request = request
        self.body = body
        self.client = writer.client
        self.arrived = arrived
        self.max_write = writer.max_write
        self.sends_files = not writer.secure
        self.keep_alive = keep_alive
        self._writer = writer

    @property
    def has_left(self) -> bool:
        return self._writer.half_closed

    def pin(self, entry: Entry) -> None:
        if len(entry.body) > WINDOW:  # A shorter one is within the connection's allowance.
            self._writer.pinned = entry

    def send_interim(self, response: Response) -> None:
        writer = self._writer
        if self.request.version == "1.0" or self.begun:
            return
        if not (writer.paused or writer.transport.is_closing()):
            writer.send_now(prepared_head.prepare(response), b"\r\n")

    def send_head(
        self, response: Response, extra: Fields, length: int | None, first: Body = b""
    ) -> None:
        self._require_client()
        status = self.status = response.status
        self.begun = True
        head = prepared_head.prepare(response)
        for field in extra:
            head += b"%b: %b\r\n" % field
        old_client, wants_body = self.request.version == "1.0", self.wants_body(status)
        if self.trailers and wants_body and not old_client:
            length = None
        if length is not None and has_body(status):
            head += b"Content-Length: %d\r\n" % length
        elif wants_body:
            if old_client:
                self.keep_alive = False
            else:
                self._chunked, self.sends_files = True, False
                head += b"Transfer-Encoding: chunked\r\n"
        # What is left of an upload would have to be read and thrown away, and may have no end.
        if self._writer.last_reply or (self.body is not None and not self.body.ended):
            self.keep_alive = False
        if status == 101:
            head += b"Upgrade: websocket\r\nConnection: Upgrade\r\n"
            self._frames = FrameTracker()
        elif not self.keep_alive:
            head += b"Connection: close\r\n"
        elif old_client:
            head += b"Connection: keep-alive\r\n"
        if not wants_body:
            first = b""
        self.sent = len(first)
        if self._chunked and first:
            self._writer.send_now(b"%b\r\n%x\r\n" % (head, len(first)), first, b"\r\n")
        else:
            self._writer.send(head + b"\r\n", first)

    async def send_body(self, chunk: Body) -> None:
        if self._writer.paused:
            await self._writer.drain()
        self._require_client()
        self.sent += len(chunk)
        if self._frames is not None:
            self._frames.feed(chunk)
        if self._chunked:
            self._writer.send_now(b"%x\r\n" % len(chunk), chunk, b"\r\n")
        else:
            self._writer.send_now(chunk)

    async def send_file(self, descriptor: int, offset: int, count: int) -> int:
        self._require_client()
        try:
            count = await self._writer.send_file(descriptor, offset, count)
        except OSError:
            self.sends_files = False  # Reading and writing will show which side is at fault.
            return 0
        self.sent += count
        return count

    def end(self) -> None:
        if self._chunked:
            self._require_client()
            trailers = b"".join([b"%b: %b\r\n" % field for field in self.trailers])
            self._writer.send_now(b"0\r\n%b\r\n" % trailers)
        self.ended = True

    def decline_body(self) -> None:
        self.keep_alive &= self.body is None

    def end_early(self) -> bool:
        """End an endless reply as its protocol asks. False in the middle of a WebSocket frame."""
        self._require_client()
        if self._frames is not None:
            if not self._frames.between_frames:
                return False
            if not self._frames.closed:
                self._writer.send_now(GOING_AWAY)
            assert isinstance(self.body, FramesFromClient)
            self.body.add_close()
        self.keep_alive = False
        self.end()
        return True

    def invite_body(self) -> None:
        if self.expects_continue and self.request.version == "1.1":
            self._require_client()
            self._writer.send_now(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _require_client(self) -> None:
        if self._writer.transport.is_closing():
            raise ClientGoneError
