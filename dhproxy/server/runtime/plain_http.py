"""What stands in front of the pipeline for plain HTTP, on a site that has HTTPS too.

It either redirects a request, or marks it as plain. The mark is what the origin is told, and is
part of the cache key: an origin's own redirect to HTTPS must never reach a client that uses HTTPS.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

from dhproxy.cache.key import host_name
from dhproxy.http import cache_status, claims
from dhproxy.http.field_layout import LAYOUTS, FieldLayout
from dhproxy.http.forwarding import SCHEME
from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.purge_requests import PURGE_METHODS
from dhproxy.outcome import Outcome
from dhproxy.server.config.routes import Route
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.stream import ClientGoneError, Handler, HitWriter, Stream
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.reply.send import send_own

_CHALLENGE = re.compile(rb"/\.well-known/acme-challenge/[-\w]+")
"""RFC 8555, 8.3."""
_NOT_IN_URLS = re.compile(rb"[^!-~]")


def keyed_by_scheme(settings: Settings) -> Settings:
    """The same, but that its routes keep the pages of HTTP and HTTPS apart."""
    if settings.https_redirect:
        routes = [r if r.is_mirror else replace(r, only_https=True) for r in settings.routes]
        return replace(settings, routes=tuple(routes))
    if len(set(map(settings.has_tls, settings.listen))) < 2:
        return settings

    def keyed(route: Route) -> Route:
        vary = tuple(sorted({*route.overrides.vary, SCHEME}))
        return replace(route, overrides=replace(route.overrides, vary=vary))

    return replace(settings, routes=tuple(map(keyed, settings.routes)))


class PlainHttp:
    def __init__(self, deps: Dependencies, pipeline: Handler) -> None:
        self.https_port = 443
        self._deps = deps
        self._pipeline = pipeline

    def answer_at_once(
        self,
        writer: HitWriter,
        method: bytes,
        target: bytes,
        layout: FieldLayout,
        values: Sequence[bytes],
    ) -> bool:
        if self._deps.settings.https_redirect:
            return False
        marked = LAYOUTS[b"\n".join((*layout.names, SCHEME))]
        return marked is not None and self._pipeline.answer_at_once(
            writer, method, target, marked, (*values, b"http")
        )

    async def answer(self, stream: Stream) -> None:
        request, settings = stream.request, self._deps.settings
        purges = settings.purge_from and request.method in PURGE_METHODS
        claimed = claims.first(request.index, b"proto") if settings.trust_forwarded else b""
        if settings.https_redirect and not (purges or claimed.lower() == b"https"):
            if not _CHALLENGE.fullmatch(request.target):
                self._redirect(stream)
                return
            request.index[b"cache-control"] = b"no-store"
        request.index[SCHEME] = b"http"
        await self._pipeline.answer(stream)

    def refuse(self, stream: Stream, error: ProxyError) -> None:
        self._pipeline.refuse(stream, error)

    def _redirect(self, stream: Stream) -> None:
        request, deps = stream.request, self._deps
        if not host_name(request.host):
            self.refuse(stream, ProxyError(400, "this site needs HTTPS, and a Host to redirect to"))
            return
        # After a 301 a browser would send a GET in place of a POST.
        status = 301 if request.method in (b"GET", b"HEAD") else 308
        fields, now = [(b"Location", _location(request, self.https_port))], deps.clock.time()
        stream.decline_body()
        with contextlib.suppress(ClientGoneError):
            send_own(Transaction(stream), status, fields, b"", cache_status.HTTPS_REDIRECT, now)
        seconds = deps.clock.monotonic() - stream.arrived
        deps.telemetry.stats.count_reply(0, Outcome.PASS, 0, seconds)
        deps.telemetry.log(stream.client, request, stream.status, 0, Outcome.PASS, 0, seconds)


def _location(request: Request, port: int) -> bytes:
    authority = host_name(request.host) + ("" if port == 443 else f":{port}")
    target = request.target if request.target.startswith(b"/") else b"/"
    escaped = _NOT_IN_URLS.sub(lambda byte: b"%%%02X" % ord(byte[0]), target)
    return b"https://%b%b" % (authority.encode(), escaped)
