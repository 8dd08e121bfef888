import csv
import math
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.errors import InputError
from dhproxy.lab.paper.simulator import simulate
from dhproxy.model import fsm
from dhproxy.policies.table import OFFLINE, ONLINE
from dhproxy.traces.read import read_trace

PAGES = list("abcdefgh")


@st.composite
def instances(draw):
    pages = PAGES[: draw(st.integers(2, len(PAGES)))]
    k = draw(st.integers(1, 5))
    keys = draw(st.lists(st.sampled_from([*pages, None]), min_size=12, max_size=70))
    initial = draw(st.lists(st.sampled_from(pages), unique=True, max_size=k))
    return keys, {"k": k, "Z": draw(st.integers(1, 9)), "initial": initial}


def papers_lru(keys, k, Z, initial):
    """The paper's Definition, word for word. Ties, among pages never requested, go in order."""
    cache, missed, evictions = [None] * (k - len(initial)) + initial, {}, []

    def t_last(page, t):
        return max((u for u in range(1, t) if page and keys[u - 1] == page), default=-math.inf)

    for t, request in enumerate(keys, 1):
        evictions.append(None)
        if t - Z in missed:
            cache.append(missed[t - Z])
            evictions[-1] = min(cache, key=lambda page: t_last(page, t))
            cache.remove(evictions[-1])
        if request and request not in cache + [missed.get(t - i) for i in range(1, Z)]:
            missed[t] = request
    return evictions


@pytest.mark.parametrize("policy", [*ONLINE, *OFFLINE, "marking:lru-mad"])
@settings(max_examples=40)
@given(instances())
def test_the_state_machine_agrees(policy, instance):
    keys, setting = instance
    result = simulate(keys, policy=policy, schedule=True, **setting)
    steps = fsm.run(keys, result.evictions, **setting)
    statuses = Counter(step.status for step in steps)
    assert result.total_latency == sum(step.latency for step in steps)
    assert [result.hits, result.delayed_hits, result.misses] == [statuses[s] for s in fsm.Status]
    assert result.requests == len(keys) - statuses[None]


@settings(max_examples=300)
@given(instances())
def test_lru_is_the_papers(instance):
    keys, setting = instance
    assert simulate(keys, schedule=True, **setting).evictions == papers_lru(keys, **setting)


def test_lru_costs_6_on_the_requests_of_table_1():
    assert simulate(list("212121"), k=1, Z=2, initial=["1"]).total_latency == 6


def test_a_huge_k_and_z_cost_nothing():
    result = simulate(["a", None, "a"], k=10**17, Z=10**17)
    assert (result.misses, result.delayed_hits, result.total_latency) == (1, 1, 2 * 10**17 - 2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"k": 0, "Z": 1}, "k is 0"),
        ({"k": 1, "Z": 1.5}, "Z is 1.5"),
        ({"k": 1, "Z": 1, "initial": ["a", "b"]}, "has 2 pages, but k is 1"),
        ({"k": 2, "Z": 1, "initial": ["a", "a"]}, "twice"),
    ],
)
def test_bad_settings(setting, message):
    with pytest.raises(InputError, match=message):
        simulate(["a"], **setting)


@pytest.fixture(scope="module")
def suite(traces):
    with (traces / "suite/peer-latency.csv").open() as file:
        rows = list(csv.DictReader(file))
    keys = {
        name: read_trace(traces / f"suite/{name}.txt").keys for name in {r["trace"] for r in rows}
    }
    assert len(rows) == 42
    return [(keys[row["trace"]], int(row["k"]), int(row["Z"]), row) for row in rows]


@pytest.mark.parametrize(
    ("policy", "column", "tolerance_at_z1", "tolerance"),
    [
        ("lru", "paper_lru", 0, 0),
        ("lru-classic", "lru_classic", 0, 0),
        ("lru-mad", "lru_mad", 0.01, 0.01),
        ("arc", "arc", 0.01, 0.01),
        ("belady", "belady", 0, 0.01),
        ("belady-mad", "belady_mad", 0, 0.01),
    ],
)
def test_latency_matches_the_reference_simulator(suite, policy, column, tolerance_at_z1, tolerance):
    for keys, k, Z, row in suite:
        ours = simulate(keys, k=k, Z=Z, policy=policy).total_latency
        assert abs(ours / int(row[column]) - 1) <= (tolerance if Z > 1 else tolerance_at_z1), row
