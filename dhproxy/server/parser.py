"""A client's bytes in, requests out. The syntax is llhttp's business, and the limits are ours."""

from collections.abc import Callable

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade, HttpRequestParser

from dhproxy.http import intake
from dhproxy.http.fields import index_of, without
from dhproxy.http.forwarding import request_head
from dhproxy.http.layout import Layout, plain_layout
from dhproxy.http.messages import Refusal, Request
from dhproxy.server.inflow import Inflow

SLICE = 16 * 1024
"""The most bytes to feed at once. A head's size is known to within this without measuring it."""
_LONGEST_HEAD = intake.MAX_TARGET_BYTES + intake.MAX_FIELD_BYTES + 2 * SLICE


class Parser:
    """Hands over each request at the end of its head. `feed` raises a Refusal.

    A plain GET is first shown to `offer(target, layout, values)`, which may answer it and return
    True. Any other goes to `deliver(request, body, keep_alive)`.
    """

    def __init__(
        self,
        offer: Callable[[bytes, Layout, list[bytes]], bool],
        deliver: Callable[[Request, Inflow | None, bool], None],
        regulate: Callable[[], None],
    ) -> None:
        self.body: Inflow | None = None
        """The one that is arriving."""
        self.pending = 0
        """Bytes fed since the last head or piece of body."""
        self._offer = offer
        self._deliver = deliver
        self._regulate = regulate
        self._llhttp = HttpRequestParser(self)
        self._target = b""
        self._names: list[bytes] = []
        self._values: list[bytes] = []
        self._keep_alive = True
        self._diverted = False
        """Whether no further request can follow: the rest is a tunnel's, or is thrown away."""
        self._refusal: Refusal | None = None
        self._declined: Request | None = None

    def feed(self, data: bytes) -> None:
        while not self._diverted:
            self.pending += len(data)
            try:
                self._llhttp.feed_data(data)
            except HttpParserUpgrade as upgrade:
                data = self._after_upgrade(data[upgrade.args[0] :])
                continue
            except HttpParserCallbackError:
                if self._refusal is not None:
                    raise self._refusal from None
                if not self._diverted:
                    raise
            except HttpParserError as error:
                self._check_size()
                raise Refusal(400, f"the request is malformed: {error}") from None
            if self.pending > SLICE:
                self._check_size()
                if self.pending > _LONGEST_HEAD:
                    raise Refusal(431, "the header fields are too long")
            return
        if self.body:
            self.body.feed(data)

    def close(self) -> None:
        """llhttp's object holds our methods, and the cycle would keep the connection in memory."""
        self._diverted, self.body = True, None
        del self._llhttp, self._offer, self._deliver, self._regulate

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._names.append(name)
        self._values.append(value)

    def on_headers_complete(self) -> None:
        llhttp, target, names, values = self._llhttp, self._target, self._names, self._values
        method, version = llhttp.get_method(), llhttp.get_http_version()
        self._keep_alive = llhttp.should_keep_alive()
        try:
            if self.pending > SLICE:
                self._check_size()
            self._target = b""
            self._names = []
            self._values = []
            self.pending = 0
            if method == b"GET" and version == "1.1" and self._keep_alive:
                layout = plain_layout(names)
                if layout is not None and self._offer(target, layout, values):
                    return
            fields = list(zip(names, values, strict=True))
            self._hand_over(Request(method, target, fields, index_of(fields), version))
        except Refusal as refusal:
            self._refusal = refusal
            raise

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
            self.body, self.pending = None, 0
            self._names, self._values = [], []  # Trailers.
        if not self._keep_alive:
            self._diverted = True
            raise EOFError  # The only way to make llhttp stop.

    def _check_size(self) -> None:
        intake.check_size(self._target, zip(self._names, self._values, strict=True))

    def _hand_over(self, request: Request) -> None:
        if b"upgrade" in request.index and self._declines_upgrade(request):
            return
        intake.accept(request)
        if b"upgrade" in request.index:
            self.body, self._keep_alive = Inflow(self._regulate), False
        elif intake.body_length(request) != 0:
            self.body = Inflow(self._regulate)
        self._deliver(request, self.body, self._keep_alive)

    def _declines_upgrade(self, request: Request) -> bool:
        """Drops any offer but a WebSocket's. True if the head must then be parsed again."""
        offered = self._llhttp.should_upgrade()
        if offered and intake.asks_for_websocket(request):
            return False
        request.fields = without(request.fields, {b"upgrade"})
        request.index = index_of(request.fields)
        self._declined = request if offered else None
        return offered

    def _after_upgrade(self, rest: bytes) -> bytes:
        """What to feed next."""
        request, self._declined = self._declined, None
        if request is None:
            self._diverted = True
            return rest
        # llhttp stops at any offer, h2c for one, and would take the body for the new protocol.
        self._llhttp = HttpRequestParser(self)
        return request_head(request.method, request.target, request.fields, request.version) + rest
