from random import Random

from dhproxy.policies.pool import SAMPLE, Pool


def pool_of(count):
    pool, pages = Pool(), [str(page) for page in range(count)]
    Random(0).shuffle(pages)
    for page in pages * 2:
        pool.add(page)
    return pool


def take_lowest(pool, looked_at):
    page = pool.lowest(lambda key, now: looked_at.append(key) or int(key), 0)
    pool.discard(page)
    return int(page)


def test_a_small_pool_is_scanned_exactly():
    pool = pool_of(SAMPLE)
    assert [take_lowest(pool, []) for _ in range(SAMPLE)] == list(range(SAMPLE))
    assert not pool


def test_a_large_pool_gives_low_pages_at_a_constant_cost():
    pool, looked_at = pool_of(10_000), []
    taken = [take_lowest(pool, looked_at) for _ in range(1000)]
    assert len(looked_at) <= 1000 * SAMPLE
    assert sum(page < 1200 for page in taken) > 950
    assert sorted(map(int, pool)) == sorted(set(range(10_000)) - set(taken))


def test_a_runner_up_that_has_left_is_not_chosen():
    pool, looked_at = pool_of(1000), []
    take_lowest(pool, looked_at)
    for page in looked_at:
        pool.discard(page)
    assert str(take_lowest(pool, [])) not in looked_at
