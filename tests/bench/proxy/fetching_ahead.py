"""What --fetch-ahead does to waiting on a real log, and to the rate of hits.

The log is sped up until ten of its minutes are one lifetime. All caches get it at the same time,
each from an origin of its own, so whatever else the machine does befalls them alike. A reply is
stale if the origin had made it more than a lifetime before the request was sent.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
from bisect import bisect_right
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean, median
from time import monotonic
from typing import NamedTuple

from aiohttp import ClientError, ClientSession, ClientTimeout, TCPConnector, web

from dhproxy import eventloop
from dhproxy.errors import DhproxyError
from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import referring_keys
from loadgen.clock import frozen_gc
from tests.bench.proxy.contestants import dhproxy, nginx, varnish
from tests.bench.proxy.figures import judge, print_table, ratios
from tests.bench.proxy.machine import KIB, scratch
from tests.bench.proxy.origins import Origin, instant_origin
from tests.bench.proxy.throughput import compare, race_hits

LIFETIME, FETCH, SPEED = 6, 0.1, 100
LONGEST_RUN = 120
PAGE_VIEW = 10
"""In a log with no Referer, an asset belongs to a page that its client got so many seconds ago."""
ASSETS = (".gif", ".jpg", ".jpeg", ".png", ".webp", ".svg", ".ico", ".xbm", ".css", ".js", ".woff2")
BUDGET = "25%"
MOST_LAG = 0.2
STALE_USE = f", stale-while-revalidate={LIFETIME}"

CONTESTANTS = {
    f"--fetch-ahead {BUDGET}": (lambda origin: dhproxy(origin, "--fetch-ahead", BUDGET), ""),
    "dhproxy": (dhproxy, ""),
    "nginx": (partial(nginx, open_files="off", nopush="off"), ""),
    "Varnish": (partial(varnish, flags=("-p", "default_grace=0")), ""),
    "nginx, stale use": (
        partial(
            nginx, open_files="off", nopush="off", directives="proxy_cache_background_update on;"
        ),
        STALE_USE,
    ),
    "Varnish, stale use": (varnish, STALE_USE),
}


class Step(NamedTuple):
    time: float
    path: str
    page: int | None
    """For an asset, the place of the step whose reply it waits for."""


class Run(NamedTuple):
    mean: float
    lag: float
    fetches: int
    stale: float
    sent: list[float]
    """When each step was."""
    fetch_seconds: float | None
    waited: float | None
    """The means by dhproxy's metrics. The wait leaves out what even a hit takes, as advise does."""


COLUMNS = {
    "mean latency ms": (".1f", lambda run: run.mean * 1e3),
    "client's mean lag ms": (".1f", lambda run: run.lag * 1e3),
    "fetches": (",.0f", lambda run: run.fetches),
    "% of replies stale": (".2f", lambda run: run.stale * 100),
}


def waiting(options):
    """A real log at 100 times its speed: 6 s lifetimes, a 100 ms origin, assets after pages."""
    source = options.trace or _default_trace()
    steps = steps_of(read_trace(source))
    assets = sum(step.page is not None for step in steps)
    print(f"  {source.name}: {len(steps):,} requests in {steps[-1].time:.0f} s, {assets:,} assets")
    rounds = [_round(steps) for _ in range(options.rounds)]
    results = dict(zip(CONTESTANTS, zip(*rounds, strict=True), strict=True))
    print_table(results, results.values(), COLUMNS)
    ours, plain, *_ = results.values()
    if (lag := median(run.lag / run.mean for run in ours)) > MOST_LAG:
        raise DhproxyError(f"the client was late by {lag:.0%} of the latency; use a quiet machine")
    for peer in ("nginx", "Varnish"):
        yield judge(f"mean latency / {peer}", ratios(ours, results[peer], "mean"), "at most", 0.7)
    yield judge("stale replies", [run.stale * len(steps) for run in ours], "at most", 0, ".0f", "")
    advised = [_advised_mean(steps, run) for run in plain]
    predicted, waited = fmean(advised) * 1e3, fmean(run.waited for run in ours) * 1e3
    print(f"  mean wait: {waited:.1f} ms; advise, on the plain run's log: {predicted:.1f} ms")
    errors = [abs(mean / run.waited - 1) * 100 for mean, run in zip(advised, ours, strict=True)]
    yield judge("the error of advise", errors, "at most", 10, ".1f", " %")


def hits(options):
    """1 KiB hits over 1,000 keys, each with a Referer, with --fetch-ahead and without."""
    with (
        instant_origin(KIB) as origin,
        dhproxy(origin, "--fetch-ahead", BUDGET, name="--fetch-ahead") as proxy,
        dhproxy(origin, name="without") as plain,
    ):
        results = race_hits([proxy, plain], origin, KIB, options)
    yield compare("1 KiB hits, --fetch-ahead / without", *results, 0.9)


