"""`marking:NAME`, judged by the model's own test of marking and by the adversary."""

from dataclasses import replace
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.errors import InputError
from dhproxy.lab.paper.simulator import simulate
from dhproxy.model.adversary import attack
from dhproxy.model.phases import analyse
from dhproxy.policies.base import Setup
from dhproxy.policies.capacity import Capacity
from dhproxy.policies.live import live_setup
from dhproxy.policies.ranked import Ranked, Restrictable
from dhproxy.policies.table import ONLINE, make_policy, policy_class
from tests.model.instances import Case, cases, exhaustive_optimum


class Spiteful(Ranked):
    """Evicts the page requested last: the opposite of marking."""

    refuses = True

    def __init__(self, setup):
        super().__init__(setup)
        self.last = {}

    def request(self, key, now):
        self.last[key] = now

    def rank(self, key, now):
        return -self.last.get(key, 0)


INNER = [name for name in ONLINE if issubclass(policy_class(name), Restrictable)]
SPITEFUL = "tests.policies.test_guarded:Spiteful"
GUARDED = [f"marking:{name}" for name in (*INNER, SPITEFUL)]


def analysed(case, policy):
    result = simulate(case.requests, **case.model, policy=policy, schedule=True)
    return analyse(case.requests, result.evictions, **case.model)


def skewed(k, Z):
    random = Random(k)
    return Case([str(int((4 * k) ** random.random())) for _ in range(12 * k + 600)], k, Z, ())


@pytest.mark.parametrize("policy", GUARDED)
@settings(max_examples=60)
@given(case=cases(max_steps=80, max_k=5, max_Z=12))
def test_every_schedule_is_marking(policy, case):
    assert analysed(case, policy).marking


@pytest.mark.parametrize("policy", GUARDED)
@pytest.mark.parametrize(("k", "Z"), [(40, 100), (300, 7)])
def test_marking_where_pages_are_sampled_and_unmarked_in_batches(policy, k, Z):
    analysis = analysed(skewed(k, Z), policy)
    assert len(analysis.phases) > 3
    assert analysis.marking


@pytest.mark.parametrize("policy", ["adaptive", "lru-mad", SPITEFUL])
def test_without_the_guard_they_are_not_marking(policy):
    assert not analysed(skewed(3, 20), policy).marking


@pytest.mark.parametrize("policy", GUARDED)
@settings(max_examples=20)
@given(case=cases(max_steps=24, max_Z=4))
def test_within_8kZ_of_exhaustive_search(policy, case):
    assert analysed(case, policy).latency <= 8 * case.k * case.Z * exhaustive_optimum(case)


@pytest.mark.parametrize("policy", GUARDED)
@settings(max_examples=15)
@given(k=st.integers(1, 20), Z=st.integers(1, 20), seed=st.integers(0, 9))
def test_the_adversary_stays_under_8kZ(policy, k, Z, seed):
    result = attack(make_policy(policy, Setup(k=k, delay=Z, seed=seed)), k=k, Z=Z)
    assert result.optimum < result.latency <= 8 * k * Z * result.optimum


def test_the_guard_bounds_a_policy_that_has_no_bound():
    """Evicting one page of the warm cache serves every later request, so the optimum is Z."""
    case = Case(["c", "b"] * 200, k=2, Z=1, initial=("a", "b"))
    bound = 8 * case.k * case.Z * exhaustive_optimum(case._replace(requests=case.requests[:20]))
    assert analysed(case, f"marking:{SPITEFUL}").latency <= bound < analysed(case, SPITEFUL).latency


def test_the_inner_policy_chooses_among_the_unmarked():
    def first_victim(policy):
        result = simulate(list("abcdd"), k=3, Z=1, policy=policy, schedule=True)
        return next(filter(None, result.evictions))

    assert first_victim(SPITEFUL) == "d"
    assert first_victim(f"marking:{SPITEFUL}") == "c"
    assert first_victim("marking:lru-mad") == "a"


@pytest.mark.parametrize("policy", GUARDED)
def test_when_bytes_run_out_a_marked_page_leaves(policy):
    capacity = Capacity(make_policy(policy, replace(live_setup(10), history=10)), max_bytes=100)
    for now, key in enumerate("ab"):
        capacity.policy.request(key, now)
        left = capacity.land(key, now + 0.1, 60, 0.1)
    assert {*left, *capacity.sizes} == {"a", "b"}
    assert len(capacity.sizes) == 1


@pytest.mark.parametrize("name", ["arc", "belady", "marking:lru", "nonesuch", ""])
def test_a_policy_that_cannot_be_restricted_is_refused_with_those_that_can(name):
    with pytest.raises(InputError, match=r"after marking: write one of .*lru-mad.*adaptive"):
        make_policy(f"marking:{name}", Setup(k=2))
