"""A package mirror: many cold installs at once, and the cost of rewriting a long index."""

import gzip
import json
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import NamedTuple

from dhproxy.errors import DhproxyError
from tests.bench.proxy.client import connect, get
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import alternate, judge, print_table, ratios
from tests.bench.proxy.machine import MIB, peak_resident_bytes, resident_bytes, scratch
from tests.bench.proxy.origins import Origin
from tests.clients.managers import Pip, payload
from tests.web_server import WebServer

INSTALLS = 20
HIT_SECONDS = 0.002
"""A small hit is due this often, and its latency counts from then."""
GZIP = {"Accept-Encoding": "gzip"}


class Rewrite(NamedTuple):
    seconds: float
    growth: int
    p99: float


COLUMNS = {
    "seconds": (".2f", lambda run: run.seconds),
    "peak growth, MiB": (".1f", lambda run: run.growth / MIB),
    "p99 of hits, ms": (".1f", lambda run: run.p99 * 1e3),
}


@contextmanager
def mirror(kind, server, *flags):
    with scratch() as folder:
        flags = "--mirror", f"{kind}={server.url}", "--cache-dir", Path(folder, "cache"), *flags
        with dhproxy(Origin(server.port, None), *flags) as proxy:
            yield proxy


def farm(_):
    """20 cold pip installs at once, from a download host that takes 2 s. One round."""
    with WebServer() as index, WebServer(delay=2) as files, scratch() as folder:
        pip = Pip(index, files)
        pip.release(1)
        homes = [Path(folder, str(number)) for number in range(INSTALLS)]
        for home in homes:
            home.mkdir()
        hosts = "--download-hosts", f"127.0.0.1:{files.port}"
        with mirror("pypi", index, *hosts) as proxy, ThreadPoolExecutor(INSTALLS) as threads:
            lines = [f"{proxy.url}/pypi/simple/"]
            if set(threads.map(lambda home: pip.install(lines, home), homes)) != {payload(1)}:
                raise DhproxyError("an install got other bytes")
    fetches = Counter(path for path, _ in files.log)
    yield judge("most fetches of one file", [max(fetches.values())], "at most", 1, "d", "")


def long_index(options):
    """Rewriting an index of 50 MB and one of 5 MB, gzipped, while small hits are served."""
    with WebServer() as server:
        server.publish("/a.tgz/-/a-1.tgz", bytes(1024))
        for kind, make, media_type in (
            ("npm", _json, "application/json"),
            ("pypi", _html, "text/html"),
        ):
            for megabytes in 50, 5:
                body = gzip.compress(make(server.url, megabytes * 10**6), 1)
                fields = {"Content-Type": media_type, "Content-Encoding": "gzip"}
                server.publish(f"/{megabytes}", body, fields)
            long, short = alternate(
                [50, 5], lambda size, kind=kind: _rewrite(kind, server, size), options.rounds
            )
            print_table([f"{kind}, 50 MB", f"{kind}, 5 MB"], [long, short], COLUMNS)
            p99s = [run.p99 * 1e3 for run in long]
            yield judge(f"{kind}: p99 of hits, during 50 MB", p99s, "under", 20, ".1f", " ms")
            for field in "seconds", "growth":
                label = f"{kind}: {field} for 50 MB / 5 MB"
                yield judge(label, ratios(long, short, field), "at most", 12, ".1f")


def _json(url, size):
    random, versions = Random(1), {}
    for number in range(size // 1000):
        dist = {"tarball": f"{url}/a/-/a-{number}.tgz", "integrity": random.randbytes(44).hex()}
        versions[str(number)] = {
            "needs": {f"package-{n}": "^1.2.3" for n in range(35)},
            "dist": dist,
        }
    return json.dumps({"versions": versions}).encode()


def _html(url, size):
    random = Random(1)
    link = '<a href="{}/packages/{}/a-{}.whl#sha256={}" data-requires-python="&gt;=3.9">a.whl</a>\n'
    hashes = (
        (random.randbytes(32).hex(), n, random.randbytes(32).hex()) for n in range(size // 232)
    )
    return "".join(link.format(url, *parts) for parts in hashes).encode()


def _rewrite(kind, server, megabytes):
    done, latencies = threading.Event(), []
    with mirror(kind, server) as proxy, connect(proxy.port) as small, connect(proxy.port) as large:

        def hit():
            get(small, f"/{kind}/a.tgz/-/a-1.tgz", {}).read()

        def keep_hitting():
            due = time.perf_counter()
            while not done.wait(max(due - time.perf_counter(), 0)):
                hit()
                latencies.append(time.perf_counter() - due)
                due += HIT_SECONDS

        hit()
        resident = resident_bytes(proxy.pid)
        with ThreadPoolExecutor(1) as thread:
            hitting, began = thread.submit(keep_hitting), time.perf_counter()
            try:
                body = get(large, f"/{kind}/{megabytes}", GZIP).read()
                seconds = time.perf_counter() - began
            finally:
                done.set()
            hitting.result()
        growth = peak_resident_bytes(proxy.pid) - resident
    if server.url.encode() + b"/" in gzip.decompress(body):
        raise DhproxyError("the index still has links to the origin")
    return Rewrite(seconds, growth, sorted(latencies)[len(latencies) * 99 // 100])
