import random
from itertools import pairwise

from dhproxy.hedging import Hedging


def run(times):
    """Each fetch's wait, and how many were hedged. A second request takes the next time."""
    hedging, waits, hedges = Hedging(), [], 0
    for seconds, again in pairwise(times):
        delay = hedging.begin()
        hedged = delay is not None and seconds > delay and hedging.may_hedge()
        waits.append(min(seconds, delay + again) if hedged else seconds)
        hedging.record(waits[-1])
        hedges += hedged
    return waits, hedges


def p99(times):
    return sorted(times)[len(times) * 99 // 100]


def test_it_cuts_a_heavy_tail_for_few_fetches():
    seeded = random.Random(1)
    times = [0.05 * seeded.paretovariate(1.5) for _ in range(20_000)]
    waits, hedges = run(times)
    assert p99(waits) < p99(times) * 2 / 3
    assert hedges < 0.06 * len(times)


def test_an_origin_that_keeps_getting_slower_gets_no_more_than_its_share():
    assert 50 <= run([0.02 * 1.01**n for n in range(1000)])[1] <= 55


def test_even_times_are_never_hedged():
    seeded = random.Random(1)
    assert run([seeded.uniform(0.2, 0.21) for _ in range(1000)])[1] == 0


def test_a_calm_spell_saves_up_only_a_few():
    assert run([0.1] * 5000 + [5] * 20)[1] <= 11


def test_old_times_are_forgotten():
    hedging = Hedging()
    for seconds in [9] * 500 + [1] * 500:
        hedging.record(seconds)
    assert hedging.begin() < 2
