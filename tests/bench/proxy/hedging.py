"""What --hedge does to the tail of waiting, and what it costs in fetches."""

import asyncio
import random
import socket
from time import perf_counter
from typing import NamedTuple

from aiohttp import ClientSession, web

from dhproxy.errors import DhproxyError
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import alternate, judge, print_table, ratios
from tests.bench.proxy.origins import Origin

REQUESTS, CLIENTS = 4000, 25
SHORTEST, SHAPE, LONGEST = 0.02, 1.5, 2


class Run(NamedTuple):
    median: float
    p99: float
    fetches: int


COLUMNS = {
    "median ms": (",.0f", lambda run: run.median * 1e3),
    "p99 ms": (",.0f", lambda run: run.p99 * 1e3),
    "fetches": (",.0f", lambda run: run.fetches),
}


def hedge(options):
    """4,000 misses whose fetch times are Pareto, from 20 ms to 2 s, with --hedge and without."""

    def measure(flags):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            origin = Origin(listener.getsockname()[1], None)
            with dhproxy(origin, *flags) as proxy:
                return asyncio.run(load(proxy, listener))

    hedged, plain = alternate([["--hedge"], []], measure, options.rounds)
    print_table(["--hedge", "without"], [hedged, plain], COLUMNS)
    yield judge("p99 with --hedge / without", ratios(hedged, plain, "p99"), "at most", 0.667)
    more = ratios(hedged, plain, "fetches")
    yield judge("fetches with --hedge / without", more, "at most", 1.06, ".3f")


async def load(proxy, listener):
    """A key's first fetch takes as long in every run, and its second has a time of its own."""
    fetches, waits, keys = dict.fromkeys(range(REQUESTS), 0), [], iter(range(REQUESTS))

    async def answer(request):
        fetches[key := int(request.path[1:])] += 1
        drawn = random.Random(f"{key} {fetches[key]}").paretovariate(SHAPE)
        await asyncio.sleep(min(SHORTEST * drawn, LONGEST))
        return web.Response(body=b"page", headers={"Cache-Control": "max-age=60"})

    async def browse(session):
        for key in keys:
            began = perf_counter()
            async with session.get(f"{proxy.url}/{key}") as reply:
                if await reply.read() != b"page":
                    raise DhproxyError(f"a request got {reply.status}")
            waits.append(perf_counter() - began)

    runner = web.ServerRunner(web.Server(answer, handler_cancellation=True))
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        async with ClientSession() as session:
            await asyncio.gather(*(browse(session) for _ in range(CLIENTS)))
    finally:
        await runner.cleanup()
    waits.sort()
    return Run(waits[REQUESTS // 2], waits[REQUESTS * 99 // 100], sum(fetches.values()))
