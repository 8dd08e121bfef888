"""`--cache-dir` when memory, room or descriptors are short, and when the disk hangs."""

import asyncio
import contextlib
import os
import resource
import shutil
import threading

import pytest

from dhproxy.cache.body import file_space
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.disk import database, index, memory_tier, upkeep
from tests.server.file_origin import MIB, FileOrigin, content
from tests.server.messages import FRESH
from tests.server.rig import until


async def revalidation_of_an_entry_that_leaves_memory(proxy, origin, clock):
    """Returns the client's task and the origin's visit."""
    origin.always(content(100_000), "Cache-Control: max-age=60, stale-if-error=600")
    await proxy.get()
    clock.advance(100)
    handler, origin.handler = origin.handler, None
    reply, visit = proxy.get(), await origin.next()
    origin.handler = handler
    for number in range(12):
        await proxy.get(f"/{number}")
    assert proxy.store.get("/") is None
    return reply, visit


@pytest.mark.parametrize("answers", [True, False])
async def test_an_entry_stands_in_though_it_left_memory_meanwhile(run, origin, clock, answers):
    async with run(max_bytes="1MiB") as proxy:
        reply, visit = await revalidation_of_an_entry_that_leaves_memory(proxy, origin, clock)
        origin.handler = lambda visit: visit.reply(status=503) if answers else visit.reset()
        origin.handler(visit)
        assert (await reply).status == 200


async def test_a_page_that_turns_private_leaves_the_disk_too(run, origin, clock):
    async with run(max_bytes="1MiB") as proxy:
        reply, visit = await revalidation_of_an_entry_that_leaves_memory(proxy, origin, clock)
        visit.reply(b"yours", "Cache-Control: private")
        await reply
        assert "/" not in proxy.entries


async def test_evicted_files_that_are_being_read_count_against_the_budgets(run, origin):
    file = FileOrigin(origin, 12 * MIB)
    async with run(max_disk_bytes="14MiB", max_temp_bytes="13MiB") as proxy:
        stalled = []
        for number in range(3):
            assert ((await proxy.get(f"/{number}")).body == file.body) is True
            stalled.append(await proxy.open(f"/{number}"))
            await stalled[-1].head()
        await proxy.cache.space.settle()
        assert proxy.store.disk_bytes + proxy.cache.space.temp_bytes <= 28 * MIB
        assert [(await client.finish()).body == file.body for client in stalled] == [True] * 3
        await until(lambda: not proxy.cache.space.temp_bytes)
        await proxy.get("/later")
        assert (await proxy.get("/later")).cache_status.startswith("hit")


@contextlib.contextmanager
def hanging(monkeypatch, call):
    real, let_go = getattr(os, call), threading.Event()

    def hang(*arguments):
        if threading.current_thread().name.startswith("files"):
            let_go.wait()
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(file_space, "STALL_SECONDS", 0.2)
        patch.setattr(os, call, hang)
        try:
            yield
        finally:
            let_go.set()


@pytest.mark.parametrize("etag", [True, False])
@pytest.mark.parametrize("call", ["pwrite", "pread"])
async def test_a_disk_that_hangs_costs_no_response(run, origin, monkeypatch, caplog, call, etag):
    monkeypatch.setattr(upkeep, "CHECK_SECONDS", 0.02)  # Other threads go on finishing jobs.
    file = FileOrigin(origin, 9 * MIB, etag=etag)
    if call == "pread":
        async with run() as proxy:
            await proxy.get()
    async with run() as proxy:
        with hanging(monkeypatch, call):
            for _ in range(2):
                assert ((await asyncio.wait_for(proxy.get(), 20)).body == file.body) is True
        assert "does not answer" in caplog.text
        await proxy.cache.space.settle()
        await proxy.get("/later")
        assert (await proxy.get("/later")).cache_status.startswith("hit")


@contextlib.contextmanager
def no_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


async def test_an_invalidation_with_no_descriptor_to_spare_keeps_the_other_entries(run, origin):
    origin.always(b"page", FRESH)
    async with run() as proxy:
        await proxy.get("/kept")
        await proxy.get("/changed")
        await proxy.store.sync()
        client = await proxy.connect()
        await until(lambda: len(proxy.connections) == 1)
        with no_descriptors():
            client.send(b"DELETE /changed HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            assert (await client.reply()).status == 200
            await proxy.store.sync()
    async with run() as proxy:
        replies = [await proxy.get("/kept"), await proxy.get("/changed")]
        assert [reply.cache_status.startswith("hit") for reply in replies] == [True, False]


async def test_a_file_that_cannot_be_opened_for_want_of_a_descriptor_is_not_lost(run, origin):
    file = FileOrigin(origin, 3 * MIB)
    async with run() as proxy:
        await proxy.get()
    async with run() as proxy:
        await proxy.store.sync()
        client = await proxy.connect()
        await until(lambda: len(proxy.connections) == 1)
        with no_descriptors():
            client.send(b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            await client.reply()
        reply = await proxy.get()
        assert (reply.body == file.body, len(file.asked)) == (True, 1)


async def test_more_files_at_once_than_may_stay_open_are_all_hits(run, origin, monkeypatch):
    file = FileOrigin(origin, 200_000)
    async with run() as proxy:
        for number in range(24):
            await proxy.get(f"/{number}")
    monkeypatch.setattr(memory_tier, "_MOST_OPEN_FILES", 4)
    async with run() as proxy:
        await proxy.store.sync()
        await asyncio.gather(*(proxy.get(f"/{number}") for number in range(24)))
        assert len(file.asked) == 24


async def test_a_page_that_is_replaced_while_the_index_fails_never_comes_back(
    run, origin, monkeypatch
):
    origin.always(b"old", FRESH)
    async with run() as proxy:
        await proxy.get()
        await proxy.store.sync()
        origin.always(b"new", FRESH)
        monkeypatch.setattr(index, "RETRY_SECONDS", 0)
        with monkeypatch.context() as patch:
            patch.setattr(index.Database, "apply", lambda *_: os.read(-1, 1))
            await proxy.get("/", "Cache-Control: no-cache")
            await proxy.store.sync()
        await proxy.store.sync()
    async with run() as proxy:
        assert (await proxy.get()).body == b"new"


async def test_entries_of_an_index_that_is_lost_stop_counting(run, origin, tmp_path):
    origin.always(content(100_000), FRESH)
    async with run(max_bytes="1MiB") as proxy:
        for number in range(30):
            await proxy.get(f"/{number}")
        await proxy.store.sync()
        shutil.rmtree(tmp_path / "cache")
        await until(lambda: len(proxy.store) <= 10, 4)


async def test_a_long_purge_lets_requests_in_and_spares_what_they_store(run, origin, monkeypatch):
    origin.always(b"page", FRESH)
    async with run() as proxy:
        for number in range(20):
            await proxy.get(f"/{number}")
        again = proxy.store.get("/7")
    async with run() as proxy:
        await proxy.store.sync()
        monkeypatch.setattr(database, "_DELETIONS_AT_ONCE", 1)
        proxy.cache.purge(Purge(Scope.ALL))
        while len(proxy.store) == 20:
            await asyncio.sleep(0)
        assert len(proxy.store) > 10
        proxy.store.touch("/7")
        proxy.store.land(again)
        await proxy.store.sync()
        assert list(proxy.entries) == ["/7"]
