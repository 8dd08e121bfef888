"""Peak resident memory under each flood, against the formula in the manual."""

import asyncio
import resource
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from dhproxy import eventloop
from dhproxy.errors import DhproxyError
from tests.bench.proxy import floods
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import judge
from tests.bench.proxy.machine import KIB, MIB, peak_resident_bytes, resident_bytes, scratch
from tests.memory_bound import CLIENT, HTTP2_CLIENT, HTTP2_FILES, ORIGIN, most_bytes

MAX_BYTES = 16 * MIB
MAX_FETCHES = 10_000
"""The default, past which requests are queued."""

_SPARE_FILES = 200
_PATIENT = [f"--{name}-timeout=10m" for name in ("connect", "between-bytes", "client", "queue")]


class Row(NamedTuple):
    label: str
    flood: Callable
    count: int
    """At scale 1."""
    flags: tuple[str, ...] = ()
    connections: Callable[[int], tuple[int, int]] = lambda count: (floods.LANES, floods.LANES)
    """The most that are open, to clients and to the origin."""
    status: int = 200
    """What every request must get."""
    client_allowance: int = CLIENT
    disk: bool = False


ROWS = [
    Row("URLs of 30 kB, adaptive", floods.long_urls, 6000, ("--policy=adaptive",)),
    Row("URLs of 30 kB, lru-mad", floods.long_urls, 6000, ("--policy=lru-mad",)),
    Row("URLs of 30 kB, shadows", floods.long_urls, 6000, ("--shadow=adaptive,lru-mad,arc",)),
    Row(
        "requests for linked URLs, --fetch-ahead", floods.linked_pages, 6000, ("--fetch-ahead=25%",)
    ),
    Row("pages of 100 groups", floods.groups, 5000),
    Row("fills of 250 kB at once", floods.fills, 1000, (), lambda n: (n, min(n, MAX_FETCHES))),
    Row(
        "unfinished heads of 8,000 fields",
        floods.unfinished_heads,
        300,
        connections=lambda count: (count, 0),
        status=431,
    ),
    Row(
        "bytes in a response head",
        floods.response_head,
        12_000_000,
        connections=lambda count: (1, 1),
        status=502,
    ),
    Row("variants of one URL", floods.variants, 20_000, ("-k", "100000000")),
    Row("tiny entries", floods.tiny_entries, 20_000, ("-k", "100000000", "--policy=adaptive")),
    Row("texts of 7 MiB to compress", floods.long_texts, 24, ("--compress",)),
    Row(
        "HTTP/2 connections of waiting uploads",
        floods.http2_uploads,
        24,
        ("--max-fetches=1",),
        lambda count: (count, 1),
        status=0,
        client_allowance=HTTP2_CLIENT,
    ),
    Row(
        "HTTP/2 connections stalled on a file",
        floods.http2_downloads,
        24,
        ("--max-object-bytes=256KiB",),
        lambda count: (count, 1),
        status=206,
        client_allowance=HTTP2_CLIENT + HTTP2_FILES,
        disk=True,
    ),
]


def formula(options):
    """Floods of keys, groups, fills and heads at a 16 MiB store, each in a new process."""
    for row in ROWS:
        yield eventloop.run(_measure(row, _within_open_files(row, row.count * options.scale)))


def _within_open_files(row, count):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1] - _SPARE_FILES
    if (needed := sum(row.connections(count))) <= most:
        return count
    print(f"  ulimit -n allows too few sockets for {count:,} {row.label}")
    return count * most // needed


async def _measure(row, count):
    origin, label = floods.Origin(), f"{count:,} {row.label}"
    server = await asyncio.start_server(origin.serve, "127.0.0.1", 0, backlog=MAX_FETCHES)
    origin.port = server.sockets[0].getsockname()[1]
    async with server:
        with ExitStack() as stack:
            disk = ["--cache-dir", stack.enter_context(scratch()) / "cache"] if row.disk else []
            flags = ("--max-bytes", MAX_BYTES, *_PATIENT, *row.flags, *disk)
            proxy = stack.enter_context(dhproxy(origin, *flags))
            idle = resident_bytes(proxy.pid)
            try:
                statuses = await row.flood(proxy.port, origin, count)
            except asyncio.IncompleteReadError:
                raise DhproxyError(f"{label}: the proxy closed a connection") from None
            peak = peak_resident_bytes(proxy.pid)
    clients, fetches = row.connections(count)
    # No flood stalls a body, so no connection is allowed more.
    connections = clients * row.client_allowance + fetches * ORIGIN
    bound = round(most_bytes(MAX_BYTES, connections, idle=idle, disk=row.disk) / MIB)
    facts = [f"idle {idle / MIB:.0f} MiB"]
    if clients > floods.LANES:
        facts.append(f"{(peak - idle) / clients / KIB:,.0f} KiB a client")
    if wrong := sorted(statuses.keys() - {row.status}):
        facts.append(f"status {wrong[0] or 'missing'} instead of {row.status}")
    verdict = judge(f"{label} ({'; '.join(facts)})", [peak / MIB], "at most", bound, ",.0f", " MiB")
    return verdict._replace(met=verdict.met and not wrong)
