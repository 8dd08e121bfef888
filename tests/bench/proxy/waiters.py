"""Delayed hits: how soon those who wait on one fetch are served."""

from itertools import count
from statistics import median
from typing import NamedTuple

from dhproxy.errors import DhproxyError
from tests.bench.proxy import crowd
from tests.bench.proxy.contestants import dhproxy, nginx, varnish
from tests.bench.proxy.figures import Verdict, alternate, judge, print_table, ratios
from tests.bench.proxy.machine import KIB, cpu_seconds
from tests.bench.proxy.origins import slow_origin

# The last of the 90 arrives 20 ms before the fetch ends.
WAITERS, GAP = 90, 0.002
FLIGHTS_A_ROUND = 3
CROWDS = (1000, 5000)
LINEAR = 1.5
"""The most that the time for each waiter may grow. Were the total quadratic, it would be 5."""


class Flight(NamedTuple):
    """Times are seconds."""

    first: float
    """From the first request to the first whole reply."""
    middle: float
    """From that reply to the median of the others."""
    last: float
    last_a_waiter: float
    cpu_a_waiter: float
    fetches: int


COLUMNS = {
    "first reply ms": (",.1f", lambda flight: flight.first * 1e3),
    "median ms after it": (",.2f", lambda flight: flight.middle * 1e3),
    "last ms after it": (",.2f", lambda flight: flight.last * 1e3),
    "CPU µs a waiter": (",.0f", lambda flight: flight.cpu_a_waiter * 1e6),
}


def waiters(options):
    """90 waiters on a 200 ms fetch, arriving 2 ms apart."""
    keys = count()
    with (
        slow_origin("200ms", KIB) as origin,
        dhproxy(origin) as proxy,
        varnish(origin) as first,
        nginx(origin) as second,
    ):

        def measure(cache):
            flights = [fly(cache, origin, WAITERS, next(keys), GAP) for _ in range(FLIGHTS_A_ROUND)]
            if any(flight.fetches != 1 for flight in flights):
                raise DhproxyError(f"{cache.name} did not serve its waiters with one fetch")
            return Flight(*map(median, zip(*flights, strict=True)))

        caches = [proxy, first, second]
        results = alternate(caches, measure, options.rounds)
    print_table([cache.name for cache in caches], results, COLUMNS)
    ours, theirs, _ = results
    for field, word in (("middle", "median"), ("last", "last")):
        label = f"{word} of 90 waiters, time after the first client / Varnish"
        yield judge(label, ratios(ours, theirs, field), "at most", 1)


def stampede(options):
    """5,000 waiters on one key, against 1,000. The fetch takes 2 s, so that all can join it."""
    keys = count()
    with slow_origin("2s", KIB) as origin, dhproxy(origin) as proxy:

        def measure(size):
            joined = proxy.counter("dhproxy_fetch_waiters_sum")
            flight = fly(proxy, origin, size, next(keys))
            joined = proxy.counter("dhproxy_fetch_waiters_sum") - joined
            if flight.fetches == 1 and joined < size:
                raise DhproxyError(f"only {joined:,.0f} of {size:,} waiters came during the fetch")
            return flight

        few, many = alternate(CROWDS, measure, options.rounds)
    print_table([f"{size:,}" for size in CROWDS], [few, many], COLUMNS)
    most = max(flight.fetches for flight in few + many)
    yield Verdict(f"most fetches for a crowd, all of it served: {most:,}", "1", most == 1)
    for field, words in (("last_a_waiter", "time to serve"), ("cpu_a_waiter", "CPU time for")):
        label = f"{words} each of 5,000 waiters / each of 1,000"
        yield judge(label, ratios(many, few, field), "at most", LINEAR)


def fly(cache, origin, waiters, key, gap=0.0):
    """One client misses, and `waiters` more ask for the same key."""
    fetches, cpu = origin.fetches(), cpu_seconds(cache.pid)
    with crowd.gather(cache, 1 + waiters) as connections:
        began = crowd.ask(cache, connections, f"/wanted/{key}", gap)
        first, *others = crowd.collect(cache, connections, KIB)
        cpu = cpu_seconds(cache.pid) - cpu
    after = [(arrived - first) / 1e9 for arrived in others]
    return Flight(
        first=(first - began) / 1e9,
        middle=median(after),
        last=after[-1],
        last_a_waiter=after[-1] / waiters,
        cpu_a_waiter=cpu / waiters,
        fetches=origin.fetches() - fetches,
    )
