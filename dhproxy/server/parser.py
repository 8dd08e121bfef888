"""A client's bytes in, requests out. The syntax is llhttp's business, and the limits are ours."""

from collections.abc import Callable

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade, HttpRequestParser

from dhproxy.http import intake
from dhproxy.http.fields import Fields, index_of, without
from dhproxy.http.forwarding import request_head
from dhproxy.http.messages import Refusal, Request
from dhproxy.server.inflow import Inflow

SLICE = 16 * 1024
"""The most bytes to feed at once. A head's size is known to within this without measuring it."""
_LONGEST_HEAD = intake.MAX_TARGET_BYTES + intake.MAX_FIELD_BYTES + 2 * SLICE


class _LastRequestError(Exception):
    """Nothing after this point of the stream will be answered."""


class Parser:
    """Calls `deliver(request, body, keep_alive)` at the end of each head. Raises a Refusal."""

    def __init__(
        self, deliver: Callable[[Request, Inflow | None, bool], None], regulate: Callable[[], None]
    ) -> None:
        self.body: Inflow | None = None
        """The one that is arriving."""
        self.pending = 0
        """Bytes fed since the last head or piece of body."""
        self._deliver = deliver
        self._regulate = regulate
        self._llhttp = HttpRequestParser(self)
        self._target = b""
        self._fields: Fields = []
        self._keep_alive = True
        self._diverted = False
        self._declined: Request | None = None

    def feed(self, data: bytes) -> None:
        if self._diverted:
            if self.body:
                self.body.feed(data)
            return
        self.pending += len(data)
        try:
            self._llhttp.feed_data(data)
        except HttpParserUpgrade as upgrade:
            self._after_upgrade(data[upgrade.args[0] :])
        except HttpParserCallbackError as error:
            if not isinstance(error.__context__, _LastRequestError):
                raise error.__context__ or error from None
            self._diverted = True
        except HttpParserError as error:
            intake.check_size(self._target, self._fields)
            raise Refusal(400, f"the request is malformed: {error}") from None
        if self.pending > SLICE:
            intake.check_size(self._target, self._fields)
            if self.pending > _LONGEST_HEAD:
                raise Refusal(431, "the header fields are too long")

    def close(self) -> None:
        """llhttp's object holds our methods, and the cycle would keep the connection in memory."""
        self._diverted, self.body = True, None
        del self._llhttp, self._deliver, self._regulate

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value))

    def on_headers_complete(self) -> None:
        llhttp, fields = self._llhttp, self._fields
        if self.pending > SLICE:
            intake.check_size(self._target, fields)
        index = index_of(fields)
        request = Request(
            llhttp.get_method(), self._target, fields, index, llhttp.get_http_version()
        )
        self._target, self._fields, self.pending = b"", [], 0
        self._keep_alive = llhttp.should_keep_alive()
        if b"upgrade" in index and not (
            llhttp.should_upgrade() and intake.asks_for_websocket(request)
        ):
            request.fields = without(fields, {b"upgrade"})
            request.index = index_of(request.fields)
            if llhttp.should_upgrade():
                self._declined = request
                return
        intake.accept(request)
        if b"upgrade" in request.index:
            self.body, self._keep_alive = Inflow(self._regulate), False
        elif (b"content-length" in index or b"transfer-encoding" in index) and (
            intake.body_length(request) != 0
        ):
            self.body = Inflow(self._regulate)
        self._deliver(request, self.body, self._keep_alive)

    def on_body(self, chunk: bytes) -> None:
        assert self.body is not None
        self.pending = 0
        self.body.feed(chunk)

    def on_message_complete(self) -> None:
        if self.body is None and self._keep_alive:
            return
        if self._llhttp.should_upgrade():
            return
        if self.body is not None:
            self.body.end()
            self.body, self._fields, self.pending = None, [], 0  # Those fields were trailers.
        if not self._keep_alive:
            raise _LastRequestError

    def _after_upgrade(self, rest: bytes) -> None:
        request, self._declined = self._declined, None
        if request is None:
            self._diverted = True
        else:
            # llhttp stops at any offer, h2c for one, and would take the body for the new protocol.
            self._llhttp = HttpRequestParser(self)
            self.feed(request_head(request.method, request.target, request.fields, request.version))
        self.feed(rest)
