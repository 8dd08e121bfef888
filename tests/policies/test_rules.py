"""Each policy against its definition, written out the slow and obvious way or worked by hand."""

import csv
import math
from random import Random

import pytest

from dhproxy.lab.paper.simulator import simulate
from dhproxy.model import fsm
from dhproxy.policies.capacity import Capacity
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.policies.w_tinylfu import FrequencySketch
from dhproxy.traces.read import read_trace


def random_keys(seed, pages, length=400):
    random = Random(seed)
    return [str(int(pages ** random.random())) for _ in range(length)]


def choices(keys, policy, k, Z):
    """For each eviction: its step, the cached pages before it, the landing page, the victim."""
    machine = fsm.Machine(k=k, Z=Z)
    evictions = simulate(keys, k=k, Z=Z, policy=policy, schedule=True).evictions
    assert any(evictions)
    for t, (key, victim) in enumerate(zip(keys, evictions, strict=True), 1):
        if victim:
            yield t, set(machine.cache), machine.landing, victim
        machine.step(key, victim)


def steps_of(page, keys):
    return [t for t, key in enumerate(keys, 1) if key == page]


def lru_mad_rank(steps, t, Z):
    past = [step for step in steps if step < t]
    start, windows, total = -math.inf, 0, 0
    for step in past:
        if step - start >= Z:
            start, windows = step, windows + 1
        total += Z - (step - start)
    return total / windows / (t - past[-1])


def belady_rank(steps, t, Z):
    return -min((step for step in steps if step >= t), default=math.inf)


def belady_mad_rank(steps, t, Z):
    coming = [step for step in steps if step >= t]
    if not coming or coming[0] == t:
        return math.inf if coming else 0
    return sum(max(0, coming[0] + Z - step) for step in coming) / (coming[0] - t)


@pytest.mark.parametrize("Z", [1, 4, 25])
@pytest.mark.parametrize(
    ("policy", "rank", "may_refuse", "k"),
    [
        ("lru-mad", lru_mad_rank, False, 3),
        ("lru-mad", lru_mad_rank, False, 32),
        ("belady", belady_rank, True, 3),
        ("belady", belady_rank, True, 40),
        ("belady-mad", belady_mad_rank, True, 3),
        ("belady-mad", belady_mad_rank, True, 40),
    ],
)
def test_the_lowest_rank_leaves(policy, rank, may_refuse, k, Z):
    keys = random_keys(Z, pages=4 * k)
    steps = {page: steps_of(page, keys) for page in keys}
    for t, cached, landing, victim in choices(keys, policy, k, Z):
        ranks = {page: rank(steps[page], t, Z) for page in [*cached, *[landing] * may_refuse]}
        assert ranks[victim] == pytest.approx(min(ranks.values()))


def victims(policy, keys, k, Z=1, **options):
    keys = [None if key == "." else key for key in keys + "."]
    result = simulate(keys, k=k, Z=Z, policy=policy, schedule=True, **options)
    return "".join(filter(None, result.evictions))


@pytest.mark.parametrize(
    ("policy", "keys", "k", "Z", "expected"),
    [
        ("fifo", "abaacd", 2, 1, "ab"),
        ("lru-classic", "abaacd", 2, 1, "ba"),
        ("lru-classic", "a..baa", 1, 3, "a"),
        ("lru", "a..baa", 1, 3, "b"),
        ("lfu", "aaabbcde", 2, 1, "bcd"),
        ("lfu", "abbac", 2, 1, "b"),
        ("lfu", "aa..b..c..", 2, 3, "b"),
        # The hand stays where it stopped, so a is not looked at again.
        ("sieve", "abcadef", 3, 1, "bcd"),
        ("sieve", "abcabcd", 3, 1, "a"),
        ("sieve", "aa..b..c..", 2, 3, "b"),
        ("arc", "aabcde", 2, 1, "bcd"),
        # b returns as a ghost and wins room for pages seen once, so a leaves before c.
        ("arc", "aabcb", 2, 1, "ba"),
        # a is worth 3, and the cache's age rises by 1 with each page that leaves.
        ("gdsf", "aaabcdef", 2, 1, "bcad"),
        # c is refused at its first fetch. At its second, b has too few requests for a rate.
        ("lac", "aaaabcc", 2, 1, "cb"),
        # b leaves the window with no more requests than a, and is dropped. c has more.
        ("w-tinylfu", "abccd", 2, 1, "ba"),
        # a weighs 3 + 2 + 1, and outlasts two pages of weight 3 but not a third.
        ("landlord", "aaa.b..c..d..e..", 2, 3, "bac"),
    ],
)
def test_worked_examples(policy, keys, k, Z, expected):
    assert victims(policy, keys, k, Z) == expected


