"""What changes in a message as it crosses the proxy (RFC 9110, 7.6)."""

import ipaddress
import re
from dataclasses import dataclass

from dhproxy.http.claims import NEEDS_TRUST, forwarded_hosts
from dhproxy.http.fields import (
    HOP_BY_HOP,
    Fields,
    Index,
    format_date,
    members,
    parse_seconds,
    without,
    without_known,
)
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.memo import Memo

SCHEME = b"(scheme)"
"""In a request's index, its scheme where that may not be the hop's. No client can send the name."""

_FRAMING = HOP_BY_HOP | {b"content-length"}
# `Proxy` would reach CGI programs as HTTP_PROXY.
_REWRITTEN = _FRAMING.union(b"host via x-forwarded-for expect proxy dhproxy-sequence".split())
_FOR = re.compile(rb'(?:^|[;,])\s*for="?([^";,]*)', re.IGNORECASE)
_ADDRESS = re.compile(rb"([\d.]+)(?::\d+)?|\[([\da-f:.]+)\](?::\d+)?|([\da-f:.]+)", re.IGNORECASE)
_VIA = b"1.1 dhproxy"


@dataclass(frozen=True, slots=True)
class Hop:
    """How this proxy presents itself to origins."""

    name: bytes
    """Unique to the process, so that it can know its own Via."""
    scheme: bytes
    trust_forwarded: bool


def refuse_loop(request: Request, hop: Hop) -> None:
    if b"via" in request.index and hop.name in request.index[b"via"]:
        raise ProxyError(508, "the request came back to this proxy, whose origin leads to itself")


def forwarded_client(index: Index) -> str | None:
    """The address that a trusted proxy added last. Any before it are only the client's word."""
    listed = index.get(b"x-forwarded-for") or index.get(b"x-real-ip")
    if listed is None:
        named = _FOR.findall(index.get(b"forwarded", b""))
        listed = named[-1] if named else b""
    address = _ADDRESS.fullmatch(listed.rpartition(b",")[2].strip())
    try:
        return address and str(ipaddress.ip_address(address[address.lastindex or 0].decode()))
    except ValueError:
        return None


def hosts_of(request: Request, hop: Hop) -> frozenset[str]:
    """Those whose pages it purges or invalidates: its own, and any that a trusted proxy names."""
    return (forwarded_hosts(request.index) if hop.trust_forwarded else frozenset()) | {request.host}


def hops_left(request: Request) -> int | None:
    """Max-Forwards, for the two methods that it binds (RFC 9110, 7.6.2)."""
    if b"max-forwards" not in request.index or request.method not in (b"OPTIONS", b"TRACE"):
        return None
    return parse_seconds(request.index[b"max-forwards"].strip())


def _untrusted(lines: bytes) -> frozenset[bytes]:
    return frozenset(NEEDS_TRUST.findall(b"\n" + lines))


_UNTRUSTED = Memo(_untrusted, 2**18)
"""By a request's names, a line each: those that only a trusted balancer may send."""


def to_origin(
    request: Request, hop: Hop, client: str, public_host: str, omit: frozenset[bytes]
) -> Fields:
    """All but Host and framing. `public_host` must be part of the key, or empty."""
    index = request.index
    dropped = _REWRITTEN.intersection(index) | omit
    if not hop.trust_forwarded and (untrusted := _UNTRUSTED[b"\n".join(index)]):
        dropped |= untrusted
    fields = without(request.fields, dropped)
    if hops := hops_left(request):
        fields = [*without(fields, {b"max-forwards"}), (b"Max-Forwards", b"%d" % (hops - 1))]
    claims = index if hop.trust_forwarded else {}
    earlier, via = index.get(b"via"), b"%b %b" % (request.version.encode(), hop.name)
    fields.append((b"Via", earlier + b", " + via if earlier else via))
    if address := client.encode():  # A fetch ahead has no client.
        earlier = claims.get(b"x-forwarded-for")
        fields.append((b"X-Forwarded-For", earlier + b", " + address if earlier else address))
    if b"x-forwarded-proto" not in claims:
        fields.append((b"X-Forwarded-Proto", index.get(SCHEME, hop.scheme)))
    if public_host and b"x-forwarded-host" not in claims:
        fields.append((b"X-Forwarded-Host", public_host.encode()))
    return fields


def from_origin(status: int, reason: bytes, fields: Fields, index: Index, now: float) -> Response:
    """The response as clients may see it, less its framing."""
    dropped = _FRAMING.intersection(index)
    if (options := index.get(b"connection", b"keep-alive").lower()) != b"keep-alive":
        dropped = dropped.union(members(options))
    fields, index = without_known(fields, index, dropped), index.copy()
    for name in dropped:
        index.pop(name, None)
    if b"date" not in index:
        index[b"date"] = format_date(int(now))
        fields.append((b"Date", index[b"date"]))
    index[b"via"] = index[b"via"] + b", " + _VIA if b"via" in index else _VIA
    fields.append((b"Via", _VIA))
    return Response(status, reason, fields, index)
