from random import Random

import pytest

from dhproxy.policies.adaptive.fetch_times import FetchTimes


@pytest.mark.parametrize(("by_page", "by_moment", "trust"), [(1, 0, 1), (1, 1, 0.5), (0, 1, 0)])
def test_trust_is_the_share_of_the_variance_that_belongs_to_the_page(by_page, by_moment, trust):
    times, random = FetchTimes(0.1), Random(0)
    for _ in range(3000):
        page = 0.05 * random.lognormvariate(0, by_page)
        times.compare(*(page * random.lognormvariate(0, by_moment) for _ in range(2)))
    assert times.trust == pytest.approx(trust, abs=0.07)


def test_the_first_measurement_replaces_the_guess_and_later_ones_are_averaged():
    times = FetchTimes(0.1)
    times.measure(4)
    assert times.usual == pytest.approx(4)
    times.measure(2)
    assert times.usual == pytest.approx(3)