def test_s3fifo_keeps_ghosts_and_pages_hit_twice_but_drops_the_rest_at_once():
    filled = "ABCDEFGHIJ"
    assert victims("s3fifo", filled + "abcd", 10) == "Aabc"
    assert victims("s3fifo", filled + "aabcd", 10) == "Aabc"
    assert victims("s3fifo", filled + "aaabcd", 10) == "ABbc"
    assert victims("s3fifo", filled + "abacd", 10) == "AabBc"
    assert victims("s3fifo", filled + "Baaabcd", 10) == "ACbc"


def test_lac_evicts_the_lowest_rate_or_a_page_that_is_overdue():
    assert victims("lac", "aaaab.b.b.b.ccc", 2) == "cb"
    assert victims("lac", "aaaa" + "b." * 6 + "ccc", 2) == "ca"


def test_the_sketch_counts_to_15_and_halves():
    sketch = FrequencySketch(100)
    for key in "a" * 40 + "b" * 5:
        sketch.add(key)
    assert list(map(sketch.estimate, "abc")) == [15, 5, 0]
    sketch.halve()
    assert list(map(sketch.estimate, "abc")) == [7, 2, 0]


@pytest.mark.parametrize(
    ("policy", "trace", "k", "Z"),
    [("w-tinylfu", "glimpse", 1000, 10), ("gdsf", "sprite", 1000, 2000)],
)
def test_agreement_with_separate_implementations(traces, policy, trace, k, Z):
    with (traces / "large/peer-latency.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["best_peer"] == policy)
    ours = simulate(read_trace(traces / f"large/{trace}.txt.gz"), k=k, Z=Z, policy=policy)
    assert ours.total_latency == pytest.approx(int(row["best_latency"]), rel=0.01)


def test_landlord_with_equal_weights_is_lru():
    keys = random_keys(0, pages=30)
    lru = simulate(keys, k=8, Z=1, schedule=True)
    assert simulate(keys, k=8, Z=1, policy="landlord", schedule=True) == lru


def test_marking_picks_any_unmarked_page_as_its_seed_says():
    chosen = [victims("marking", "abcdb", 3, seed=seed)[0] for seed in range(30)]
    assert set(chosen) == set("abc")
    assert chosen == [victims("marking", "abcdb", 3, seed=seed)[0] for seed in range(30)]
    assert all("d" not in victims("marking", "abcdef", 3, seed=seed) for seed in range(30))


@pytest.mark.parametrize("policy", ["lru-mad", "landlord", "gdsf"])
@pytest.mark.parametrize(
    ("size", "delay", "leaves"), [(1, 0.1, "old"), (1, 0.001, "new"), (990, 0.1, "new")]
)
def test_a_quick_or_large_page_leaves_before_an_older_one(policy, size, delay, leaves):
    capacity = Capacity(make_policy(policy, live_setup(100)), max_bytes=1000)
    capacity.policy.request("old", 0)
    capacity.policy.request("new", 1)
    capacity.land("old", 2, 1, 0.1)
    capacity.land("new", 2, size, delay)
    assert capacity.land("next", 9, 1000 - size, 0.1)[0] == leaves


def test_lru_admits_a_page_that_was_never_requested():
    capacity = Capacity(make_policy("lru", live_setup(1)))
    capacity.land("a", 0, 1, 0.1)
    assert capacity.land("b", 1, 1, 0.1) == ["a"]
