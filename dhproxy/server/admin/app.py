"""The admin port's routes."""

import contextlib
import logging
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from dhproxy.eventloop import binding
from dhproxy.http.messages import Refusal
from dhproxy.server.admin.access import authorize, is_loopback
from dhproxy.server.admin.metrics import registry_for
from dhproxy.server.admin.purging import purges_for
from dhproxy.server.node import Node
from dhproxy.units import Address

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LARGEST_BODY = 256 * 1024

# aiohttp would print a traceback for each malformed request.
_silent = logging.Logger("dhproxy.admin", logging.CRITICAL)


@contextlib.asynccontextmanager
async def serving(node: Node) -> AsyncIterator[Address]:
    pages = _Pages(node)
    app = web.Application(middlewares=[_refusals], client_max_size=_LARGEST_BODY)
    app.add_routes(
        [
            web.get("/healthz", pages.health),
            web.get("/metrics", pages.metrics),
            web.post("/purge", pages.purge),
        ]
    )
    runner = web.AppRunner(app, access_log=None, logger=_silent, shutdown_timeout=1)
    await runner.setup()
    try:
        with binding(node.settings.admin, "--admin"):
            await web.TCPSite(runner, *node.settings.admin).start()
        pages.on_loopback = all(is_loopback(address[0]) for address in runner.addresses)
        yield Address(*runner.addresses[0][:2])
    finally:
        await runner.cleanup()


class _Pages:
    def __init__(self, node: Node) -> None:
        self.on_loopback = False
        self._node = node
        self._registry = registry_for(node)

    async def health(self, request: web.Request) -> web.Response:
        if self._node.stopping:
            return web.Response(status=503, text="draining\n")
        return web.Response(text="ok\n")

    async def metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def purge(self, request: web.Request) -> web.Response:
        node = self._node
        authorize(request.headers, node.settings.admin_token, self.on_loopback)
        if request.content_type != "application/json":  # A form cannot send that.
            raise Refusal(415, "send JSON, with Content-Type: application/json")
        counts = [node.cache.purge(p) for p in purges_for(await request.read(), node.router)]
        return web.json_response(
            {
                "purged": sum(removed for removed, _ in counts),
                "outdated": sum(outdated for _, outdated in counts),
            }
        )


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        headers = {"WWW-Authenticate": "Bearer"} if refusal.status == 401 else None
        return web.json_response({"error": str(refusal)}, status=refusal.status, headers=headers)
