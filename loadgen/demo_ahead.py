"""The demo's second part: pages that expire, with --fetch-ahead and without."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from dhproxy import eventloop
from dhproxy.traces.trace import Trace
from dhproxy.traces.zipf import zipf_trace
from loadgen import demo
from loadgen.processes import Server, start_proxy
from loadgen.report.run_stats import summarise

BUDGET = "25%"
LIFETIME = 2
REQUESTS, _RATE, _PAGES = 700, 100, 25


class Result(NamedTuple):
    mean_wait_seconds: float
    origin_fetches: int
    stale: int
    verified: int


class Comparison(NamedTuple):
    plain: Result
    fetch_ahead: Result


def compare(origin: str, advance: Callable[[], object]) -> Comparison:
    """Both get the same requests at the same time. `advance` is called for each reply."""
    trace = zipf_trace(REQUESTS, 1.01, seed=0, pages=_PAGES, rate=_RATE)
    trace.keys = [f"/news/{key}" for key in trace.keys]
    lifetime = "--force-ttl", f"{LIFETIME}s"
    with (
        start_proxy(origin, *lifetime) as plain,
        start_proxy(origin, *lifetime, "--fetch-ahead", BUDGET) as ahead,
    ):

        async def both() -> Comparison:
            runs = (_measure(trace, proxy, advance) for proxy in (plain, ahead))
            return Comparison(*await asyncio.gather(*runs))

        return eventloop.run(both())


async def _measure(trace: Trace, proxy: Server, advance: Callable[[], object]) -> Result:
    summary = summarise(await demo.replay(trace, proxy.url, advance))
    metrics = await demo.scrape(proxy.admin)
    mean = summary.waiting_seconds / max(summary.completed, 1)
    return Result(mean, metrics.origin_fetches, metrics.outcomes["stale"], summary.verified)
