import asyncio
import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.cache.body.memory import SMALL_BODY_RESERVE, MemoryBody, MemoryBudget
from dhproxy.cache.body.readers import BrokenBodyError
from dhproxy.cache.body.shared import WINDOW, Reader

DATA = random.Random(1).randbytes(40 * WINDOW)


class Client:
    pass


def begun(budget, length=None, limit=0):
    body = MemoryBody(budget)
    body.begin(length, limit)
    return body


async def write(body, sizes, whole=True):
    """As a fetch does."""
    for size in sizes:
        body.append(DATA[body.size : body.size + size])
        body.wake()
        if not body.retained and not await body.make_room():
            break
        await asyncio.sleep(0)
    else:
        if whole:
            body.finish()
    body.close()
    body.wake()


async def read(body, reader, pace=0, stop=None):
    got = bytearray()
    try:
        while (chunk := reader.read_now(reader.offset, stop)) != b"":
            if chunk is None:
                await reader.wait()
                continue
            assert len(chunk) <= WINDOW
            got += chunk
            for _ in range(pace):
                await asyncio.sleep(0)
    finally:
        reader.close()
    return got


@settings(max_examples=60)
@given(
    sizes=st.lists(st.sampled_from([1, 3000, WINDOW, 3 * WINDOW + 1]), max_size=12),
    declared=st.booleans(),
    limit=st.sampled_from([0, 2 * WINDOW, len(DATA)]),
    room=st.sampled_from([0, 4 * WINDOW, len(DATA)]),
    readers=st.lists(
        st.tuples(st.integers(0, 5), st.floats(0, 1), st.none() | st.floats(0, 1)),
        min_size=1,
        max_size=4,
    ),
)
def test_each_reader_gets_its_bytes_at_any_pace_and_the_budget_is_given_back(
    sizes, declared, limit, room, readers
):
    async def run():
        total = sum(sizes)
        body = begun(budget := MemoryBudget(room), total if declared else None, limit)
        reads, wanted = [], []
        for pace, start, share in readers:
            reader = Reader(body, Client())
            reader.offset = int(start * total)
            stop = None if share is None else reader.offset + int(share * (total - reader.offset))
            reads.append(read(body, reader, pace, stop))
            wanted.append(DATA[:total][reader.offset : stop])
        _, *got = await asyncio.gather(write(body, sizes), *reads)
        assert [a == b for a, b in zip(got, wanted, strict=True)] == [True] * len(readers)
        if limit and total <= min(limit, max(room, WINDOW)):
            assert bytes(body.whole) == DATA[:total]
        else:
            assert body.whole is None
        assert budget.used == 0

    asyncio.run(run())


async def test_a_body_that_closes_unfinished_fails_its_readers():
    body = begun(budget := MemoryBudget(WINDOW), 10, WINDOW)
    reading = asyncio.create_task(read(body, Reader(body, Client())))
    await write(body, [5], whole=False)
    with pytest.raises(BrokenBodyError):
        await reading
    assert (body.whole, budget.used) == (None, 0)


async def test_a_slower_reader_sets_the_pace_and_both_get_every_byte():
    body = begun(MemoryBudget(0))
    slow, fast = Reader(body, Client()), Reader(body, Client())
    _, *got = await asyncio.gather(
        write(body, [WINDOW] * 4), read(body, slow, 50), read(body, fast)
    )
    assert got == [DATA[: 4 * WINDOW]] * 2


def test_small_bodies_count_against_the_budget_and_a_reserve():
    budget = MemoryBudget(WINDOW)
    many = [begun(budget, WINDOW, len(DATA)) for _ in range(100)]
    assert budget.used == WINDOW * sum(f.retained for f in many) == WINDOW + SMALL_BODY_RESERVE


async def test_readers_that_all_stall_stop_the_writer_and_none_is_dropped():
    body = begun(MemoryBudget(0))
    readers = [Reader(body, Client()), Reader(body, Client())]
    writing = asyncio.create_task(write(body, [WINDOW] * 9))
    for _ in range(50):
        await asyncio.sleep(0)
    assert (body.size, list(body.readers)) == (2 * WINDOW, readers)
    for reader in readers:
        reader.close()
    await writing
    assert body.broken


def test_only_a_declared_length_may_use_the_stores_free_room():
    budget = MemoryBudget(WINDOW)
    budget.spare = lambda: 3 * WINDOW
    undeclared = begun(budget, None, len(DATA))
    undeclared.append(DATA[: 2 * WINDOW])
    declared = begun(budget, 3 * WINDOW, len(DATA))
    another = begun(budget, 2 * WINDOW, len(DATA))
    small = begun(budget, WINDOW, len(DATA))
    assert [f.retained for f in (undeclared, declared, another, small)] == [
        False,
        True,
        False,
        True,
    ]


@pytest.mark.parametrize(("size", "count", "declared"), [(1, 20_000, False), (WINDOW, 32, True)])
def test_keeping_a_body_takes_little_more_than_its_size(size, count, declared):
    tracemalloc.start()
    body = begun(MemoryBudget(len(DATA)), size * count if declared else None, len(DATA))
    for _ in range(count):
        body.append(bytes(size))
    if declared:
        body.finish()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert body.retained
    assert peak < 1.5 * size * count


async def test_a_reader_that_skips_past_a_full_window_moves_the_writer_on():
    body = begun(MemoryBudget(0))
    reader = Reader(body, Client())
    writing = asyncio.create_task(write(body, [2 * WINDOW] * 2))
    await asyncio.sleep(0)
    reader.offset = 3 * WINDOW
    assert await asyncio.wait_for(read(body, reader), 10) == DATA[3 * WINDOW : 4 * WINDOW]
    await writing


async def test_an_unretained_body_keeps_nothing_that_its_one_reader_has_had():
    body = begun(MemoryBudget(0))
    reader = Reader(body, Client())
    tracemalloc.start()
    try:
        body.append(DATA[:200_000])
        assert len(reader.read_now(0, None)) == 200_000
        assert reader.read_now(200_000, None) is None
        assert tracemalloc.get_traced_memory()[0] < 20_000
    finally:
        tracemalloc.stop()
