"""What RFC 9112 asks of a request head beyond its syntax, which llhttp has checked."""

import re
from functools import lru_cache

from dhproxy.http.fields import Fields, index_of, members, without
from dhproxy.http.messages import ProxyError, Request

MAX_TARGET_BYTES = 32 * 1024
MAX_FIELD_BYTES = 64 * 1024
MAX_FIELDS = 256
_LONGEST_HOST = 300

_HOST = re.compile(rb"([-\w.~!$&'()*+;=%]*|\[[0-9a-f:.]+\])(:\d{0,5})?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?]+)(.*)", re.IGNORECASE)
# Removing these on a client's say-so would change where the message ends or what it asks for.
_ESSENTIAL = {b"host", b"content-length", b"transfer-encoding", b"upgrade"}


class TunnelError(ProxyError):
    """The request is a CONNECT."""


def check_size(target: bytes, fields: Fields) -> None:
    if len(target) > MAX_TARGET_BYTES:
        raise ProxyError(414, f"the request target is longer than {MAX_TARGET_BYTES} bytes")
    if len(fields) > MAX_FIELDS:
        raise ProxyError(431, f"there are more than {MAX_FIELDS} header fields")
    if sum(len(name) + len(value) + 4 for name, value in fields) > MAX_FIELD_BYTES:
        raise ProxyError(431, f"the header fields are longer than {MAX_FIELD_BYTES} bytes")


def accept(request: Request) -> None:
    """Settle the host, the target and the fields that stop here, or raise a ProxyError."""
    index = request.index
    host = index.get(b"host")
    if request.version == "1.0":
        if b"transfer-encoding" in index:
            raise ProxyError(400, "HTTP/1.0 has no Transfer-Encoding")
        host = host or b""
    if host is None:
        raise ProxyError(400, "the Host field is missing")
    request.host = authority(host)
    if request.method == b"CONNECT":
        raise TunnelError(501, "this is a reverse proxy, and opens no tunnels")
    if request.target[0] != 47 or 35 in request.target:  # "/" and "#"
        _to_origin_form(request)
    if b"transfer-encoding" in index:
        codings = members(index[b"transfer-encoding"].lower())
        if codings != [b"chunked"]:
            status = 501 if codings[-1:] == [b"chunked"] else 400
            raise ProxyError(status, "chunked is the only transfer coding understood here")
    if b"connection" in index and index[b"connection"] != b"keep-alive":
        # Dropped before any lookup: a field that the origin never sees must not select a variant.
        named = set(members(index[b"connection"].lower())) - _ESSENTIAL
        if not named.isdisjoint(index):
            request.fields = without(request.fields, named)
            request.index = index_of(request.fields)


def body_length(request: Request) -> int | None:
    """None if the body is chunked."""
    if b"transfer-encoding" in request.index:
        return None
    declared = request.index.get(b"content-length")
    return int(declared.strip().lstrip(b"0") or 0) if declared else 0


def asks_for_websocket(request: Request) -> bool:
    return (
        request.method == b"GET"
        and request.version == "1.1"
        and request.index.get(b"upgrade", b"").strip().lower() == b"websocket"
        and body_length(request) == 0
    )


@lru_cache(maxsize=1024)
def authority(value: bytes) -> str:
    host = value.strip().lower()
    if len(value) > _LONGEST_HOST or not _HOST.fullmatch(host):
        raise ProxyError(400, "the request does not name exactly one valid host")
    return host.decode()


def _to_origin_form(request: Request) -> None:
    if request.target == b"*" and request.method == b"OPTIONS":
        return
    match = _ABSOLUTE.fullmatch(request.target)
    if not match or b"#" in request.target:
        raise ProxyError(400, "the request target is not a path or an http URL without a fragment")
    request.scheme, request.host = match[1].lower(), authority(match[2])
    request.target = match[3] if match[3].startswith(b"/") else b"/" + match[3]
