import math
from operator import mul

import pytest

from dhproxy.lab.paper.simulator import simulate
from dhproxy.policies.adaptive.record import (
    PRIOR,
    blank,
    features,
    fetched,
    requested,
    requested_once,
    values,
)
from dhproxy.policies.base import Policy


class Refuses(Policy):
    def request(self, key, now):
        pass

    def evict(self, landing, now, size, delay):
        return landing

    def admit(self, key, now, size, delay):
        pass

    def forget(self, key):
        pass


def mean_delay(record, turn=100):
    """The would-be delay of one would-be miss."""
    return math.exp(features(record, turn)[6])


def after(times, delay=1):
    record = blank(0, 0, delay)
    for now in times:
        record = requested(record, now, turn=now)
    return record


def value(record, turn=100, now=100, weights=PRIOR):
    return values([record], weights, 1, turn, now, usual_interval=10)[0]


@pytest.mark.parametrize("Z", [1, 3, 10])
def test_would_be_delay_is_the_latency_of_a_page_that_is_never_cached(Z):
    keys = [None if mark == "." else mark for mark in "aaa.a....aa.aaaa.......a.a"]
    record = after([now for now, key in enumerate(keys) if key], Z)
    result = simulate(keys, k=1, Z=Z, policy=Refuses, initial=["other"])
    assert mean_delay(record) * Z == pytest.approx(result.total_latency / result.misses)


def test_the_short_way_to_a_first_request_gives_the_same_record():
    assert requested_once(7.5, 3.25, 0.1) == requested(blank(7.5, 3.25, 0.1), 7.5, 3.25)


def test_between_two_landings_a_page_would_miss_only_once():
    record = blank(0, 0, 4)
    for now in (0, 2, 10, 11, 20):
        record = requested(record, now, turn=0)
    assert mean_delay(record) == pytest.approx(1.5)


def test_a_measured_fetch_time_replaces_the_guess_for_the_fetch_under_way():
    record, earlier = fetched(after([5], delay=0.1), 2.0, math.inf, False)
    assert earlier is None
    assert mean_delay(requested(record, 6.5, 5)) == pytest.approx(1.25)
    assert fetched(record, 3.0, math.inf, False)[1] == 2.0


@pytest.mark.parametrize("times", [[], [0], [0, 0.5], [0, 3, 3.2, 9], range(50)])
@pytest.mark.parametrize("turn", [50, 1e9])
def test_values_weigh_the_features_that_are_learnt_from(times, turn):
    record, weights = after(times), [place + 1 for place in range(len(PRIOR))]
    found = features(record, turn)
    weighed = value(record, turn, weights=weights) - value(record, turn, weights=[0] * len(PRIOR))
    assert len(found) == len(PRIOR)
    assert weighed == pytest.approx(sum(map(mul, weights, found)))


@pytest.mark.parametrize(
    ("expires", "revalidatable", "share"),
    [(200, False, 1), (102, False, 0.2), (99, False, 0), (99, True, 0.25), (105, True, 0.5)],
)
def test_a_page_is_worth_less_if_it_will_expire_before_it_is_next_wanted(
    expires, revalidatable, share
):
    record = after([88, 98])
    expiring = fetched(record, 1, expires, revalidatable)[0]
    assert math.exp(value(expiring) - value(record)) == pytest.approx(share, abs=1e-4)


def test_the_first_request_for_a_preloaded_page_is_a_would_be_miss():
    record, _ = fetched(blank(0, 0, 0.1), 60, math.inf, False)
    assert mean_delay(requested(record, 1, 0)) == 1


def test_large_counts_are_halved_and_keep_their_ratio(monkeypatch):
    monkeypatch.setattr("dhproxy.policies.adaptive.record._MOST_COUNT", 16)
    record = after([step + burst for step in range(0, 400, 4) for burst in (0, 0.5)])
    assert math.exp(features(record, 400)[4]) < 17
    assert mean_delay(record, 400) == pytest.approx(1.5, abs=0.1)
