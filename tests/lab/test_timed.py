import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.lab.paper.simulator import simulate
from dhproxy.lab.timed import Limits, run_without_eviction, simulate_timed
from dhproxy.lab.timeline import timeline_of
from dhproxy.policies.table import policy_class
from dhproxy.traces.trace import Trace


@pytest.mark.parametrize("policy", ["lru", "lru-classic", "fifo", "lfu", "arc", "sieve", "belady"])
@settings(max_examples=25)
@given(
    keys=st.lists(st.sampled_from([*"abcdef", None]), min_size=15, max_size=60).filter(any),
    k=st.integers(1, 4),
    Z=st.integers(1, 8),
)
def test_even_times_and_one_delay_are_the_papers_model(policy, keys, k, Z):
    """Tenths of a second do not add up exactly, at this epoch least of all."""
    trace = Trace(keys, times=[1.8e9 + 0.05 + step / 10 for step in range(len(keys))])
    timed = simulate_timed(timeline_of(trace, delay=Z / 10), k=k, policy=policy)
    steps = simulate(keys, k=k, Z=Z, policy=policy)
    assert (timed.hits, timed.delayed_hits) == (steps.hits, steps.delayed_hits)
    assert timed.total_latency == pytest.approx(steps.total_latency / 10, abs=1e-4)


def run(rows, **options):
    times, keys, sizes, delays = map(list, zip(*rows, strict=True))
    return simulate_timed(timeline_of(Trace(keys, times, sizes, delays)), **options)


def test_a_delayed_hit_waits_for_the_rest_of_the_fetch_that_is_under_way():
    result = run([(0, "a", 1, 0.2), (0.15, "a", 1, 9), (0.2, "a", 1, 9)], k=1)
    assert (result.misses, result.delayed_hits, result.hits) == (1, 1, 1)
    assert (result.total_latency, result.delayed_hit_latency) == (0.25, 0.05)


def test_a_quick_fetch_lands_before_a_slow_one_that_began_earlier():
    rows = [(0, "slow", 1, 1), (0.1, "quick", 1, 0.1), (0.5, "quick", 1, 1), (2, "slow", 1, 1)]
    assert run(rows, k=1, policy="fifo").hits == 2


@pytest.mark.parametrize(("max_bytes", "hits"), [(120, 3), (119, 2), (50, 2), (9, 0)])
def test_the_byte_ceiling(max_bytes, hits):
    sizes = {"a": 10, "b": 10, "c": 100}
    rows = [(time + 0.5, key, sizes[key], 0) for time, key in enumerate("abccba")]
    assert run(rows, k=9, max_bytes=max_bytes).hits == hits


@pytest.mark.parametrize(("slow", "p99"), [(2, 0), (3, 0.5)])
def test_p99_counts_hits_too(slow, p99):
    rows = [(time + 0.5, str(time % slow), 1, 0.5) for time in range(200)]
    assert run(rows, k=9).p99_latency == p99


def test_a_page_expires_a_lifetime_after_its_request_and_is_fetched_once():
    rows = [(time, "a", 1, 0.5) for time in (0.25, 2.2, 2.25, 2.5, 2.75, 4.2)]
    result = run(rows, k=1, ttl=2)
    assert (result.misses, result.delayed_hits, result.hits) == (2, 1, 3)


def test_the_policy_learns_each_expiry():
    learnt = []

    class Listener(policy_class("lru")):
        def note_expiry(self, key, expires, revalidatable):
            learnt.append(expires)

    run([(time, "a", 1, 0.5) for time in (0, 3, 9)], k=1, ttl=2, policy=Listener)
    assert learnt == [2, 5]


def test_a_body_over_the_object_limit_is_shared_but_not_stored():
    rows = [(0.5, "a", 11, 1), (1, "a", 11, 1), (2, "a", 11, 1), (3, "b", 10, 1), (5, "b", 10, 1)]
    result = run(rows, k=9, max_object_bytes=10, entry_overhead=100)
    assert (result.misses, result.delayed_hits, result.hits, result.peak_bytes) == (3, 1, 1, 110)


@settings(max_examples=50)
@given(
    rows=st.lists(st.tuples(st.sampled_from("abcd"), st.integers(0, 9)), min_size=1, max_size=40),
    ttl=st.sampled_from([0, 0.3, 1, 1e9]),
)
def test_the_run_without_eviction_is_that_of_a_cache_with_room_for_all(rows, ttl):
    keys, delays = [key for key, _ in rows], [tenths / 10 for _, tenths in rows]
    timeline = timeline_of(Trace(keys, sizes=list(map(ord, keys)), delays=delays), rate=10)
    limits = {"ttl": ttl, "max_object_bytes": ord("c")}
    quick, _ = run_without_eviction(timeline, Limits(**limits))
    full = simulate_timed(timeline, k=4, **limits)
    assert vars(quick) == vars(full) | {"peak_bytes": quick.peak_bytes}
    assert quick.peak_bytes == sum(map(ord, set(keys) - {"d"}))
