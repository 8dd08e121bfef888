"""What a large store costs: in hits a second, in memory and in pauses."""

from typing import NamedTuple

from dhproxy.errors import DhproxyError
from tests.bench.proxy import throughput, wrk
from tests.bench.proxy.contestants import dhproxy
from tests.bench.proxy.figures import alternate, judge, print_table
from tests.bench.proxy.machine import KIB, resident_bytes
from tests.bench.proxy.origins import instant_origin

FEW, MANY = 10_000, 100_000
PAUSE_CONNECTIONS = 8
"""A pause delays some request by as much. With few connections, queueing adds little to that."""


class Life(NamedTuple):
    """A store was filled, and then as many new keys again passed through it."""

    overhead_full: float
    overhead_later: float
    """Resident bytes an entry, less its body. Its head and key count as overhead."""
    filling: float
    evicting: float
    serving: float
    """The longest that a request took, in seconds."""


COLUMNS = {
    "overhead B, full": (",.0f", lambda life: life.overhead_full),
    "after evicting": (",.0f", lambda life: life.overhead_later),
    "longest ms, filling": (".1f", lambda life: life.filling * 1e3),
    "evicting": (".1f", lambda life: life.evicting * 1e3),
    "serving": (".1f", lambda life: life.serving * 1e3),
}


def entries(options):
    """100,000 entries of 1 KiB against 10,000, with hits spread over all of them."""
    return _compare("lru", options)


def adaptive_entries(options):
    """100,000 entries against 10,000, with --policy adaptive."""
    return _compare("adaptive", options)


def _compare(policy, options):
    with (
        instant_origin(KIB) as origin,
        dhproxy(origin, "--policy", policy, "-k", MANY, name=f"{policy}, {MANY:,}") as large,
        dhproxy(origin, "--policy", policy, "-k", FEW, name=f"{policy}, {FEW:,}") as small,
    ):
        stores = [(large, range(MANY)), (small, range(FEW))]
        filled = [_fill(cache, origin, keys) for cache, keys in stores]

        def measure(store):
            cache, keys = store
            return wrk.hits(cache, origin, KIB, keys, options.seconds)

        # Before any eviction, since only until then is it known which keys a policy holds.
        loads = alternate(stores, measure, options.rounds)
        lives = [
            _age(cache, origin, keys, *figures, options.seconds)
            for (cache, keys), figures in zip(stores, filled, strict=True)
        ]
    names = [large.name, small.name]
    print_table(names, loads, throughput.COLUMNS)
    print_table(names, [[life] for life in lives], COLUMNS)
    life = lives[0]
    overhead = max(life.overhead_full, life.overhead_later)
    pause = max(life.filling, life.evicting, life.serving)
    yield throughput.compare(f"{policy}, hits among 100,000 / 10,000", *loads, 0.85)
    yield judge(f"{policy}, overhead an entry of 100,000", [overhead], "under", 2048, ",.0f", " B")
    yield judge(f"{policy}, longest pause with 100,000", [pause * 1e3], "at most", 50, ".1f", " ms")


def _fill(cache, origin, keys):
    """Returns the resident bytes when empty, and the longest request."""
    empty = resident_bytes(cache.pid)
    loads = wrk.fill(cache, origin, KIB, keys, PAUSE_CONNECTIONS)
    wrk.warm(cache, origin, KIB, keys)
    return empty, max(load.longest for load in loads)


def _age(cache, origin, keys, empty, filling, seconds):
    def overhead():
        if (held := cache.objects()) != len(keys):
            raise DhproxyError(f"{cache.name} holds {held:,} entries")
        return (resident_bytes(cache.pid) - empty) / held - KIB

    full = overhead()
    serving = wrk.hits(cache, origin, KIB, keys, seconds, PAUSE_CONNECTIONS).longest
    new_keys = range(keys.stop, 2 * keys.stop)
    loads = wrk.fill(cache, origin, KIB, new_keys, PAUSE_CONNECTIONS)
    return Life(full, overhead(), filling, max(load.longest for load in loads), serving)
