"""What `adaptive` should work out for itself. test_live.py holds it to the proxy's contract."""

import csv
from collections import Counter
from math import inf
from random import Random

import pytest

from dhproxy.lab.paper.simulator import simulate
from dhproxy.lab.timed_cache import TimedCache
from dhproxy.policies.base import Setup
from dhproxy.policies.capacity import Capacity
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.traces.read import read_trace
from dhproxy.traces.zipf import zipf_trace


def zipf(requests=5000, seed=0):
    return zipf_trace(requests, 0.9, seed=seed, pages=1000).keys


def drifting(requests=5000):
    """Each page is wanted for a short while and then never again, so counts mislead."""
    random = Random(0)
    return [str(step // 10 - int(random.expovariate(1 / 6))) for step in range(requests)]


def ratio(keys, rival, k=20, Z=1):
    ours, theirs = (simulate(keys, k=k, Z=Z, policy=p).total_latency for p in ("adaptive", rival))
    return ours / theirs


@pytest.mark.parametrize("Z", [1, 30])
def test_it_matches_lfu_where_popularity_is_fixed(Z):
    assert ratio(zipf(), "lfu", Z=Z) < 1.02
    assert ratio(zipf(), "lru", Z=Z) < 0.92


def test_it_matches_lru_where_popularity_drifts():
    assert ratio(drifting(), "lru") < 1.015
    assert ratio(drifting(), "lfu") < 0.5


def test_it_keeps_part_of_a_loop_that_is_longer_than_the_cache():
    assert ratio([str(step % 30) for step in range(5000)], "lru") < 0.6


def test_it_lets_go_of_pages_that_were_popular():
    keys = zipf() + [f"later {key}" for key in zipf(seed=1)]
    assert ratio(keys, "lru") < 0.92


@pytest.mark.parametrize(("k", "Z"), [(20, 1), (150, 10), (150, 300)])
def test_it_matches_lru_where_the_working_set_is_replaced_all_at_once(k, Z):
    random = Random(0)
    keys = [f"{step // 4000} {random.randrange(k * 9 // 10)}" for step in range(24_000)]
    assert ratio(keys, "lru", k, Z) < 1.03


def test_a_scan_is_refused_while_the_hot_pages_stay():
    keys = [key for step in range(1500) for key in (f"hot {step % 10}", f"scan {step}")]
    evictions = simulate(keys, k=10, Z=1, policy="adaptive", schedule=True).evictions
    assert set(evictions[1000:]) <= {None, *keys[1::2]}


def test_the_seed_alone_decides_the_schedule():
    def schedule(seed):
        return simulate(zipf(1500), k=20, Z=5, policy="adaptive", seed=seed, schedule=True)

    assert schedule(1) == schedule(1) != schedule(2)


def test_the_unit_of_the_clock_does_not_matter():
    def hits(unit):
        cache = TimedCache(make_policy("adaptive", Setup(k=20, delay=8 * unit)))
        for step, key in enumerate(zipf(2000)):
            yield cache.request(step * unit, key, 1, (4 + int(key) % 3 * 8) * unit) / unit

    assert list(hits(2**-12)) == list(hits(1)) == list(hits(2**12))


@pytest.mark.parametrize(
    ("sizes", "delays"), [((1, 1), (0.5, 0.01)), ((10, 200), (0.1, 0.1))], ids=["slow", "small"]
)
def test_of_equally_popular_pages_it_keeps_the_slow_and_the_small(sizes, delays):
    k = 20 if sizes == (1, 1) else 1000
    cache, random = TimedCache(make_policy("adaptive", live_setup(k)), max_bytes=400), Random(0)
    hits = Counter()
    for now in range(3000):
        page = random.randrange(40)
        kind = page % 2
        hits[kind] += not cache.request(now, str(page), sizes[kind], delays[kind])
    assert hits[0] > 1350
    assert hits[1] < 200


def test_fetch_times_that_never_repeat_are_ignored():
    def misses(spread):
        cache, random = TimedCache(make_policy("adaptive", live_setup(20))), Random(0)
        for now, key in enumerate(zipf()):
            cache.request(now * 1000, key, 1, random.lognormvariate(-3, spread))
        return cache.misses

    assert misses(2) < 1.03 * misses(0)


def test_a_purged_page_keeps_its_standing():
    capacity = Capacity(make_policy("adaptive", live_setup(1)))
    for key in "a" * 50 + "b" * 10:
        capacity.policy.request(key, 0)
    capacity.land("a", 1, 1, 1)
    capacity.remove("a")
    capacity.land("b", 1, 1, 1)
    assert capacity.land("a", 2, 1, 1) == ["b"]


def test_knowing_when_pages_expire_saves_misses():
    def misses(told):
        capacity, expiries, count = Capacity(make_policy("adaptive", live_setup(40))), {}, 0
        for now, key in enumerate(zipf(6000)):
            capacity.policy.request(key, now)
            if key in capacity.sizes and now < expiries[key]:
                continue
            count += 1
            expiries[key] = now + (3 if int(key) % 2 else 10_000)
            expires = expiries[key] if told else inf
            if key in capacity.sizes:
                capacity.renew(key, expires, False)
            else:
                capacity.land(key, now, 1, 0.5, expires)
        return count

    assert misses(told=True) < 0.99 * misses(told=False)


def test_a_page_that_is_renewed_regains_its_value():
    def victim(expires):
        capacity = Capacity(make_policy("adaptive", live_setup(1)))
        capacity.policy.request("slow", 0)
        capacity.land("slow", 1, 1, 1, expires=5)
        capacity.renew("slow", expires, False)
        capacity.policy.request("quick", 10)
        return capacity.land("quick", 11, 1, 0.01)

    assert (victim(6), victim(1000)) == (["slow"], ["quick"])


def test_history_is_bounded_even_if_the_caller_sets_no_limit():
    def admitted_after(others):
        capacity = Capacity(make_policy("adaptive", Setup(k=1)))
        for key in ["old"] * 500 + [*map(str, range(others))] + ["new"] * 20:
            capacity.policy.request(key, 0)
        capacity.land("new", 1, 1, 1)
        return capacity.land("old", 1, 1, 1) == ["new"]

    assert admitted_after(10_000)
    assert not admitted_after(30_000)


def test_it_beats_the_reference_simulator_on_a_web_trace(traces):
    keys = read_trace(traces / "suite/nasa.txt").keys
    with (traces / "suite/peer-latency.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["trace"] == "nasa"][1::3]
    assert rows
    for row in rows:
        ours = simulate(keys, k=int(row["k"]), Z=int(row["Z"]), policy="adaptive").total_latency
        online = ("lru_classic", "lru_mad", "arc", "arc_mad", "lhd", "lhd_mad")
        assert ours < min(int(row[policy]) for policy in online)
