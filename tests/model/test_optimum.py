import random
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.model import deadline
from dhproxy.model.optimum import bound_optimum
from tests.model.instances import (
    NOT_MONOTONE,
    Case,
    cases,
    exhaustive_optimum,
    lru_schedule,
    replayed,
    words,
)


def bound(case, seconds=600):
    limit = deadline.Deadline(seconds)
    bounds = bound_optimum(case.requests, lru_schedule(case), **case.model, deadline=limit)
    assert replayed(case, bounds.evictions) == bounds.upper
    return bounds


@given(cases())
def test_small_instances_are_exact(case):
    bounds = bound(case)
    assert bounds.lower == exhaustive_optimum(case) == bounds.upper
    assert (bounds.exact, bounds.gap, bounds.timed_out) == (True, 0, False)


def test_the_optimum_is_35_where_the_flow_gives_31():
    bounds = bound(NOT_MONOTONE)
    assert (bounds.lower, bounds.upper) == (35, 35)


@pytest.mark.parametrize(("Z", "latency"), [(1, 3), (2, 4)])
def test_table_1_costs_3_misses_without_delay_and_2_with(Z, latency):
    assert bound(Case(words("2 1 2 1 2 1"), 1, Z, ("1",))).upper == latency


@given(cases(), st.integers(0, 60))
def test_the_bounds_are_valid_whenever_time_runs_out(case, readings):
    ticks = count()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deadline, "monotonic", lambda: next(ticks))
        bounds = bound(case, readings)
    assert bounds.lower <= exhaustive_optimum(case) <= bounds.upper
    assert bounds.timed_out == (not bounds.exact)


def test_with_no_time_the_given_schedule_stands():
    bounds = bound(NOT_MONOTONE, 0)
    assert bounds.evictions == lru_schedule(NOT_MONOTONE)
    assert bounds.timed_out
    assert bounds.gap == bounds.upper / bounds.lower - 1 > 0


def test_a_longer_instance_is_bounded_closely():
    rng = random.Random(0)
    bounds = bound(Case([str(int(rng.paretovariate(0.5))) for _ in range(600)], 4, 8, ()))
    assert 0 <= bounds.gap <= 0.005


@pytest.mark.parametrize(("k", "Z"), [(10**17, 2), (1, 10**17)])
def test_k_and_Z_beyond_the_trace(k, Z):
    requests = words("a b a . b a")
    limit = deadline.Deadline(600)
    bounds = bound_optimum(requests, [None] * 6, k=k, Z=Z, deadline=limit)
    assert bounds.lower == bounds.upper == (4 if Z == 2 else 5 * Z - 10)
