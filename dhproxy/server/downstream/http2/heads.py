"""Heads as HTTP/2 spells them (RFC 9113, 8.2 and 8.3). libnghttp2 has checked their syntax."""

from collections.abc import Sequence

from dhproxy.cache.entry import prepared_head
from dhproxy.http import request_checks
from dhproxy.http.fields import Fields, index_of
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.memo import Memo

VERSION = "2.0"
_EXPECTED_TO_HAVE_A_BODY = (b"POST", b"PUT", b"PATCH")


def request_of(received: Sequence[tuple[bytes, bytes]], ended: bool) -> Request:
    """With the fields that the same request would have in HTTP/1.1. `accept` must follow."""
    pseudo: dict[bytes, bytes] = {}
    fields: Fields = []
    cookies = []
    for name, value in received:
        if name.startswith(b":"):
            pseudo[name] = value
        elif name == b"cookie":
            cookies.append(value)
        elif name != b"host" or value.lower() != pseudo.get(b":authority", b"").lower():
            fields.append((name, value))
    if b":authority" in pseudo:
        fields.insert(0, (b"host", pseudo[b":authority"]))  # Beside another, it is refused.
    if cookies:
        fields.append((b"cookie", b"; ".join(cookies)))
    method, index = pseudo[b":method"], index_of(fields)
    if b"content-length" not in index and (not ended or method in _EXPECTED_TO_HAVE_A_BODY):
        name, value = (b"content-length", b"0") if ended else (b"transfer-encoding", b"chunked")
        fields.append((name, value))
        index[name] = value
    return Request(method, pseudo.get(b":path", b"*"), fields, index, VERSION)


def accept(request: Request) -> None:
    """Raises a ProxyError."""
    request_checks.check_size(request.target, request.fields)
    if not (request.target.startswith(b"/") or request.target == b"*"):
        raise ProxyError(400, "the request's :path is not a path")
    if request.method != request.method.upper():
        # As in HTTP/1.1. Some origins would take "head" or "connect" for the real method.
        raise ProxyError(501, "the request's method is not known here")
    request_checks.accept(request)


def size_of(request: Request) -> int:
    """About the memory that it takes."""
    text = sum(map(len, request.index)) + sum(map(len, request.index.values()))
    return len(request.target) + text + 200 * len(request.fields)


def lowered(fields: Fields) -> Fields:
    return [(name.lower(), value.strip(b" \t")) for name, value in fields]


def fields_of(response: Response) -> Fields:
    return [(b":status", b"%d" % response.status), *lowered(response.fields)]


OF_PREPARED = Memo(lambda head: fields_of(prepared_head.parse(head)), 8 * 2**20)
