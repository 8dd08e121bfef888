"""One way's share of a run: the crowd, then the drills, then a look at what is left."""

import asyncio
import contextlib
import gc
import time

from dhproxy import eventloop
from dhproxy.memo import Memo
from tests.server.rig import until
from tests.soak import remains
from tests.soak.crowd import Crowd
from tests.soak.deployment import deployed
from tests.soak.drills import DRILLS, Drills
from tests.soak.origins import Site

CLIENTS = 48
SETTLING = 10
REQUESTS_A_ROUND = 10_000
"""A way gets a round of drills for each so many requests, and at least one."""
MEMO_BYTES = 2**16
"""Small like the store, so that they fill early and their filling is not taken for a leak."""


def soak_alone(way, requests, seed, assets, most_flaws):
    """For a process that does nothing else."""
    for memo in gc.get_objects():
        if isinstance(memo, Memo):
            memo._most = MEMO_BYTES
    gc.freeze()  # Or each sample of memory would walk all that was imported.
    drills = DRILLS * max(1, requests // REQUESTS_A_ROUND)
    report = eventloop.run(soak(way, requests, seed, assets, drills, most_flaws))
    return {**report, "cpu seconds": round(time.process_time(), 1)}


async def soak(way, requests, seed, assets=0, drills=(), most_flaws=1):
    site, tasks = Site(seed, way.tls), asyncio.all_tasks()
    flaws, began, memory, crowd = [], time.monotonic(), remains.Memory(requests), None
    try:
        async with deployed(way, site) as deployment:
            proxy = deployment.proxy
            gc.collect()
            before = remains.descriptors()
            before["sockets"] -= len(deployment.origins)  # Their own will have closed.
            crowd, numbers = Crowd(deployment, seed, assets, most_flaws), memory.watch()
            flaws = crowd.flaws
            if way.disk:
                _count_loads(proxy.store, crowd.seen)
            await asyncio.gather(*(crowd.browse(numbers) for _ in range(CLIENTS)))
            await proxy.settle(SETTLING)
            memory.sample_at_rest()
            if requests and len(flaws) < most_flaws:
                await crowd.read_everything()
            await Drills(deployment, seed, flaws, crowd.seen).run(drills)
            await deployment.stop_origins()
            await proxy.settle()
            flaws += await _left_after_a_purge(proxy, before)
    except AssertionError as error:
        if crowd is None:
            raise
        flaws.append(str(error))
    flaws += [f"left behind: {task}" for task in asyncio.all_tasks() - tasks]
    ahead = vars(proxy.ahead) if hasattr(proxy, "ahead") else {}  # An older checkout has none.
    return {
        "flaws": flaws + memory.flaws(),
        "unknown settings": deployment.unknown_settings,
        "seconds": round(time.monotonic() - began, 1),
        "longest pause": round(deployment.pauses.longest, 1),
        "memory": memory.report(),
        "clients": dict(sorted(crowd.seen.items())),
        "origin": {fault or "sound": count for fault, count in site.faults.items()},
        "outcomes": proxy.outcomes,
        "endings": proxy.endings,
        "ahead": {name: round(total) for name, total in ahead.items() if total},
    }


def _count_loads(store, seen):
    """No reply says which tier it came from."""

    def load(*arguments, load=store.load):
        loading = load(*arguments)
        seen["looked up on disk"] += bool(loading)
        return loading

    store.load = load


async def _left_after_a_purge(proxy, before):
    def left():
        counts = {name: count - before[name] for name, count in remains.descriptors().items()}
        counts["files"] = remains.bodies(proxy.settings.cache_dir)
        return [f"{name} left behind: {count}" for name, count in counts.items() if count > 0]

    await proxy.purge(all=True)
    with contextlib.suppress(AssertionError):
        await until(lambda: not left(), SETTLING)
    return left()
