"""What a snapshot costs: python tests/bench/snapshot.py [ENTRIES [BODY_BYTES]]

A pause is the time between two turns of the event loop. Its CPU time is the save's doing; by the
wall clock it also has the machine's noise, which the same span without a save shows.
"""

import asyncio
import gc
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

from dhproxy import eventloop
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.purge import Purge, Scope
from dhproxy.clock import Clock
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.sharing import Audience
from dhproxy.server.config import loading as config
from dhproxy.server.runtime.node import Node
from dhproxy.server.snapshot.manager import SnapshotManager

ORIGIN = "http://127.0.0.1:8000"
HEAD = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nContent-Type: text/plain\r\n"
SAVES = 5


async def longest_pause(work):
    """In milliseconds: on the loop's own CPU clock, and by the wall clock."""
    task, cpu, wall = asyncio.ensure_future(work), 0, 0
    while not task.done():
        before = time.thread_time(), time.monotonic()
        await asyncio.sleep(0)
        cpu = max(cpu, time.thread_time() - before[0])
        wall = max(wall, time.monotonic() - before[1])
    return cpu * 1000, wall * 1000


def microseconds_a_purge(node, targets):
    purges = [Purge(Scope.URL, target, frozenset({""})) for target in targets]
    began = time.thread_time()
    for purge in purges:
        for listener in node.deps.cache.purge_listeners:
            listener(purge)
    return (time.thread_time() - began) / len(purges) * 1e6


async def main(file, entries=100_000, size=1024):
    settings = config.load({"origin": ORIGIN, "k": str(entries), "max_bytes": "8GiB"}, {}, None)
    node, now = Node(settings, Clock()), time.time()
    urls = [f"/page/{number}" for number in range(entries)]
    for url in urls:
        terms = CacheMeta(Audience.ANYONE, now, now + 3600)
        node.deps.cache.store.land(Entry(url, url, ORIGIN, 200, HEAD, os.urandom(size), terms, 0.1))
    gc.collect()

    snapshots = SnapshotManager(node.deps, str(file))
    async with snapshots.running():
        began = time.monotonic()
        await snapshots.save()
        seconds = time.monotonic() - began
        print(
            f"{entries:,} entries, {file.stat().st_size / 2**20:.0f} MiB: saved in {seconds:.2f} s"
        )
        for name, work in (("saving", snapshots.save), ("idle", lambda: asyncio.sleep(seconds))):
            cpu, wall = zip(*[await longest_pause(work()) for _ in range(SAVES)], strict=True)
            print(
                f"{name}: longest pause {statistics.median(cpu):.1f} ms of CPU (worst of {SAVES},"
                f" {max(cpu):.1f}), {statistics.median(wall):.1f} ms by the wall clock"
            )
        for name in ("a saved page", "any other"):
            print(f"invalidating {name} adds {microseconds_a_purge(node, urls[:1000]):.1f} µs")

    restarted, began = Node(settings, Clock()), time.monotonic()
    async with SnapshotManager(restarted.deps, str(file)).running():
        print(f"loaded {len(restarted.deps.cache.store):,} in {time.monotonic() - began:.2f} s")
    for each in (node, restarted):
        await each.origins.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        eventloop.run(main(Path(folder, "snapshot"), *map(int, sys.argv[1:])))
