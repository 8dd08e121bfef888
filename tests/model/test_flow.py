import math

from hypothesis import given
from hypothesis import strategies as st

from dhproxy.model import rents
from dhproxy.model.flow import UNIT, Paths, whole_steps
from dhproxy.model.search import follow, search
from tests.model.instances import NOT_MONOTONE, cases, exhaustive_optimum, flow_of, replayed

randoms = st.randoms(use_true_random=True)


def under_random_rents(case, rng):
    scale = rng.choice([0, 0.1, 1, 10])
    return Paths(flow_of(case), [scale * rng.uniform(-0.5, 1) for _ in case.requests])


@given(cases(), randoms)
def test_any_rents_bound_the_optimum_from_below_and_guide_a_real_schedule(case, rng):
    paths = under_random_rents(case, rng)
    schedule = follow(paths)
    assert whole_steps(paths.bound) <= exhaustive_optimum(case) <= schedule.latency
    assert schedule.latency == replayed(case, schedule.evictions)


@given(cases(), randoms)
def test_the_solvers_rents_are_the_best(case, rng):
    solved, timed_out = rents.solve(flow_of(case))
    assert not timed_out
    assert under_random_rents(case, rng).bound <= solved.bound + UNIT / 100
    assert whole_steps(solved.bound) <= exhaustive_optimum(case)


def test_the_flow_alone_falls_short_where_a_hit_costs_more_than_a_miss():
    assert whole_steps(rents.solve(flow_of(NOT_MONOTONE))[0].bound) == 31
    assert exhaustive_optimum(NOT_MONOTONE) == 35


@given(cases(), randoms, st.sampled_from([1, 2, 5, math.inf]))
def test_a_search_is_valid_at_any_width_and_exact_when_nothing_is_cut_off(case, rng, width):
    optimum = exhaustive_optimum(case)
    to_beat = optimum + rng.randrange(10)
    lower, found = search(under_random_rents(case, rng), to_beat, width)
    upper = found.latency if found else to_beat
    assert lower <= optimum <= upper
    assert not found or replayed(case, found.evictions) == upper < to_beat
    assert width < math.inf or lower == upper
