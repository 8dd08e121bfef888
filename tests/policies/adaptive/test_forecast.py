import math
from random import Random

import pytest

from dhproxy.policies.adaptive.forecast import Forecast


def teach(forecast, random, level, slope, lessons=6000):
    for _ in range(lessons):
        x = random.uniform(-2, 2)
        mean = math.exp(level + slope * x)
        forecast.learn((1, x), sum(random.random() < mean / 8 for _ in range(8)))


def slope_of(forecast):
    return forecast.log_amount((1, 1)) - forecast.log_amount((1, 0))


@pytest.mark.parametrize("level", [-1, -4])
def test_it_finds_the_rule_whether_events_are_common_or_rare(level):
    forecast = Forecast([0, -1])
    teach(forecast, Random(1), level, 1, lessons=20_000)
    assert slope_of(forecast) == pytest.approx(1, abs=0.25)
    assert forecast.log_amount((1, 0)) == pytest.approx(level, abs=0.6)


def test_it_follows_a_rule_that_reverses():
    forecast, random = Forecast([0, 0]), Random(2)
    teach(forecast, random, -1, 1)
    teach(forecast, random, -1, -1)
    assert slope_of(forecast) < -0.7


def test_one_enormous_amount_moves_it_little():
    forecast = Forecast([0, 0])
    teach(forecast, Random(3), -1, 1)
    before = slope_of(forecast)
    forecast.learn((1, -2), 1e12)
    assert slope_of(forecast) == pytest.approx(before, abs=0.1)


@pytest.mark.parametrize("amount", [0, 1e9])
def test_it_still_learns_after_a_long_run_of_one_lesson(amount):
    forecast = Forecast([0, 0])
    for _ in range(30_000):
        forecast.learn((1, 2), amount)
    teach(forecast, Random(4), -1, 1)
    assert slope_of(forecast) == pytest.approx(1, abs=0.3)
