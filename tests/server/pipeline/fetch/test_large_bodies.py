"""Slow clients, long bodies, and the memory that fetches may hold."""

import asyncio
import random

import pytest

from dhproxy.cache.body import handle
from dhproxy.cache.body.shared import WINDOW
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.rig import until

MIB = 2**20
BLOCK = random.Random(1).randbytes(MIB)
SMALL = {"max_bytes": "16MiB", "max_object_bytes": "1MiB", "max_temp_bytes": 1}
"""Fetches then keep 8 MiB, and no files. `test_parts` has those."""


async def pour(visit, count, chunked=True):
    for _ in range(count):
        await visit.write(chunk(BLOCK) if chunked else BLOCK)
    visit.end(LAST_CHUNK if chunked else b"")


def is_whole(reply, count):
    return reply.whole and reply.body == BLOCK * count


@pytest.mark.parametrize("framing", [f"Content-Length: {8 * MIB}", CHUNKED])
async def test_a_client_that_stops_reading_holds_up_nobody_and_is_dropped(
    serve, origin, framing, manual_clock
):
    proxy = await serve(client_timeout="1s")
    stalled = await proxy.open()
    stalled.writer.transport.pause_reading()
    second = await proxy.burst(1)
    visit = await origin.next()
    visit.begin(FRESH, framing)
    await pour(visit, 8, framing == CHUNKED)
    assert is_whole((await second)[0], 8)
    for connection in proxy.connections:
        assert connection.writer.transport.get_write_buffer_size() <= 2 * WINDOW
    await proxy.settle()
    stalled.writer.transport.resume_reading()
    assert len(await stalled.rest()) < 8 * MIB
    assert is_whole(await proxy.get(), 8)


async def test_a_client_that_pauses_gets_its_body_though_the_entry_is_purged(proxy, origin):
    origin.always(BLOCK * 12, FRESH)
    clients = [await proxy.open(), await proxy.open()]
    await until(lambda: proxy.entries)
    clients.append(await proxy.open())
    await proxy.purge(all=True)
    assert [is_whole(await client.reply(), 12) for client in clients] == [True] * 3


@pytest.mark.parametrize("count", [2, 20])
async def test_a_body_past_the_limit_with_no_length_is_streamed_to_all_and_not_stored(
    serve, origin, count
):
    proxy = await serve(**SMALL)
    burst = await proxy.burst(3)
    visit = await origin.next()
    visit.begin(FRESH, CHUNKED)
    await pour(visit, count)
    assert [is_whole(reply, count) for reply in await burst] == [True] * 3
    assert (proxy.endings, proxy.entries) == ({"shared": 1}, {})


async def test_a_declared_length_past_what_a_fetch_keeps_gives_each_its_own(serve, origin):
    proxy = await serve(**SMALL)
    burst = await proxy.burst(3)
    visits = [await origin.next()]
    visits[0].begin(FRESH, f"Content-Length: {9 * MIB}")
    for visit in await origin.take(2):
        visit.begin(FRESH, f"Content-Length: {9 * MIB}")
        visits.append(visit)
    await asyncio.gather(*(pour(visit, 9, chunked=False) for visit in visits))
    assert [is_whole(reply, 9) for reply in await burst] == [True] * 3
    assert not proxy.entries


async def test_an_endless_body_strands_nobody_and_ends_with_its_last_client(
    serve, origin, manual_clock
):
    proxy = await serve(**SMALL, client_timeout="3s")
    stalled, reader = await proxy.open(), await proxy.open()
    visit = await origin.next()
    visit.begin(FRESH, CHUNKED)
    pouring = asyncio.create_task(pour(visit, 10**6))
    await reader.head()
    reading = asyncio.create_task(reader.read(40 * MIB))
    await manual_clock.run_until(lambda: proxy.drops, within=20)
    assert (await reading).startswith(BLOCK * 40)
    assert proxy.store.budget.used <= 8 * MIB
    assert proxy.waiters == 1
    assert len(await stalled.rest()) < 40 * MIB

    late = proxy.get()
    (await origin.next()).reply(b"its own", FRESH)
    assert (await late).body == b"its own"
    reader.reset()
    with pytest.raises(ConnectionError):
        await pouring


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_client_that_does_not_read_stops_the_origin_and_can_go_on(
    serve, origin, method, manual_clock
):
    proxy = await serve(between_bytes_timeout="400ms")
    client = await proxy.open(method=method)
    visit = await origin.next()
    visit.begin("Cache-Control: private", CHUNKED)
    count = await visit.flood(chunk(BLOCK))
    await manual_clock.elapse(1)
    visit.end(LAST_CHUNK)
    assert is_whole(await client.reply(), count)


async def test_fetches_together_keep_no_more_than_the_budget_and_the_stores_free_room(
    serve, origin
):
    proxy = await serve(max_bytes="8MiB")
    clients = []
    for number in range(6):
        clients.append(await proxy.open(f"/{number}"))
        (await origin.next()).begin(FRESH, f"Content-Length: {4 * MIB}")
        assert (await clients[-1].head()).cache_status.endswith("stored") == (number < 4)
    assert proxy.store.budget.used == 16 * MIB
    visits = list(origin.visits)

    origin.always(b"small", FRESH)
    assert (await proxy.get("/small")).cache_status == "fwd=uri-miss; stored"
    for visit, client in zip(visits, clients, strict=True):
        _, reply = await asyncio.gather(pour(visit, 4, chunked=False), client.finish())
        assert is_whole(reply, 4)
    assert proxy.store.used_bytes <= 8 * MIB


async def test_a_slow_and_a_fast_client_both_finish_when_other_fills_have_taken_the_budget(
    serve, origin
):
    proxy = await serve(max_bytes="8MiB", max_temp_bytes=1)
    for number in range(4):
        filling = await proxy.open(f"/{number}")
        (await origin.next()).begin(FRESH, f"Content-Length: {4 * MIB}")
        await filling.head()
    slow, fast = await proxy.open(), await proxy.open()
    slow.writer.transport.pause_reading()

    async def answer(visit):
        visit.begin(FRESH, f"Content-Length: {8 * MIB}")
        await pour(visit, 8, chunked=False)

    first = asyncio.create_task(answer(await origin.next()))
    origin.handler = answer
    assert is_whole(await fast.reply(), 8)
    slow.writer.transport.resume_reading()
    assert is_whole(await slow.reply(), 8)
    await first


async def test_what_a_full_disk_cannot_take_from_memory_stays_in_the_budget(
    serve, origin, monkeypatch
):
    monkeypatch.setattr(handle, "_free_and_spared", lambda _: (0, 1))
    proxy = await serve(max_bytes="16MiB", max_object_bytes="16MiB")
    stalled, visit = await proxy.open(), await origin.next()
    stalled.writer.transport.pause_reading()
    visit.begin(FRESH, CHUNKED)
    pouring = asyncio.create_task(pour(visit, 18))
    await until(lambda: proxy.cache.space.errors)
    assert proxy.cache.store.budget.used > 15 * MIB
    stalled.writer.transport.resume_reading()
    assert is_whole(await stalled.reply(), 18)
    await pouring
