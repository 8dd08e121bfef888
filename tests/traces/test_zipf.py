import math
from collections import Counter
from itertools import groupby, pairwise
from statistics import mean, stdev

import pytest

from dhproxy.errors import InputError
from dhproxy.traces.zipf import zipf_trace

DRAWS = 40_000


def is_likely(count, probability):
    """Within four standard deviations."""
    return abs(count - DRAWS * probability) <= 4 * math.sqrt(
        DRAWS * probability * (1 - probability)
    )


@pytest.mark.parametrize(("alpha", "zeta"), [(1.3, 3.931949), (2, math.pi**2 / 6)])
def test_unbounded_pages_follow_the_papers_distribution(alpha, zeta):
    counts = Counter(map(int, zipf_trace(DRAWS, alpha).keys))
    assert all(is_likely(counts[m], m**-alpha / zeta) for m in range(1, 21))
    tail = 1 - sum(m**-alpha for m in range(1, 1001)) / zeta
    assert is_likely(sum(count for m, count in counts.items() if m > 1000), tail)


@pytest.mark.parametrize("alpha", [0, 0.8, 1, 3])
def test_bounded_pages_follow_it_too(alpha):
    counts = Counter(map(int, zipf_trace(DRAWS, alpha, pages=8).keys))
    total = sum(m**-alpha for m in range(1, 9))
    assert sorted(counts) == list(range(1, 9))
    assert all(is_likely(count, m**-alpha / total) for m, count in counts.items())


@pytest.mark.parametrize("alpha", [1.001, 100])
def test_the_ends_of_the_range_of_alpha(alpha):
    distinct = len(set(zipf_trace(1000, alpha).keys))
    assert distinct == 1 if alpha == 100 else distinct > 980


def test_the_seed_alone_picks_the_pages():
    keys = zipf_trace(200, 1.3, seed=1).keys
    assert keys == zipf_trace(200, 1.3, seed=1, rate=5).keys != zipf_trace(200, 1.3, seed=2).keys


def test_gaps_between_poisson_arrivals_are_exponential():
    gaps = [b - a for a, b in pairwise(zipf_trace(10_000, 1.3, rate=50).times)]
    assert [mean(gaps), stdev(gaps)] == pytest.approx([0.02, 0.02], rel=0.05)


def test_bursts_have_the_mean_length_asked_for():
    keys = zipf_trace(DRAWS, 0, pages=10**9, burst=4).keys
    assert DRAWS / len(list(groupby(keys))) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"alpha": 1}, "--pages"),
        ({"alpha": math.nan}, "--alpha"),
        ({"rate": 0}, "--rate"),
        ({"burst": 0.5}, "--burst"),
        ({"requests": 10**12}, "--requests"),
    ],
)
def test_impossible_settings_name_their_flag(settings, flag):
    with pytest.raises(InputError, match=flag):
        zipf_trace(**{"requests": 10, "alpha": 1.3} | settings)
