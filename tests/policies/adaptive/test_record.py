import math

import pytest

from dhproxy.lab.simulator import simulate
from dhproxy.policies.adaptive.record import (
    PRIOR,
    blank,
    describe,
    fetched,
    last_fetch,
    requested,
    total_delay,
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


@pytest.mark.parametrize("Z", [1, 3, 10])
def test_would_be_delay_is_the_latency_of_a_page_that_is_never_cached(Z):
    keys = [None if mark == "." else mark for mark in "aaa.a....aa.aaaa.......a.a"]
    record = blank(0, Z)
    for now, key in enumerate(keys):
        if key:
            record = requested(record, now, turn=now)
    latency = simulate(keys, k=1, Z=Z, policy=Refuses, initial=["other"]).total_latency
    assert total_delay(record) * Z == pytest.approx(latency)


def test_between_two_landings_a_page_would_miss_only_once():
    record = blank(0, 4)
    for now in (0, 2, 10, 11, 20):
        record = requested(record, now, turn=0)
    assert total_delay(record) == 1.5


def test_a_measured_fetch_time_replaces_the_guess_for_the_fetch_under_way():
    record = fetched(requested(blank(0, 0.1), 5.0, 0), size=3, delay=2.0)
    assert last_fetch(record) == (2.0, 3)
    assert total_delay(requested(record, 6.5, 0)) == pytest.approx(1.25)


@pytest.mark.parametrize("requests", [0, 1, 2, 50])
@pytest.mark.parametrize("idle", [0, 1e9])
def test_every_page_has_a_finite_feature_for_each_weight(requests, idle):
    record = blank(0, 1)
    for now in range(requests):
        record = requested(record, now, turn=now)
    features, _, _ = describe(record, requests + idle)
    assert len(features) == len(PRIOR)
    assert all(map(math.isfinite, features))
