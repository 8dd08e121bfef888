"""A client's bytes in, requests out. The syntax is llhttp's business, and the limits are ours."""

import re
from collections.abc import Callable, Sequence

from httptools import (
    HttpParserCallbackError,
    HttpParserError,
    HttpParserInvalidMethodError,
    HttpParserUpgrade,
    HttpRequestParser,
)

from dhproxy.http import request_checks
from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.fields import index_of, without
from dhproxy.http.messages import ProxyError, Request
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.downstream.http1.head_pattern import PATTERNS, HeadPattern
from dhproxy.server.downstream.websocket import FramesFromClient

_SLICE = 16 * 1024
"""The most bytes to parse at once. A head that is no longer needs no measuring."""
_LONGEST_HEAD = request_checks.MAX_TARGET_BYTES + request_checks.MAX_FIELD_BYTES + 2 * _SLICE
_LONGEST_METHOD = 64
_MAX_FIELDS = request_checks.MAX_FIELDS

_LINE_ENDS = re.compile(rb"[\r\n]+")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_TOKEN = re.compile(rb"[-!#$%&'*+.^_`|~0-9A-Za-z]*")


class Parser:
    """Hands over each request at the end of its head. `feed` raises a ProxyError.

    A GET or HEAD is first shown to `offer(method, target, layout, values)`, which may answer it and
    return True. Any other goes to `deliver(request, body, keep_alive)`.
    """

    def __init__(
        self,
        offer: Callable[[bytes, bytes, FieldLayout, Sequence[bytes]], bool],
        deliver: Callable[[Request, BodyReader | None, bool], None],
        update_reading: Callable[[], None],
    ) -> None:
        self.body: BodyReader | None = None
        """The one that is arriving."""
        self.head_start = b""
        """The first bytes of the head that is arriving."""
        self._pending = 0
        """Bytes fed since the last head or piece of body."""
        self._body_left = 0
        """Of a body with a declared length."""
        self._offer = offer
        self._deliver = deliver
        self._update_reading = update_reading
        self._llhttp = HttpRequestParser(self)
        self._target = b""
        self._in_target = False
        self._names: list[bytes] = []
        self._values: list[bytes] = []
        self._keep_alive = True
        self._diverted = False
        """Whether no further request can follow: the rest is a tunnel's, or is thrown away."""
        self._error: ProxyError | None = None
        self._is_ban = False
        """Whether llhttp, which does not know BAN, is reading one as a PURGE."""
        self._declined: Request | None = None
        self._pattern: HeadPattern | None = None
        """That of the last request, until llhttp has been given any byte after it."""

    def feed(self, data: bytes, start: int) -> int:
        """Parse from `start`, but not into a further request. Returns where it stopped.

        So the caller can stop between requests, and we know where each begins: llhttp won't say.
        """
        if (pattern := self._pattern) and (end := self._read_plain(pattern, data, start)):
            return end
        if self._diverted:
            if self.body:
                self.body.feed(data[start:])
            return len(data)
        self._pattern = None
        stop = start + _SLICE
        if self._body_left:
            stop = start + self._body_left
        elif data[start] < 14 and (ends := _LINE_ENDS.match(data, start, stop)):
            stop = ends.end()  # They may complete an empty line that the last piece began.
        elif (empty_line := data.find(b"\n\r\n", start, stop)) >= 0:
            stop = empty_line + 3
        piece = data[start:stop]
        try:
            if piece.isascii() or self.body:
                self._parse(piece)
            else:
                self._parse_raw_head(piece)
        except ProxyError:
            self._target, self._names, self._values = b"", [], []
            raise
        if self._pending:
            self._pattern = None
        return start + len(piece)

    def close(self) -> None:
        """llhttp's object holds our methods, and the cycle would keep the connection in memory."""
        self._diverted, self.body, self._pattern = True, None, None
        del self._llhttp, self._offer, self._deliver, self._update_reading

    def on_url(self, part: bytes) -> None:
        self._target += part
        self._in_target = True

    def on_header(self, name: bytes, value: bytes) -> None:
        self._names.append(name)
        self._values.append(value)

    def on_headers_complete(self) -> None:
        llhttp, target, names, values = self._llhttp, self._target, self._names, self._values
        method, version = llhttp.get_method(), llhttp.get_http_version()
        if self._is_ban:
            method, self._is_ban = b"BAN", False
        self._keep_alive = llhttp.should_keep_alive()
        try:
            if self._pending > _SLICE or len(names) > _MAX_FIELDS:
                self._check_size()
            self._target = self.head_start = b""
            self._names = []
            self._values = []
            self._pending = 0
            plain = method in (b"GET", b"HEAD") and version == "1.1" and self._keep_alive
            self._pattern = pattern = PATTERNS[b"\n".join(names)] if plain else None
            if pattern is not None:
                pattern.count_request()
                if self._offer(method, target, pattern.layout, values):
                    return
            fields = list(zip(names, values, strict=True))
            self._hand_over(Request(method, target, fields, index_of(fields), version))
        except ProxyError as error:
            self._error = error
            raise

    def on_body(self, chunk: bytes) -> None:
        assert self.body is not None
        self._pending = 0
        if self._body_left:
            self._body_left -= len(chunk)
        self.body.feed(chunk)

    def on_message_complete(self) -> None:
        if self.body is None and self._keep_alive:
            return
        if self._llhttp.should_upgrade():
            return
        if self.body is not None:
            self.body.end()
            self.body, self._pending = None, 0
            self._names, self._values = [], []  # Trailers.
        if not self._keep_alive:
            self._diverted = True
            raise EOFError  # The only way to make llhttp stop.

    def _read_plain(self, pattern: HeadPattern, data: bytes, start: int) -> int:
        """Returns where the request ends, or 0 to leave it to llhttp."""
        if not (pattern.regex and (head := pattern.regex.match(data, start, start + _SLICE))):
            return 0
        parts = head.groups()
        method, target, values = parts[0], parts[1], parts[2:]
        if not self._offer(method, target, pattern.layout, values):
            fields = list(zip(pattern.names, values))  # noqa: B905 - a keyword is slow
            request = Request(method, target, fields, pattern.layout.index(values))
            request_checks.accept(request)
            self._deliver(request, None, True)
        return head.end()

    def _parse(self, piece: bytes) -> None:
        self._pending += len(piece)
        try:
            self._llhttp.feed_data(piece)
        except HttpParserUpgrade as upgrade:
            self._after_upgrade(piece[upgrade.args[0] :])
            return
        except HttpParserCallbackError:
            if self._error is not None:
                raise self._error from None
            if not self._diverted:
                raise
        except HttpParserError as error:
            if self._restarts_as_purge(piece):
                return
            self._note_start(piece)
            self._check_size()
            self._explain(error)
            return
        if self._pending:
            self._note_start(piece)
            if self._pending > _SLICE or len(self._names) > _MAX_FIELDS:
                self._check_size()
            if self._pending > _LONGEST_HEAD:
                raise ProxyError(431, "the header fields are too long")

    def _restarts_as_purge(self, piece: bytes) -> bool:
        """After llhttp has failed on `piece`: parse the head again if it is a BAN's."""
        if self.body or self._is_ban or len(self.head_start) >= len(b"BAN "):
            return False
        if not (head := (self.head_start + piece).lstrip(b"\r\n")).startswith(b"BAN "):
            return False
        self._llhttp, self._is_ban = HttpRequestParser(self), True
        self.head_start, self._pending = b"", 0
        self._parse(b"PURGE" + head.removeprefix(b"BAN"))
        return True

    def _parse_raw_head(self, piece: bytes) -> None:
        """llhttp refuses a target that is not ASCII, so such bytes go around it."""
        done = 0
        for run in _NOT_ASCII.finditer(piece):
            self._parse(piece[done : run.start()])
            done = run.start()
            self._in_target = False
            self._parse(b"")  # Within a target, even this calls `on_url`.
            if not self._in_target:
                break
            self._target += run[0]
            self._pending += len(run[0])
            done = run.end()
        self._parse(piece[done:])

    def _note_start(self, piece: bytes) -> None:
        if self.body is None and len(self.head_start) < _LONGEST_METHOD:
            self.head_start = (self.head_start + piece).lstrip(b"\r\n")[:_LONGEST_METHOD]

    def _explain(self, error: HttpParserError) -> None:
        """Raise a ProxyError, unless a method is still arriving: llhttp will repeat its error."""
        if isinstance(error, HttpParserInvalidMethodError) or "Invalid method" in str(error):
            method = _TOKEN.match(self.head_start)
            assert method is not None
            if method[0] == self.head_start and len(method[0]) < _LONGEST_METHOD:
                return
            if method[0] and self.head_start.startswith(b" ", method.end()):
                raise ProxyError(501, "the request's method is not known here") from None
        raise ProxyError(400, f"the request is malformed: {error}") from None

    def _check_size(self) -> None:
        request_checks.check_size(self._target, list(zip(self._names, self._values, strict=True)))

    def _hand_over(self, request: Request) -> None:
        if b"upgrade" in request.index and self._declines_upgrade(request):
            return
        if request.version not in ("1.1", "1.0"):
            raise ProxyError(505, "a request line must name HTTP/1.1 or HTTP/1.0")
        request_checks.accept(request)
        if b"upgrade" in request.index:
            self.body, self._keep_alive = FramesFromClient(self._update_reading), False
        elif (length := request_checks.body_length(request)) != 0:
            self.body, self._body_left = BodyReader(self._update_reading), length or 0
        self._deliver(request, self.body, self._keep_alive)

    def _declines_upgrade(self, request: Request) -> bool:
        """Drops any offer but a WebSocket's. True if the head must then be parsed again."""
        offered = self._llhttp.should_upgrade()
        if offered and request_checks.asks_for_websocket(request):
            return False
        request.fields = without(request.fields, {b"upgrade"})
        request.index = index_of(request.fields)
        self._declined = request if offered else None
        return offered

    def _after_upgrade(self, rest: bytes) -> None:
        request, self._declined = self._declined, None
        if request is None:
            self._diverted = True
        else:
            # llhttp stops at any offer, h2c for one, and would take the body for the new protocol.
            self._llhttp = HttpRequestParser(self)
            start = b"%b %b HTTP/%b" % (request.method, request.target, request.version.encode())
            self._parse_raw_head(b"\r\n".join([start, *map(b": ".join, request.fields), b"\r\n"]))
        done = 0
        while done < len(rest):
            done = self.feed(rest, done)
