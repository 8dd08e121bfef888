"""The origin's HTTP side."""

import asyncio
import signal
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from dhproxy.eventloop import binding
from dhproxy.units import Address
from loadgen.clock import sleep_until
from loadgen.origin.bodies import SIZE_FIELD, Body
from loadgen.origin.catalogue import Catalogue
from loadgen.paths import STATS, split_run

_CHUNK = 2**18
_RUNS_KEPT = 1000


class Origin:
    def __init__(self, catalogue: Catalogue, ttl: float) -> None:
        self.catalogue = catalogue
        self.fetches = 0
        self._fetches_by_run: Counter[str] = Counter()
        self._cache_control = f"public, max-age={ttl:.0f}"

    @asynccontextmanager
    async def listening(self, address: Address) -> AsyncIterator[str]:
        """Serve for the length of the block. Yields the URL."""
        runner = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=0.5)
        await runner.setup()
        try:
            with binding(address, "--listen"):
                await web.TCPSite(runner, *address, backlog=4096).start()
            yield f"http://{Address(address.host, runner.addresses[0][1])}"
        finally:
            await runner.cleanup()

    async def serve(self, address: Address, ready: Callable[[str], None]) -> None:
        """Serve until SIGINT or SIGTERM."""
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with self.listening(address) as url:
            ready(url)
            await stop.wait()

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        arrived = time.monotonic()
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={"Allow": "GET, HEAD"})
        if request.raw_path.partition("?")[0] == STATS:
            return self._stats(request.query.get("run"))
        run, path = split_run(request.raw_path)
        self._count(run)
        await sleep_until(arrived + self.catalogue.draw_delay(path))
        return await self._send(request, self.catalogue.size_of(path))

    def _count(self, run: str | None) -> None:
        self.fetches += 1
        if run:
            self._fetches_by_run[run] += 1
            if len(self._fetches_by_run) > _RUNS_KEPT:
                del self._fetches_by_run[next(iter(self._fetches_by_run))]

    def _stats(self, run: str | None) -> web.Response:
        fetches = self._fetches_by_run[run] if run else self.fetches
        return web.json_response({"fetches": fetches}, headers={"Cache-Control": "no-store"})

    async def _send(self, request: web.BaseRequest, size: int) -> web.StreamResponse:
        body = Body(request.raw_path)
        tag = f"{body.digest[:16]}-{size}"
        headers = {"Cache-Control": self._cache_control, "ETag": f'"{tag}"'}
        if any(known.value in (tag, "*") for known in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        headers |= {"Content-Type": "text/plain", SIZE_FIELD: str(size)}
        if size <= _CHUNK:
            return web.Response(body=body.part(0, size), headers=headers)
        response = web.StreamResponse(headers=headers)
        response.content_length = size
        with suppress(ConnectionError):
            await response.prepare(request)
            for offset in range(0, size if request.method == "GET" else 0, _CHUNK):
                await response.write(body.part(offset, min(_CHUNK, size - offset)))
        return response
