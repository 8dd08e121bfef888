from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.lab.paper.simulator import simulate
from dhproxy.model import fsm
from dhproxy.model.phases import analyse, split_phases, split_superphases
from tests.model.instances import cases, exhaustive_optimum, lru_schedule, play, words

randoms = st.randoms(use_true_random=True)


def random_marking_schedule(case, rng):
    phase_start = {t: phase.start for phase in split_phases(case.requests, case.k) for t in phase}

    def choose(t, pages):
        marked = case.requests[phase_start[t + 1] - 1 : t]
        return rng.choice([page for page in pages if page not in marked])

    return play(case, choose)[0]


def test_example_3():
    phases = split_phases(words("1 2 1 3 3 2 1"), k=2)
    assert list(map(list, phases)) == [[1, 2, 3], [4, 5, 6], [7]]


def test_example_4():
    superphases = split_superphases([6, 2, 3, 15, 1, 11, 3, 9, 1], Z=10)
    assert list(map(list, superphases)) == [[1, 2, 3, 4, 5], [6, 7, 8], [9]]


def test_idle_steps_open_no_phase():
    assert split_phases(words(". a . b . a"), k=1) == [range(1, 4), range(4, 6), range(6, 7)]


def test_the_first_step_that_is_not_marking_is_named():
    requests, model = words("1 3 . 1"), {"k": 2, "Z": 1, "initial": ["1", "2"]}
    assert analyse(requests, words(". . 2 ."), **model).marking
    assert analyse(requests, words(". . 1 ."), **model).first_unmarking_step == 3
    assert analyse(requests, words(". . 3 ."), **model).first_unmarking_step == 3


def test_an_invalid_schedule_is_refused():
    with pytest.raises(fsm.InvalidSchedule):
        analyse(words("a b"), words("a ."), k=1, Z=1)


def test_with_nothing_to_miss_the_ratio_is_1():
    analysis = analyse(["a"], [None], k=1, Z=3, initial=["a"])
    assert (analysis.latency, analysis.lower_bound, analysis.ratio) == (0, 0, 1)


@given(cases(max_steps=80))
def test_phases_partition_the_steps_and_hold_k_pages(case):
    phases = split_phases(case.requests, case.k)
    assert [t for phase in phases for t in phase] == list(range(1, len(case.requests) + 1))
    for phase, following in pairwise(phases):
        pages = {case.requests[t - 1] for t in phase} - {None}
        assert len(pages) == case.k
        assert case.requests[following.start - 1] not in {*pages, None}


@given(cases(max_steps=80))
def test_lru_is_marking(case):
    simulated = simulate(case.requests, **case.model, schedule=True).evictions
    for evictions in (lru_schedule(case), simulated):
        assert analyse(case.requests, evictions, **case.model).marking


@given(cases(max_steps=80), randoms)
def test_a_marking_schedule_keeps_the_phase_and_superphase_lemmas(case, rng):
    k, Z = case.k, case.Z
    for evictions in (lru_schedule(case), random_marking_schedule(case, rng)):
        analysis = analyse(case.requests, evictions, **case.model)
        steps = fsm.run(case.requests, evictions, **case.model)
        assert analysis.marking
        assert analysis.latency == sum(step.latency for step in steps)
        for phase in analysis.phases:
            assert phase.latency == sum(steps[t - 1].latency for t in phase.steps)
            assert phase.latency <= phase.bound == k * Z * min(Z, len(phase.steps))
        worst = max(superphase.latency for superphase in analysis.superphases)
        assert worst <= analysis.superphase_bound == 4 * k * Z**2


@given(cases())
def test_no_schedule_avoids_a_miss_in_any_superphase_but_the_last(case):
    for superphase in analyse(case.requests, lru_schedule(case), **case.model).superphases[:-1]:
        assert exhaustive_optimum(case, counting=superphase.steps) >= case.Z


@given(cases(), randoms)
def test_the_ratio_of_a_marking_schedule_is_at_most_8kZ(case, rng):
    optimum = exhaustive_optimum(case)
    for evictions in (lru_schedule(case), random_marking_schedule(case, rng)):
        analysis = analyse(case.requests, evictions, **case.model)
        assert (len(analysis.superphases) - 1) * case.Z <= analysis.lower_bound <= optimum
        assert optimum <= analysis.latency <= 8 * case.k * case.Z * optimum
        assert analysis.ratio <= analysis.ratio_bound == 8 * case.k * case.Z
