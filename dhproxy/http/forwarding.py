"""What changes in a message as it crosses the proxy (RFC 9110, 7.6)."""

import re
from dataclasses import dataclass

from dhproxy.http.fields import (
    HOP_BY_HOP,
    TOKEN,
    Fields,
    end_to_end,
    format_date,
    index_of,
    members,
    serialize,
)
from dhproxy.http.messages import Refusal, Request, Response

TRUSTED_VARY = (b"x-forwarded-host", b"x-forwarded-proto")
"""Origins build links from these without saying so in Vary."""

# Framing is ours to write, and `Proxy` would reach CGI programs as HTTP_PROXY.
_REWRITTEN = HOP_BY_HOP | {b"host", b"content-length", b"expect", b"proxy", b"dhproxy-sequence"}
# Frameworks believe these about the client and the URL, and they are in no key.
_CLAIMS = (b"forwarded", b"x-forwarded-", b"x-real-ip", b"x-original-url", b"x-rewrite-url")
_HEAD = re.compile(rb"[^\0\r\n]*\r\n(?:%b: [^\0\r\n]*\r\n)*" % TOKEN)
_COMPRESSIONS = {b"compress", b"deflate", b"gzip", b"x-compress", b"x-gzip"}


@dataclass(frozen=True, slots=True)
class Hop:
    """How this proxy presents itself to origins."""

    name: bytes
    """Unique to the process, so that it can know its own Via."""
    scheme: bytes
    trust_forwarded: bool


def refuse_loop(request: Request, hop: Hop) -> None:
    if hop.name in request.index.get(b"via", b""):
        raise Refusal(508, "the request came back to this proxy, whose origin leads to itself")


def to_origin(
    request: Request, hop: Hop, client: str, public_host: str, omit: frozenset[bytes]
) -> Fields:
    """All but Host and framing. `public_host` must be part of the key, or empty."""
    fields = []
    for field in request.fields:
        name = field[0].lower()
        if name not in omit and _passes(name, hop.trust_forwarded):
            fields.append(field)
    claims = request.index if hop.trust_forwarded else {}
    via = b"%b %b" % (request.version.encode(), hop.name)
    for name, earlier, ours in (
        (b"Via", request.index.get(b"via"), via),
        (b"X-Forwarded-For", claims.get(b"x-forwarded-for"), client.encode()),
    ):
        fields.append((name, b"%b, %b" % (earlier, ours) if earlier else ours))
    if b"x-forwarded-proto" not in claims:
        fields.append((b"X-Forwarded-Proto", hop.scheme))
    if public_host and b"x-forwarded-host" not in claims:
        fields.append((b"X-Forwarded-Host", public_host.encode()))
    return fields


def request_head(method: bytes, target: bytes, fields: Fields, version: str = "1.1") -> bytes:
    return b"%b %b HTTP/%b\r\n%b\r\n" % (method, target, version.encode(), serialize(fields))


def from_origin(status: int, reason: bytes, fields: Fields, now: float) -> Response:
    """The response as clients may see it. Raises a Refusal if it cannot be passed on safely."""
    index = index_of(fields)
    if not _COMPRESSIONS.isdisjoint(members(index.get(b"transfer-encoding", b"").lower())):
        raise Refusal(502, "the origin used a transfer coding that was not asked for")
    fields = [(name, value.strip()) for name, value in end_to_end(fields, index)]
    if b"date" not in index:
        fields.append((b"Date", format_date(int(now))))
    fields.append((b"Via", b"1.1 dhproxy"))
    response = Response(status, reason, fields)
    if not (100 <= status <= 999 and _HEAD.fullmatch(response.head())):
        raise Refusal(502, "the origin sent a malformed head")
    return response


def _passes(name: bytes, trust_forwarded: bool) -> bool:
    if name in _REWRITTEN or name in (b"via", b"x-forwarded-for"):
        return False
    # CGI and WSGI read `X_Forwarded_Host` as the same variable.
    return trust_forwarded or not name.replace(b"_", b"-").startswith(_CLAIMS)
