"""Resident memory, while far more data passes through than the proxy may keep."""

import socket
import time

from dhproxy.errors import DhproxyError
from tests.bench.proxy import crowd, wrk
from tests.bench.proxy.client import PATH, connect, get
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import judge
from tests.bench.proxy.machine import GIB, KIB, MIB, peak_resident_bytes, resident_bytes
from tests.bench.proxy.origins import instant_origin

MIX = {KIB: 80, 20 * KIB: 60, 200 * KIB: 40, MIB: 14, 8 * MIB: 4, 30 * MIB: 1, 48 * MIB: 1}
"""Of 200 bodies, how many have each size. The largest is past --max-object-bytes."""
PASSING = 10
FLAT_MIB = 16
STALL_SECONDS = 1
READERS = 200
SHARED_BODY = 16 * MIB
"""More than a socket's buffers take, so the proxy has to hold the rest for a stalled client."""


def memory(_):
    """Ten times the default --max-bytes in mixed sizes, on 64 connections; then a 1 GiB body."""
    with instant_origin(*MIX, GIB) as origin:
        with dhproxy(origin) as proxy:
            yield _churn(proxy, origin)
        with dhproxy(origin) as proxy:
            yield _download(proxy)


def copies(_):
    """200 clients get a hit on one 16 MiB body, and all stall before they read it."""
    path = PATH % (SHARED_BODY, 0)
    with instant_origin(SHARED_BODY) as origin, dhproxy(origin) as proxy:
        with connect(proxy.port) as connection:
            get(connection, path).read()
        before = resident_bytes(proxy.pid)
        with crowd.gather(proxy, READERS) as connections:
            crowd.ask(proxy, connections, path)
            for connection in connections:
                connection.recv(1, socket.MSG_PEEK)
            growth = resident_bytes(proxy.pid) - before
            crowd.collect(proxy, connections, SHARED_BODY)
        if (fetches := origin.fetches()) != 1:
            raise DhproxyError(f"the body was fetched {fetches:,} times, so not all were hits")
    each = growth / READERS / KIB
    yield judge("memory for each client of a 16 MiB hit", [each], "under", 100, ",.1f", " KiB")


def _churn(proxy, origin):
    ceiling = proxy.counter("dhproxy_cache_max_bytes")
    # Spread evenly, so that large and small bodies are in flight together.
    places = sorted(((n + 0.5) / many, size) for size, many in MIX.items() for n in range(many))
    sizes = [size for _, size in places]
    passed, fullest, run = 0, 0, 0
    while passed < PASSING * ceiling:
        run += 1
        passed += wrk.misses(proxy, origin, sizes, run, seconds=5).bytes
        fullest = max(fullest, proxy.counter("dhproxy_cache_bytes"))
    if not (evictions := proxy.counter("dhproxy_evictions_total")):
        raise DhproxyError("the store never filled")
    print(
        f"  {passed / MIB:,.0f} MiB passed; the store held {fullest / MIB:.0f} of"
        f" {ceiling / MIB:.0f} MiB, and evicted {evictions:,.0f} entries"
    )
    peak, bound = peak_resident_bytes(proxy.pid) / MIB, ceiling / MIB * 1.3 + 100
    return judge("peak resident memory", [peak], "under", bound, ".0f", " MiB")


def _download(proxy):
    before, buffer = resident_bytes(proxy.pid), bytearray(MIB)
    with connect(proxy.port) as connection:
        response = get(connection, PATH % (GIB, 0))
        # The origin is ready with the rest, and only back-pressure keeps it out of the proxy.
        time.sleep(STALL_SECONDS)
        received = sum(iter(lambda: response.readinto(buffer), 0))
    if received != GIB:
        raise DhproxyError(f"the download ended after {received:,} bytes")
    growth = (peak_resident_bytes(proxy.pid) - before) / MIB
    return judge("peak growth over a 1 GiB download", [growth], "under", FLAT_MIB, ".1f", " MiB")
