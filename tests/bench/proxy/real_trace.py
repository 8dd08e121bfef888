"""Mean latency at the client on a real trace, where every cache has room for as many objects.

nginx's `max_size` cannot give it a set room. Its cache manager looks only every ten seconds, and
until then the cache grows freely. A full zone of keys makes it evict at once, so here it has the
smallest zone. Fetches in flight take keys too, so a first run counts how many objects it really
holds, and the others get that room. Every later run is counted as well.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from dhproxy.errors import DhproxyError
from dhproxy.traces.read import read_trace
from tests.bench.proxy.client import BROWSER, connect, get
from tests.bench.proxy.contestants import dhproxy, nginx, varnish
from tests.bench.proxy.figures import alternate, judge, print_table, ratios
from tests.bench.proxy.machine import KIB, cpu_seconds, scratch
from tests.bench.proxy.origins import slow_origin

REQUESTS, RATE = 7000, 1000
SIZE = 16 * KIB
"""Of every body. Varnish's least storage is 1 MiB, which is 60 of these."""
EQUAL = 0.05
"""The share by which a cache's count of objects may differ from k."""
MOST_LAG = 0.1
"""The share of the mean latency that may be the client's own lateness in sending."""

# With open_file_cache, nginx can go on serving a file that it has evicted.
small_nginx = partial(nginx, zone="32k", open_files="off", nopush="off")


class Replay(NamedTuple):
    """Times are seconds."""

    mean: float
    p99: float
    lag: float
    cpu_a_request: float
    fetches: int
    objects: float
    """The mean number held, over the second half of the run."""


COLUMNS = {
    "mean ms": (".2f", lambda run: run.mean * 1e3),
    "p99 ms": (".0f", lambda run: run.p99 * 1e3),
    "fetches": (",.0f", lambda run: run.fetches),
    "objects held": (".0f", lambda run: run.objects),
    "CPU µs a request": (".0f", lambda run: run.cpu_a_request * 1e6),
    "client's mean lag ms": (".2f", lambda run: run.lag * 1e3),
}


def trace(options):
    """A real trace at 1,000 requests a second, a 100 ms origin, and equal room."""
    source = options.trace or _default_trace()
    keys = [key for key in read_trace(source, limit=REQUESTS).keys if key is not None]
    with scratch() as folder, slow_origin("100ms", SIZE) as origin:
        # Numbers, since the caches differ in which odd paths they refuse or take for the same.
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        path = folder / "trace.txt"
        path.write_text("".join(f"/pages/{numbers[key]}\n" for key in keys))

        def measure(start):
            with start(origin) as cache:
                return _replay(cache, origin, path)

        k = round(measure(small_nginx).objects)
        print(f"  {source.name}: {len(keys):,} requests, {len(numbers):,} keys, room for {k}")
        if len(numbers) < 2 * k:
            raise DhproxyError(f"{source} has too few keys to fill the caches; name another")
        contestants = {
            "lru": lambda origin: dhproxy(origin, "-k", k, "--policy", "lru"),
            "adaptive": lambda origin: dhproxy(origin, "-k", k, "--policy", "adaptive"),
            "nginx": small_nginx,
            "Varnish": partial(varnish, room=round((k + 0.5) * _varnish_bytes_an_object(origin))),
        }
        measured = alternate(list(contestants.values()), measure, options.rounds)
    print_table(contestants, measured, COLUMNS)
    results = dict(zip(contestants, measured, strict=True))
    for name, runs in results.items():
        if (lag := median(run.lag / run.mean for run in runs)) > MOST_LAG:
            raise DhproxyError(
                f"{lag:.0%} of {name}'s latency was the client's lag; use a quiet machine"
            )
        if abs((held := median(run.objects for run in runs)) / k - 1) > EQUAL:
            raise DhproxyError(f"the room was not equal: {name} held {held:.0f} objects, not {k}")
    for policy in ("lru", "adaptive"):
        for peer in ("nginx", "Varnish"):
            values = ratios(results[policy], results[peer], "mean")
            yield judge(f"mean latency, {policy} / {peer}", values, "under", 1, ".3f")


def _default_trace():
    if folder := os.environ.get("DHPROXY_TRACES"):
        return Path(folder) / "formats" / "nasa.log"
    raise DhproxyError("there is no real trace; name one with --trace FILE, or set DHPROXY_TRACES")


def _varnish_bytes_an_object(origin):
    """Its storage is in bytes, and it charges an object for its head and its own records too."""
    with varnish(origin) as cache, connect(cache.port) as connection:
        get(connection, "/pages/100").read()
        return cache.counter("SMA.s0.g_bytes")


def _replay(cache, origin, path):
    command = [sys.executable, "-m", "loadgen", "replay", path, "--json", f"--rate={RATE}"]
    command += ["--format=keys", f"--target=http://127.0.0.1:{cache.port}"]
    command += [f"--header={name}: {value}" for name, value in BROWSER.items()]
    fetches, cpu, counts = origin.fetches(), cpu_seconds(cache.pid), []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as client:
        try:
            output, notes = _watch(client, cache, counts)
        finally:
            client.terminate()
    cpu = cpu_seconds(cache.pid) - cpu
    if not output:
        raise DhproxyError(f"the replay failed: {' '.join(notes.decode().split())}")
    result = json.loads(output)
    if result["verified"] != result["planned"]:
        raise DhproxyError(
            f"{cache.name} gave the right body to {result['verified']:,} of {result['planned']:,}"
            f" requests; statuses {result['statuses']}, errors {result['errors']}"
        )
    counts = [count for count in counts if count] or [cache.objects()]
    return Replay(
        mean=result["latency_seconds"]["mean"],
        p99=result["latency_seconds"]["p99"],
        lag=result["lag_seconds"]["mean"],
        cpu_a_request=cpu / result["planned"],
        fetches=origin.fetches() - fetches,
        objects=fmean(counts[len(counts) // 2 :]),
    )


def _watch(client, cache, counts):
    # nginx's count moves with its fetches, and costs it nothing. The others' stand still.
    interval = 0.1 if cache.name == "nginx" else 2
    while True:
        try:
            return client.communicate(timeout=interval)
        except subprocess.TimeoutExpired:
            counts.append(cache.objects())
