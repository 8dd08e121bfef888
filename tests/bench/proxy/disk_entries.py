"""What many entries on disk cost: at a start, in memory, and for each request."""

import copy
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from dhproxy.cache.key import base_key
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.database import Database
from dhproxy.cache.storage.disk.folder import Folder
from dhproxy.errors import DhproxyError
from tests.bench.proxy import throughput, wrk
from tests.bench.proxy.client import PATH
from tests.bench.proxy.cold_files import download
from tests.bench.proxy.contestants import Cache, dhproxy
from tests.bench.proxy.disk_contestants import folder_on_disk
from tests.bench.proxy.figures import alternate, judge, print_table, ratios
from tests.bench.proxy.machine import cpu_seconds, resident_bytes
from tests.bench.proxy.origins import instant_origin

SIZE = 200
LITTLE_MEMORY = ("--max-bytes", "1MiB", "--max-object-bytes", "1KiB")
"""So that nearly every hit comes from the disk, whatever the count."""
FLAT = 2
"""How much dearer one request may be among ten times the entries."""
_AT_ONCE = 10_000
_ONE_IN = 20
"""Of the entries, this share has the tag."""
_LISTING_SECONDS = 200


class Start(NamedTuple):
    first_hit: float
    """Seconds since the process began."""
    listed: float
    """The same, until it had read the whole index."""
    longest: float
    """Of the hits meanwhile."""
    cpu: float
    memory: int
    """Both beyond what a start with one entry takes."""


class Store(NamedTuple):
    proxy: Cache
    entries: int
    start: Start


COLUMNS = {
    "first hit, s": (".2f", lambda store: store.start.first_hit),
    "index read, s": (".1f", lambda store: store.start.listed),
    "longest hit meanwhile, ms": (".0f", lambda store: store.start.longest * 1e3),
    "CPU µs an entry": (".1f", lambda store: store.start.cpu / store.entries * 1e6),
    "resident bytes an entry": (".0f", lambda store: store.start.memory / store.entries),
}


def hundred_thousand(options):
    """100,000 entries on disk against 10,000: one start, then hits, then misses that evict."""
    return _compare(10_000, 100_000, options)


def million(options):
    """A million entries on disk against 100,000: one start, then hits, then misses that evict."""
    return _compare(100_000, 1_000_000, options)


def admin_work(options, entries=1_000_000):
    """Hits from disk among a million entries, while they are listed and while a tag is purged."""
    with instant_origin(SIZE) as origin, _store(origin, entries) as store:
        proxy, tagged = store.proxy, entries // _ONE_IN - 1

        def ask(*words):
            command = [sys.executable, "-m", "dhproxy", *words, "--admin", proxy.admin, "--json"]
            return json.loads(subprocess.check_output(command))

        work = {
            "listed": lambda: len(ask("list", "--group", "tag")["nodes"][0]["entries"]),
            "purged softly": lambda: ask("purge", "--soft", "--group", "tag")["purged"],
            "purged": lambda: ask("purge", "--group", "tag")["purged"],
        }
        keys = (key for key in count(1, 7919) if key % _ONE_IN)
        for name, do in work.items():
            with ThreadPoolExecutor(1) as thread:
                reached, waits = thread.submit(do), []
                while not reached.done():
                    began = time.perf_counter()
                    download(proxy, PATH % (SIZE, next(keys) % entries), SIZE)
                    waits.append((time.perf_counter() - began) * 1e3)
            if reached.result() != tagged:
                raise DhproxyError(f"{reached.result():,} of {tagged:,} entries were {name}")
            p99 = sorted(waits)[len(waits) * 99 // 100]
            yield judge(f"p99 of hits while {tagged:,} are {name}", [p99], "under", 20, unit=" ms")


def _compare(few, many, options):
    runs, against = count(1), f"{many:,} / {few:,}"

    def hits(store):
        return wrk.hits(store.proxy, origin, SIZE, range(store.entries), options.seconds)

    def misses(store):
        return wrk.misses(store.proxy, origin, [SIZE], next(runs), options.seconds)

    with (
        instant_origin(SIZE) as origin,
        _store(origin, many) as large,
        _store(origin, few) as small,
    ):
        names = [large.proxy.name, small.proxy.name]
        print_table(names, [[large], [small]], COLUMNS)
        yield judge(f"first hit among {many:,}", [large.start.first_hit], "under", 10, unit=" s")
        for field, label in (("memory", "memory"), ("cpu", "CPU time to read the index")):
            growth = ratios([large.start], [small.start], field)
            yield judge(f"{label}, {against}", growth, "at most", many / few)
        for measure, label in ((hits, "a disk hit"), (misses, "a miss that evicts")):
            loads = alternate([large, small], measure, options.rounds)
            print_table(names, loads, throughput.COLUMNS)
            growth = ratios(*loads, "cpu_a_request")
            yield judge(f"CPU time for {label}, {against}", growth, "at most", FLAT)


@contextmanager
def _store(origin, entries):
    with folder_on_disk() as folder:
        flags = ("--cache-dir", folder, "-k", entries, *LITTLE_MEMORY)
        with dhproxy(origin, *flags) as proxy:
            download(proxy, PATH % (SIZE, 0), SIZE)
            _await_listing(proxy, 1)
            idle_cpu, idle_memory = cpu_seconds(proxy.pid), resident_bytes(proxy.pid)
        _multiply(folder, entries)
        fetches, began = origin.fetches(), time.perf_counter()
        with dhproxy(origin, *flags, name=f"{entries:,}") as proxy:
            download(proxy, PATH % (SIZE, entries - 1), SIZE)  # The last that it will list.
            first_hit = time.perf_counter() - began
            longest = _await_listing(proxy, entries)
            listed = time.perf_counter() - began
            if origin.fetches() != fetches:
                raise DhproxyError("an entry on disk was fetched again")
            cpu, memory = cpu_seconds(proxy.pid) - idle_cpu, resident_bytes(proxy.pid) - idle_memory
            yield Store(proxy, entries, Start(first_hit, listed, longest, cpu, memory))


def _multiply(folder, entries):
    """Copy the index's one entry under other URLs, which is far quicker than fetching them."""
    with closing(Database(Folder(str(folder)).index_path)) as database:
        [listing], _ = database.list_after((0, 0), 1)
        saved = rows.parse(database.find(listing.key, False))
        site = listing.url.removesuffix(PATH % (SIZE, 0))
        for first in range(1, entries, _AT_ONCE):
            changes = {}
            for number in range(first, min(first + _AT_ONCE, entries)):
                entry = copy.copy(saved.entry)
                if number % _ONE_IN == 0:
                    entry.meta = replace(entry.meta, groups=frozenset({"tag"}))
                url = entry.url = site + PATH % (SIZE, number)
                key = entry.key = base_key(url)
                changes[key] = listing._replace(key=key, url=url), saved._replace(entry=entry)
            if trouble := database.apply(changes):
                raise DhproxyError(f"cannot fill the index: {trouble}")
            database.commit()
    os.sync()


def _await_listing(proxy, entries):
    """Asks for a hit ten times a second meanwhile. Returns the longest that one took."""
    longest, deadline, key = 0.0, time.monotonic() + _LISTING_SECONDS, 0
    while (listed := proxy.counter("dhproxy_disk_entries")) < entries:
        if time.monotonic() > deadline:
            raise DhproxyError(f"only {listed:,.0f} of {entries:,} entries were listed")
        key, began = (key + 7919) % entries, time.perf_counter()
        download(proxy, PATH % (SIZE, key), SIZE)
        longest = max(longest, time.perf_counter() - began)
        time.sleep(0.1)
    return longest