def steps_of(trace):
    """Of the busiest stretch. Paths are numbers, since caches differ in which ones they refuse."""
    if trace.times is None or not (trace.clients or trace.referers):
        raise DhproxyError("the log must have times, and clients or Referer; name another")
    steps, numbers, views, nothing = [], {}, {}, [None] * len(trace.keys)
    referers = referring_keys(trace) if trace.referers else nothing
    rows = zip(trace.times, trace.keys, trace.clients or nothing, referers, strict=True)
    times, span = trace.times, LONGEST_RUN * SPEED
    first = max(range(len(times)), key=lambda row: bisect_right(times, times[row] + span) - row)
    for logged, key, client, referer in islice(rows, first, None):
        if (time := (logged - times[first]) / SPEED) > LONGEST_RUN:
            break
        if key is None:
            continue
        page = None
        if key.partition("?")[0].lower().endswith(ASSETS):
            page = views.get((client, referer))
        else:
            views[client, key] = views[client, None] = len(steps)
        if page is not None and time > steps[page].time + PAGE_VIEW / SPEED:
            page = None
        steps.append(Step(time, f"/{numbers.setdefault(key, len(numbers))}", page))
    return steps


def _default_trace():
    if folder := os.environ.get("DHPROXY_TRACES"):
        return Path(folder) / "sites" / "nasa-july.log.gz"
    raise DhproxyError("there is no real log; name one with --trace FILE, or set DHPROXY_TRACES")


def _round(steps):
    with ExitStack() as stack:
        runs = []
        for start, directive in CONTESTANTS.values():
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            cache = stack.enter_context(start(Origin(listener.getsockname()[1], None)))
            runs.append(partial(_replay, steps, cache, listener, directive))

        async def together():
            # Out of step, so that no cache's requests are always the first to be sent.
            return await asyncio.gather(*(run(place * 0.37) for place, run in enumerate(runs)))

        with frozen_gc():
            return eventloop.run(together())


async def _replay(steps, cache, listener, directive, offset):
    fetches, waits, stale, sent, tasks = [], [], [], [0.0] * len(steps), []

    async def answer(request):
        fetches.append(request.path)
        await asyncio.sleep(FETCH)
        fields = {"Cache-Control": f"max-age={LIFETIME}{directive}", "Made": str(monotonic())}
        return web.Response(text=request.path, headers=fields)

    async def ask(session, place):
        step, fields = steps[place], {}
        if step.page is not None:
            await tasks[step.page]
            fields["Referer"] = cache.url + steps[step.page].path
        sent[place] = monotonic()
        try:
            async with session.get(cache.url + step.path, headers=fields) as reply:
                if await reply.text() != step.path:
                    raise DhproxyError(f"{cache.name} sent a wrong body, with {reply.status}")
        except ClientError as error:
            raise DhproxyError(f"a request to {cache.name} failed: {error}") from None
        waits.append(monotonic() - sent[place])
        stale.append(sent[place] > float(reply.headers["Made"]) + LIFETIME)

    async with AsyncExitStack() as stack:
        runner = web.ServerRunner(web.Server(answer))
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener).start()
        session = ClientSession(connector=TCPConnector(limit=0), timeout=ClientTimeout(60))
        await stack.enter_async_context(session)
        began = monotonic() + offset
        for place, step in enumerate(steps):
            if (early := began + step.time - monotonic()) > 0:
                await asyncio.sleep(early)
            tasks.append(asyncio.create_task(ask(session, place)))
        await asyncio.gather(*tasks)
        fetch_seconds, waited = None, None
        if cache.name == "dhproxy":
            fetch_seconds, waited = await asyncio.to_thread(_own_means, cache, len(steps))
        lag = fmean(
            at - began - step.time
            for at, step in zip(sent, steps, strict=True)
            if step.page is None
        )
        return Run(fmean(waits), lag, len(fetches), fmean(stale), sent, fetch_seconds, waited)


def _own_means(cache, requests):
    fetching, fetches = (
        cache.counter(f"dhproxy_fetch_duration_seconds_{p}") for p in ("sum", "count")
    )
    return fetching / fetches, cache.counter("dhproxy_wait_seconds_total") / requests


def _advised_mean(steps, plain):
    """What `advise` expects of the budget, from the log that a plain cache would have written."""
    with scratch() as folder:
        with (log := folder / "log.jsonl").open("w") as file:
            for time, step in sorted(zip(plain.sent, steps, strict=True), key=lambda pair: pair[0]):
                referer = "-" if step.page is None else f"http://example.org{steps[step.page].path}"
                print(json.dumps({"time": time, "url": step.path, "referer": referer}), file=file)
        command = [sys.executable, "-m", "dhproxy", "advise", log, "--json", "--time-unit=s"]
        command += [
            f"--delay={plain.fetch_seconds:.4f}s",
            f"--ttl={LIFETIME}s",
            f"--fetch-ahead={BUDGET}",
        ]
        done = subprocess.run(
            [*command, "-k=10000", "--policy=lru"], capture_output=True, text=True
        )
    if done.returncode:
        raise DhproxyError(f"advise failed: {done.stderr.strip()}")
    return json.loads(done.stdout)["best"]["mean_latency"]
