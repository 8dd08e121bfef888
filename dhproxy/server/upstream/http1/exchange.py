"""One request to an origin and its response: the upload, time limits and the turn it holds."""

import asyncio
import math
import re

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.body_reader import BodyReader, read_upload
from dhproxy.server.config.settings import Settings
from dhproxy.server.upstream.base import Upload, UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.http1.connector import Connector
from dhproxy.server.upstream.http1.protocol import OriginProtocol, UnansweredError
from dhproxy.server.upstream.limiter import Limiter

_TAKE_A_BODY = frozenset({b"PATCH", b"POST", b"PUT", b"QUERY"})
_LOGS_IN_A_CONNECTION = re.compile(rb"\n(?i:authorization: (?:ntlm|negotiate) )")  # RFC 4559, 6


def _spoils_connection(request: UpstreamRequest, message: bytes, status: int) -> bool:
    """Whether the next request on it could get an answer that is meant for this one's sender.

    An origin that answers without reading a body may take that for further requests.
    """
    if request.upload is not None and (status >= 300 or request.method not in _TAKE_A_BODY):
        return True
    return status != 401 and _LOGS_IN_A_CONNECTION.search(message) is not None


class Http1Exchange(UpstreamResponse):
    def __init__(
        self,
        protocol: OriginProtocol,
        connector: Connector,
        settings: Settings,
        clock: Clock,
        limiter: Limiter,
        active: set["Http1Exchange"],
    ) -> None:
        self._read_timeout = settings.between_bytes_timeout
        self._holds_turn = False
        self._connector = connector
        self._protocol = protocol
        self._settings = settings
        self._clock = clock
        self._limiter = limiter
        self._active = active
        self._answered = False
        self._deadline = math.inf
        self._upload: asyncio.Task[None] | None = None
        active.add(self)

    async def ask(self, message: bytes, request: UpstreamRequest) -> None:
        """Returns when the final response's head is in. The upload goes on meanwhile.

        From then on, the caller's turn at the limiter is this exchange's to give up. If it raises,
        the exchange is closed.
        """
        protocol = self._protocol
        protocol.expect_response(request.method == b"HEAD", request.on_interim)
        try:
            if request.upload is None:
                protocol.write_soon(message)
                self._deadline = self._clock.monotonic() + self._settings.first_byte_timeout
            else:
                self._begin_upload(message, request.upload)
            while (head := protocol.head) is None:
                await protocol.wait()
            if head.status == 101 and not (head.is_websocket and request.websocket):
                raise ProxyError(502, "the origin switched to a protocol that was not asked for")
        except BaseException:
            self.close()
            raise
        if _spoils_connection(request, message, head.status):
            protocol.force_close()
        self._deadline = math.inf
        self._answered = self._holds_turn = True
        self.status, self.reason, self.length = head.status, head.reason, protocol.length
        self.fields, self.index = head.fields, head.index
        self.takes_chunks = head.version >= (1, 1)

    @property
    def is_buffered(self) -> bool:
        return self._protocol.complete

    async def read(self) -> bytes:
        protocol = self._protocol
        while not ((data := protocol.take_body()) or protocol.complete):
            await self._wait()
        if not data and protocol.decoder is not None:
            self.trailers = protocol.decoder.trailers
        return data

    async def buffer(self) -> None:
        """Wait for the whole body, which must be short enough for the connection to hold."""
        while not self._protocol.complete:
            await self._wait()

    def tunnel(self, from_client: BodyReader) -> None:
        if transport := self._protocol.transport:
            transport.set_write_buffer_limits(0)  # Whatever is buffered at the close is lost.
        self._upload = asyncio.create_task(self._relay(from_client))

    def make_endless(self) -> None:
        self._read_timeout = self._settings.stream_timeout
        self.give_up_turn()

    def give_up_turn(self) -> None:
        if self._holds_turn:
            self._holds_turn = False
            self._limiter.leave(self.origin)

    def check_timeouts(self, now: float) -> None:
        """Call it now and then. A timer for each read would cost more than the read."""
        if now > self._deadline:
            stage = "go on" if self._answered else "answer"
            self._protocol.fail(ProxyError(504, f"the origin did not {stage} in time"))

    def close(self) -> None:
        if self not in self._active:
            return
        self._active.remove(self)
        protocol, uploaded = self._protocol, self._upload is None or self._upload.done()
        protocol.head = None
        if self._upload is not None:
            self._upload.cancel()
        if not (uploaded and self._answered and protocol.is_drained):
            protocol.abort()
        elif protocol.is_reusable:
            self._connector.keep(protocol)
        else:
            protocol.close()
        self.give_up_turn()

    def _begin_upload(self, message: bytes, upload: Upload) -> None:
        upload.invite()
        try:
            self._protocol.write(message)
        except OSError:
            raise UnansweredError(502, "the origin hung up") from None
        self._upload = asyncio.create_task(self._send(upload.body, upload.length is None))

    async def _wait(self) -> None:
        self._deadline = self._clock.monotonic() + self._read_timeout
        try:
            await self._protocol.wait()
        finally:
            self._deadline = math.inf

    async def _send(self, body: BodyReader, chunked: bool) -> None:
        try:
            while chunk := await read_upload(body, self._clock, self._settings.client_timeout):
                await self._pass_on(b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk)
            if chunked:
                self._protocol.write(b"0\r\n\r\n")
        except ProxyError as error:
            self._protocol.fail(error)
        except OSError:
            self._protocol.force_close()  # It may have answered before it stopped reading.
        if not self._answered:
            self._deadline = self._clock.monotonic() + self._settings.first_byte_timeout

    async def _relay(self, from_client: BodyReader) -> None:
        try:
            while chunk := await from_client.read():
                await self._pass_on(chunk)
        except (ProxyError, OSError):
            self._protocol.finish()

    async def _pass_on(self, data: bytes) -> None:
        """An origin that is still being spoken to is not late, whatever it has begun to say."""
        self._protocol.write(data)
        if self._protocol.must_drain:
            try:
                async with self._clock.timeout(self._read_timeout):
                    await self._protocol.drain()
            except TimeoutError:
                raise ProxyError(504, "the origin stopped reading the request") from None
        if self._deadline < math.inf:
            self._deadline = self._clock.monotonic() + self._read_timeout
