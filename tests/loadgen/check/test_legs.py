import pytest

from dhproxy.server.slot_fields import SlotReport
from loadgen.check.evidence import Answer, Evidence, Terms
from loadgen.check.legs import Mismatch, Side, judge

TERMS = Terms(k=1, Z=3, slot=0.01, round_trip=0)
KEYS = ["a", "a", None, "a", "b", "b"]


def answer(step, outcome, waited, evicted=None, slot=None):
    slot = 100 + (step if slot is None else slot)
    return Answer(step, outcome, waited / 100, SlotReport(slot, waited, 3, slot / 100, evicted))


RIGHT = [
    answer(0, "miss", 3),
    answer(1, "delayed_hit", 2),
    answer(3, "hit", 0),
    answer(4, "miss", 3, evicted=100),
    answer(5, "delayed_hit", 2),
]


def verdict(*changed, fetches=2, terms=TERMS):
    answers = {a.step: a for a in (*RIGHT, *changed)}
    return judge(KEYS, Evidence(list(answers.values()), fetches), terms)


def failed(result):
    names = [name for name, leg in result.legs.items() if leg.ok is False]
    assert result.ok == (not names)
    return names


def test_a_right_run_passes():
    result = verdict()
    assert failed(result) == []
    assert result.model_latency == result.proxy_latency == result.measured_latency == 10


def test_a_bypass_and_a_victim_from_before_the_run_are_valid():
    assert failed(verdict(answer(0, "miss", 3, evicted=7), answer(4, "miss", 3, evicted=104))) == []


@pytest.mark.parametrize(
    ("wrong", "side"),
    [
        (answer(1, "hit", 2), Side(2, "hit", 2)),
        (answer(1, "delayed_hit", 1)._replace(seconds=0.02), Side(2, "delayed_hit", 1)),
        (answer(1, "delayed_hit", 2, slot=2), Side(3, "delayed_hit", 2)),
    ],
)
def test_a_wrong_status_latency_or_slot_is_shown_with_both_sides(wrong, side):
    result = verdict(wrong)
    assert failed(result) == ["model"]
    assert result.first_mismatch == Mismatch(2, "a", Side(2, "delayed_hit", 2), side)


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (answer(4, "miss", 3), "step 8 it evicts nothing"),
        (answer(4, "miss", 3, evicted=102), "neither cached nor landing"),
        (answer(0, "miss", 3, evicted=100), "has room"),
    ],
)
def test_an_invalid_schedule_fails_even_after_the_last_request(wrong, reason):
    result = verdict(wrong)
    assert failed(result) == ["model"]
    assert reason in result.legs["model"].detail


def test_a_fetch_that_the_proxy_does_not_own_up_to_fails():
    assert failed(verdict(fetches=3)) == ["origin"]


def test_the_stopwatch_judges_both_the_total_and_the_median():
    assert failed(verdict(RIGHT[0]._replace(seconds=0.034))) == []
    assert failed(verdict(RIGHT[0]._replace(seconds=0.036))) == ["stopwatch"]
    errors = (0.006, -0.006, 0, 0.006, -0.006)
    cancelling = (a._replace(seconds=a.seconds + e) for a, e in zip(RIGHT, errors, strict=True))
    assert failed(verdict(*cancelling)) == ["stopwatch"]


@pytest.mark.parametrize(("late", "legs"), [(0.0015, []), (0.0025, ["stopwatch"])])
def test_a_round_trip_is_allowed_where_the_total_is_small(late, legs):
    terms = Terms(k=1, Z=3, slot=0.01, round_trip=0.002)
    assert (
        failed(verdict(*(a._replace(seconds=a.seconds + late) for a in RIGHT), terms=terms)) == legs
    )


def test_free_running_reports_differences_and_fails_only_on_the_origin():
    terms = Terms(k=1, Z=3, slot=0.01, free_running=True)
    answers = [a._replace(report=None) for a in RIGHT]
    answers[2] = Answer(3, "delayed_hit", 0.05)
    result = verdict(*answers, terms=terms)
    assert (failed(result), result.mismatches, result.proxy_latency) == ([], 1, None)
    assert failed(verdict(*answers, terms=terms, fetches=1)) == ["origin"]
