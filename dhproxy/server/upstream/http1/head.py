"""The heads of requests to origins, and of their responses (RFC 9112, 3 to 5). No I/O."""

import re
from dataclasses import dataclass

from dhproxy.http.fields import Fields, Index, index_of, members
from dhproxy.http.messages import ProxyError
from dhproxy.server.upstream.base import UpstreamRequest

NOT_HTTP = "the origin's answer is not valid HTTP"
BLANK_LINE = re.compile(rb"\n\r?\n")
_LONGEST_FIELD = 64 * 1024
_MOST_FIELDS = 256
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ++([1-9]\d\d)(?:[ \t]++([^\r\n\0]*+))?\r?\n")
_FIELD = re.compile(
    rb"\n([-!#$%&'*+.^_`|~0-9A-Za-z]++)[ \t]*+:[ \t]*+([^\r\n\0]*[^\r\n\0 \t]|)[ \t]*+\r?(?=\n)"
)
_VERSIONS = {b"0": (1, 0), b"1": (1, 1)}
_FOLD = re.compile(rb"\r?\n[ \t]+")


@dataclass(slots=True)
class OriginHead:
    """No name or value in it holds anything that could end a line."""

    version: tuple[int, int]
    status: int
    reason: bytes
    fields: Fields
    index: Index

    @property
    def keeps_alive(self) -> bool:
        options = self.index.get(b"connection")
        if options is None:
            return self.version == (1, 1)
        options = options.lower()
        return b"close" not in options and (self.version == (1, 1) or b"keep-alive" in options)

    @property
    def is_websocket(self) -> bool:
        upgrades = b"upgrade" in members(self.index.get(b"connection", b"").lower())
        return upgrades and self.index.get(b"upgrade", b"").lower() == b"websocket"


def parse(head: bytes) -> OriginHead:
    """`head` ends with its blank line. Raises a ProxyError unless every line is well formed."""
    line, count = _STATUS_LINE.match(head), head.count(b"\n") - 2
    if line is None:
        raise ProxyError(502, NOT_HTTP)
    if count > _MOST_FIELDS:
        raise ProxyError(502, f"the origin sent more than {_MOST_FIELDS} header lines")
    fields = _FIELD.findall(head)
    if len(fields) != count:
        unfolded, folds = _FOLD.subn(b" ", head[line.end() :])  # RFC 9112, 5.2
        fields = _FIELD.findall(b"\n" + unfolded)
        if len(fields) != count - folds:
            raise ProxyError(502, NOT_HTTP)
    if len(head) > _LONGEST_FIELD and any(len(n) + len(v) > _LONGEST_FIELD for n, v in fields):
        raise ProxyError(502, f"the origin sent a field longer than {_LONGEST_FIELD} bytes")
    minor, status, reason = line.groups(b"")
    return OriginHead(_VERSIONS[minor], int(status), reason.rstrip(), fields, index_of(fields))


def serialise(request: UpstreamRequest, target: bytes, host: bytes) -> bytes:
    """`host` is empty if the request has its own."""
    start = b"%b %b HTTP/1.1" % (request.method, target)
    lines = [b"%b\r\nHost: %b" % (start, host) if host else start, *map(b": ".join, request.fields)]
    if request.websocket:
        lines += [b"Connection: Upgrade", b"Upgrade: websocket"]
    elif request.upload is not None and request.upload.length is None:
        lines.append(b"Transfer-Encoding: chunked")
    return b"\r\n".join([*lines, b"\r\n"])
