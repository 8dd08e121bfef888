"""The admin port's routes."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from dhproxy.eventloop import BACKLOG
from dhproxy.http.messages import ProxyError
from dhproxy.server.admin.access import authorize, is_loopback
from dhproxy.server.admin.explaining import explanation
from dhproxy.server.admin.history import History
from dhproxy.server.admin.listing import listing
from dhproxy.server.admin.metrics import registry_for
from dhproxy.server.admin.purging import purges_for
from dhproxy.server.admin.status import status_of
from dhproxy.server.admin.view import NodeView

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LARGEST_BODY = 256 * 1024
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/status.css": ("status.css", "text/css"),
    "/status.js": ("status.js", "text/javascript"),
    "/admin.js": ("admin.js", "text/javascript"),
    "/explain.js": ("explain.js", "text/javascript"),
    "/purge.js": ("purge.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/mirrors.js": ("mirrors.js", "text/javascript"),
    "/reasons.js": ("reasons.js", "text/javascript"),
    "/elements.js": ("elements.js", "text/javascript"),
    "/waiting.js": ("waiting.js", "text/javascript"),
    "/words.js": ("words.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_GUARDS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

# aiohttp would print a traceback for each malformed request.
_silent = logging.Logger("dhproxy.admin", logging.CRITICAL)


@contextlib.asynccontextmanager
async def serving(node: NodeView, hosts: Sequence[str]) -> AsyncIterator["AdminPort"]:
    """`hosts` are the addresses of the sockets that it will be given."""
    pages, port = _Pages(node), AdminPort()
    pages.on_loopback = all(map(is_loopback, hosts))
    middlewares = [port.end_keep_alive, _as_json_errors]
    app = web.Application(middlewares=middlewares, client_max_size=_LARGEST_BODY)
    app.on_response_prepare.append(_guard)
    app.add_routes(
        [
            *(web.get(path, _asset(*asset)) for path, asset in _ASSETS.items()),
            web.get("/status.json", pages.status),
            web.get("/healthz", pages.health),
            web.get("/metrics", pages.metrics),
            web.post("/purge", pages.purge),
            web.post("/explain", pages.explain),
            web.post("/list", pages.list),
        ]
    )
    runner = web.AppRunner(app, access_log=None, logger=_silent, shutdown_timeout=1)
    await runner.setup()
    sampling = asyncio.create_task(pages.history.run())
    try:
        port.runner = runner
        yield port
    finally:
        port.runner = None
        sampling.cancel()
        await runner.cleanup()


class AdminPort:
    def __init__(self) -> None:
        self.runner: web.AppRunner | None = None
        self.keeps_alive = True

    @property
    def has_connections(self) -> bool:
        return bool(self.runner and self.runner.server and self.runner.server.connections)

    async def accept(self, sockets: Sequence[socket.socket]) -> None:
        """They stay the caller's, and open when accepting stops."""
        self.keeps_alive = True
        for sock in sockets:
            if self.runner:
                await web.SockSite(self.runner, sock.dup(), backlog=BACKLOG).start()

    async def stop_accepting(self) -> None:
        for site in self.runner.sites if self.runner else ():
            await site.stop()

    @web.middleware
    async def end_keep_alive(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await handler(request)
        if not self.keeps_alive:
            response.force_close()
        return response


class _Pages:
    def __init__(self, node: NodeView) -> None:
        self.on_loopback = False
        self.history = History(node.deps.telemetry.stats)
        self._node = node
        self._registry = registry_for(node)

    async def status(self, request: web.Request) -> web.Response:
        authorize(request.headers, self._node.deps.settings.admin_token, self.on_loopback)
        return web.json_response(status_of(self._node, self.history))

    async def health(self, request: web.Request) -> web.Response:
        if self._node.is_stopping():
            return web.Response(status=503, text="draining\n")
        return web.Response(text="ok\n")

    async def metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def explain(self, request: web.Request) -> web.Response:
        return web.json_response(await explanation(await self._order(request), self._node.deps))

    async def list(self, request: web.Request) -> web.Response:
        return web.json_response(await listing(await self._order(request), self._node.deps))

    async def purge(self, request: web.Request) -> web.Response:
        order, deps = await self._order(request), self._node.deps
        purges = purges_for(order, deps.router, deps.clock.time())
        return web.json_response((await self._node.persistence.purge(purges))._asdict())

    async def _order(self, request: web.Request) -> bytes:
        authorize(request.headers, self._node.deps.settings.admin_token, self.on_loopback)
        if request.content_type != "application/json":  # A form cannot send that.
            raise ProxyError(415, "send JSON, with Content-Type: application/json")
        return await request.read()


def _asset(name: str, content_type: str) -> Handler:
    body = files(__package__).joinpath("page", name).read_bytes()

    async def handler(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return handler


async def _guard(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_GUARDS)


@web.middleware
async def _as_json_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ProxyError as error:
        headers = {"WWW-Authenticate": "Bearer"} if error.status == 401 else None
        return web.json_response({"error": str(error)}, status=error.status, headers=headers)
