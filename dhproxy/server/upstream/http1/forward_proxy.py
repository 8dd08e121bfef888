"""Reaching an origin through an HTTP proxy (RFC 9112, 3.2.2 and 3.2.3)."""

import asyncio
import socket
from dataclasses import replace

from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import ForwardProxy, Origin
from dhproxy.server.upstream.base import UpstreamRequest
from dhproxy.server.upstream.http1 import head
from dhproxy.server.upstream.http1.framing import MAX_HEAD_BYTES

WANTS_A_LOGIN = 407


class ForwardProxyError(OSError):
    """Its text is safe to show a client."""


def refusal(status: int) -> ForwardProxyError:
    what = "wants another login" if status == WANTS_A_LOGIN else f"answered {status}"
    return ForwardProxyError(f"the proxy that leads to the origin {what}")


def in_absolute_form(
    proxy: ForwardProxy, origin: Origin, target: bytes, request: UpstreamRequest
) -> tuple[bytes, UpstreamRequest]:
    """The URL names the origin whatever the Host is, so no client can choose where it goes."""
    if proxy.login and request.method == b"TRACE":
        raise ProxyError(405, "TRACE is not passed on, since its echo could hold a login")
    url = b"http://%b%b" % (origin.authority.encode(), b"" if target == b"*" else target)
    return url, replace(request, fields=request.fields + _login(proxy))


async def open_tunnel(sock: socket.socket, proxy: ForwardProxy, origin: Origin) -> None:
    """Raises an OSError. In TLS the client speaks first, so nothing follows the proxy's head."""
    loop = asyncio.get_running_loop()
    host = f"[{origin.host}]" if ":" in origin.host else origin.host
    place = f"{host}:{origin.port}".encode()
    request = UpstreamRequest(b"CONNECT", place, _login(proxy))
    await loop.sock_sendall(sock, head.serialise(request, place, place))
    received = b""
    try:
        while (end := head.BLANK_LINE.search(received)) is None:
            if not (data := await loop.sock_recv(sock, 4096)) or len(received) > MAX_HEAD_BYTES:
                raise ProxyError(502, head.NOT_HTTP)
            received += data
        status = head.parse(received[: end.end()]).status
    except ProxyError:
        raise ForwardProxyError("the proxy that leads to the origin gave no HTTP answer") from None
    if not 200 <= status < 300:
        raise refusal(status)


def _login(proxy: ForwardProxy) -> Fields:
    return [(b"Proxy-Authorization", proxy.login)] if proxy.login else []
