import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.model.fsm import InvalidSchedule, Machine, Status, run
from tests.model.instances import cases, play, words

H, D, M = Status.HIT, Status.DELAYED_HIT, Status.MISS
randoms = st.randoms(use_true_random=True)


def random_run(case, rng):
    return play(case, lambda _, pages: rng.choice(pages))


def caches(requests, evictions, **model):
    machine = Machine(**model)
    for request, eviction in zip(requests, evictions, strict=True):
        machine.step(request, eviction)
        yield set(machine.cache)


def test_table_1():
    inputs = words("2 1 2 1 2 1"), words(". . 1 . . 2")
    model = {"k": 1, "Z": 2, "initial": ["1"]}
    assert run(*inputs, **model) == [(M, 2), (H, 0), (H, 0), (M, 2), (H, 0), (H, 0)]
    assert list(caches(*inputs, **model)) == [{"1"}, {"1"}, {"2"}, {"2"}, {"2"}, {"1"}]


def test_example_2():
    steps = run(words("2 5 1 4 2 2"), words(". . 4 . 5 ."), k=3, Z=1, initial=words("1 2 4"))
    assert [step.status for step in steps] == [H, M, H, M, H, H]


@pytest.mark.parametrize(
    ("Z", "evictions", "statuses", "latency"),
    [
        (1, ". . . 3 3 . .", [H, H, M, M, H, H, H], 2),
        (3, ". . . . . 3 .", [H, H, M, H, D, H, H], 4),
    ],
)
def test_figure_1(Z, evictions, statuses, latency):
    inputs = words("1 2 4 3 4 2 4"), words(evictions)
    model = {"k": 3, "Z": Z, "initial": words("1 2 3")}
    steps = run(*inputs, **model)
    assert [step.status for step in steps] == statuses
    assert sum(step.latency for step in steps) == latency
    assert list(caches(*inputs, **model))[-1] == {"1", "2", "4"}


def test_pages_land_in_idle_steps():
    assert run(words("a . . a"), [None] * 4, k=1, Z=2) == [(M, 2), (None, 0), (None, 0), (H, 0)]


def test_a_refused_page_misses_in_the_step_it_lands():
    assert run(words("a a a"), words(". . a"), k=1, Z=2, initial="b") == [(M, 2), (D, 1), (M, 2)]


@given(cases(), randoms)
def test_agrees_with_the_listing(case, rng):
    evictions, steps = random_run(case, rng)
    assert run(case.requests, evictions, **case.model) == steps


@given(cases(), randoms)
def test_each_delayed_hit_has_one_miss(case, rng):
    steps = run(case.requests, random_run(case, rng)[0], **case.model)
    for t, page in enumerate(case.requests):
        recent = range(max(0, t - case.Z + 1), t)
        misses = [s for s in recent if steps[s].status is M and case.requests[s] == page]
        assert len(misses) == (steps[t].status is D)


@given(cases(), randoms)
def test_the_cache_always_holds_k_pages(case, rng):
    machine = Machine(**case.model)
    for request, eviction in zip(case.requests, random_run(case, rng)[0], strict=True):
        assert machine.landing not in machine.cache
        machine.step(request, eviction)
        assert len(machine.cache) + machine.placeholders == case.k


@pytest.mark.parametrize(
    ("evictions", "initial", "step", "reason"),
    [
        ("x . . .", "xy", 1, "no page lands"),
        (". . . .", "xy", 3, "evicts nothing"),
        (". . q .", "xy", 3, "neither cached nor landing"),
        (". . b .", "xy", 3, "neither cached nor landing"),
        (". . x x", "xy", 4, "neither cached nor landing"),
        (". . x .", "x", 3, "has room"),
        (". . a .", "x", 3, "has room"),
        (". .", "xy", 3, "has 2 steps"),
        (". . x y .", "xy", 5, "has 5 steps"),
    ],
)
def test_invalid_schedules(evictions, initial, step, reason):
    with pytest.raises(InvalidSchedule, match=f"^step {step}: .*{reason}") as error:
        run(words("a b c d"), words(evictions), k=2, Z=2, initial=initial)
    copy = pickle.loads(pickle.dumps(error.value))
    assert copy.step == step
    assert reason in copy.reason


@pytest.mark.parametrize(("k", "Z", "initial"), [(0, 1, ""), (1, 0, ""), (1, 1, "ab")])
def test_impossible_parameters(k, Z, initial):
    with pytest.raises(ValueError, match="k"):
        run([], [], k=k, Z=Z, initial=initial)


def test_k_and_Z_cost_no_time_or_memory():
    requests = [str(t % 10_000) for t in range(30_000)]
    steps = run(requests, [None] * len(requests), k=10**15, Z=10**15)
    assert steps[-1] == (D, 10**15 - 20_000)
