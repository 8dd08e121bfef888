"""`--cache-dir`: restarts, purges, budgets, and faulty disks and folders."""

import contextlib
import errno
import os
import shutil
import stat

import pytest

from dhproxy.cache.storage.disk import index
from dhproxy.errors import InputError
from dhproxy.server.config.loading import load
from tests.server.file_origin import MIB, FileOrigin, content
from tests.server.messages import FRESH
from tests.server.rig import until

SIZES = [0, 100, 200_000, 3 * MIB, 9 * MIB]
"""In the index, in a file and in memory, in a file alone, and never in memory."""


def by_size(origin, *fields):
    def answer(visit):
        visit.reply(content(int(visit.target.rpartition("/")[2])), FRESH, *fields)

    origin.handler = answer


async def fetch(proxy, size, *fields, under=""):
    """Whether it was a hit."""
    reply = await proxy.get(f"{under}/{size}", *fields)
    assert (reply.status, reply.whole, reply.body == content(size)) == (200, True, True)
    return reply.cache_status.startswith("hit")


async def fetch_all(proxy, sizes=SIZES, under=""):
    return [await fetch(proxy, size, under=under) for size in sizes]


def bodies(folder):
    return list(folder.glob("bodies/*/*"))


async def test_entries_of_every_size_outlast_a_restart(run, origin, folder):
    by_size(origin)
    async with run() as proxy:
        assert not any(await fetch_all(proxy))
        assert all(await fetch_all(proxy))
        assert proxy.store.used_bytes < MIB
    async with run() as proxy:
        assert all(await fetch_all(proxy))
        assert 0 < proxy.store.disk_bytes - sum(SIZES) < 20_000
        metrics = (await proxy.admin("/metrics")).body.decode()
        assert "dhproxy_disk_entries 5.0" in metrics
        assert "dhproxy_fetched_bytes_total 0.0" in metrics
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.rglob("*")])


async def test_entries_that_memory_has_no_room_for_are_hits(run, origin):
    by_size(origin)
    sizes = [*range(30_000, 30_020), 150_000]
    async with run(max_bytes="100KiB", max_object_bytes=None) as proxy:
        await fetch_all(proxy, sizes)
        assert all(await fetch_all(proxy, sizes))
        assert proxy.store.used_bytes <= 100 * 1024


async def test_a_hot_file_returns_to_memory(run, origin):
    by_size(origin)
    async with run() as proxy:
        await fetch(proxy, 200_000)
    async with run() as proxy:
        await fetch_all(proxy, [200_000] * 2)
        await until(lambda: proxy.store.used_bytes > 200_000)
        assert await fetch(proxy, 200_000)


async def test_a_file_is_compressed_after_a_restart(run, origin):
    origin.always(b"words " * 50_000, FRESH, "Content-Type: text/plain")
    for _ in range(2):
        async with run(compress="true") as proxy:
            reply = await proxy.get("/", "Accept-Encoding: gzip")
            assert (reply.get("Content-Encoding"), len(origin.visits)) == ("gzip", 1)


async def test_parts_outlast_a_restart_and_keep_no_credentials(run, origin, folder):
    file = FileOrigin(origin, 12 * MIB)
    async with run() as proxy:
        await proxy.get("/", f"Range: bytes={8 * MIB}-", "Cookie: hunter2")
    assert not any(b"hunter2" in p.read_bytes() for p in folder.rglob("*") if p.is_file())
    async with run() as proxy:
        assert (await proxy.get()).body == file.body
    assert file.sent == 12 * MIB


async def test_variants_outlast_a_restart(run, origin):
    origin.handler = lambda v: v.reply(v.head.get("X-A").encode(), FRESH, "Vary: X-A")
    for order in ("12", "21", "12"):
        async with run() as proxy:
            assert [(await proxy.get("/", f"X-A: {n}")).body.decode() for n in order] == [*order]
    assert len(origin.visits) == 2


@pytest.mark.parametrize("length", [100, 500_000, 9 * MIB])
async def test_revalidation_and_stale_use_after_a_restart(run, origin, clock, length):
    file = FileOrigin(origin, length)
    for expected in ("fwd=uri-miss; stored", "fwd=stale; fwd-status=304", "hit; ttl=20"):
        async with run() as proxy:
            reply = await proxy.get()
            assert (reply.cache_status, reply.body == file.body) == (expected, True)
        clock.advance(40 if "304" in expected else 65)
    await origin.stop()
    async with run(grace="1h") as proxy:
        reply = await proxy.get()
        assert (reply.cache_status, reply.body == file.body) == ("fwd=stale; detail=stale", True)


@pytest.mark.parametrize(
    ("what", "count"),
    [({"url": "/%61/200000"}, 1), ({"prefix": "/a/"}, 2), ({"group": "g"}, 2), ({"all": True}, 3)],
    ids=str,
)
async def test_a_purge_reaches_what_is_only_on_disk(run, origin, folder, what, count):
    async with run() as proxy:
        by_size(origin, 'Cache-Groups: "g"')
        await fetch_all(proxy, [200_000, 5], "/a")
        by_size(origin)
        await fetch(proxy, 5, under="/b")
    async with run() as proxy:
        assert (await proxy.purge(**what))["purged"] == count
        assert len(proxy.store) == 3 - count
    assert not bodies(folder)
    async with run() as proxy:
        hits = [*await fetch_all(proxy, [200_000, 5], "/a"), await fetch(proxy, 5, under="/b")]
        assert hits == [False] * count + [True] * (3 - count)


async def test_an_unsafe_method_invalidates_what_is_only_on_disk(run, origin):
    by_size(origin)
    async with run() as proxy:
        await fetch(proxy, 5)
    async with run() as proxy:
        await proxy.get("/5", method="POST", body=b"")
        assert await fetch_all(proxy, [5, 5]) == [False, True]


async def test_an_entry_that_new_rules_would_not_make_is_gone_for_good(run, origin, folder):
    by_size(origin)
    async with run() as proxy:
        await fetch(proxy, 200_000)
    async with run(remove_response_header="X-A") as proxy:
        await proxy.store.sync()
    assert not bodies(folder)
    async with run() as proxy:
        assert not await fetch(proxy, 200_000)


@pytest.mark.parametrize("policy", ["lru", "adaptive", "s3fifo"])
async def test_the_disk_keeps_to_its_budget_and_a_smaller_one(run, origin, folder, policy):
    by_size(origin)
    async with run(max_disk_bytes="4MiB", policy=policy) as proxy:
        await fetch_all(proxy, [*range(500_000, 500_020), 9 * MIB])
        assert len(proxy.store) == 8
    assert len(bodies(folder)) == 8
    async with run(k=3, policy=policy) as proxy:
        await proxy.store.sync()
    assert len(bodies(folder)) == 3


async def test_a_restart_remembers_what_was_used_last(run, origin):
    by_size(origin)
    async with run() as proxy:
        await fetch_all(proxy, [1, 2, 3, 1])
    async with run(k=1) as proxy:
        await proxy.store.sync()
        assert await fetch(proxy, 1)


def flip(path, at):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, at)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), at)


DAMAGE = {
    "missing": os.unlink,
    "short": lambda path: os.truncate(path, 5 * MIB + 1),
    "flipped": lambda path: flip(path, 7 * MIB),
}


@pytest.mark.parametrize("etag", [True, False])
@pytest.mark.parametrize("restart", [True, False])
@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_damaged_file_is_fetched_again(run, origin, folder, damage, restart, etag):
    file = FileOrigin(origin, 9 * MIB, etag=etag)
    async with contextlib.AsyncExitStack() as stack:
        proxy = await stack.enter_async_context(run())
        await proxy.get()
        await proxy.cache.space.settle()
        if restart:
            await stack.aclose()
        DAMAGE[damage](*bodies(folder))
        if restart:
            proxy = await stack.enter_async_context(run())
        replies = [await proxy.get(), await proxy.get()]
        assert [reply.body == file.body for reply in replies] == [True, True]
        assert replies[1].cache_status == "hit; ttl=60"
        if etag and damage == "flipped":
            assert file.sent == 9 * MIB + 256 * 1024


@pytest.mark.parametrize("damage", ["garbage", "cut", "missing", "body"])
async def test_a_damaged_index_costs_entries_and_leaks_no_file(run, origin, folder, damage):
    by_size(origin)
    async with run() as proxy:
        await fetch_all(proxy, [100, 200_000])
    path = folder / "index.sqlite"
    data = path.read_bytes()
    {
        "garbage": lambda: path.write_bytes(content(len(data))),
        "cut": lambda: path.write_bytes(data[:5000]),
        "missing": path.unlink,
        "body": lambda: flip(path, data.index(content(100))),
    }[damage]()
    async with run() as proxy:
        assert await fetch_all(proxy, [100, 100]) == [False, True]
        await until(lambda: len(bodies(folder)) == (damage == "body"))
    async with run() as proxy:
        assert await fetch(proxy, 100)


async def test_it_deletes_its_own_orphans_and_nothing_else(run, folder):
    async with run():
        pass
    (shelf := folder / "bodies" / "ab").mkdir()
    for name in ("ab" * 16, "notes.txt"):
        (shelf / name).write_text("x")
    async with run():
        await until(lambda: bodies(folder) == [shelf / "notes.txt"])


async def test_blocks_that_a_crash_left_unrecorded_are_counted(run, origin, folder):
    FileOrigin(origin, 12 * MIB)
    async with run() as proxy:
        await proxy.get("/", "Range: bytes=0-9")
        await proxy.settle()
    with open(*bodies(folder), "ab") as file:
        file.write(content(3 * MIB))
    async with run() as proxy:
        await until(lambda: proxy.store.disk_bytes > 4 * MIB)
        await proxy.get("/", f"Range: bytes={8 * MIB}-{9 * MIB - 1}")
        await proxy.settle()
        await proxy.cache.space.settle()
        assert 5 * MIB < proxy.store.disk_bytes < 6 * MIB


async def test_a_file_that_is_overwritten_in_the_middle_of_a_reply_is_noticed(run, origin, folder):
    file = FileOrigin(origin, 24 * MIB)
    async with run() as proxy:
        await proxy.get()
        await proxy.cache.space.settle()
        client = await proxy.open()
        await client.head()
        flip(*bodies(folder), 23 * MIB)
        assert ((await client.finish()).body == file.body) is True


@pytest.mark.parametrize("part", ["", "bodies"])
async def test_a_folder_that_is_emptied_by_hand_is_used_again(run, origin, folder, part):
    by_size(origin)
    async with run() as proxy:
        await fetch(proxy, 3 * MIB)
        await proxy.cache.space.settle()
        await proxy.store.sync()
        shutil.rmtree(folder / part)
        await until((folder / "bodies").exists)
        await proxy.store.sync()
        assert await fetch_all(proxy, [3 * MIB] * 2) == [False, True]
    async with run() as proxy:
        assert await fetch(proxy, 3 * MIB)


def refuse(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("etag", [True, False])
@pytest.mark.parametrize("call", ["pwrite", "statvfs"])
async def test_a_full_disk_costs_no_response(run, origin, monkeypatch, caplog, call, etag):
    file = FileOrigin(origin, 12 * MIB, etag=etag)
    async with run() as proxy:
        with monkeypatch.context() as patch:
            patch.setattr(os, call, refuse(errno.ENOSPC))
            assert [reply.body == file.body for reply in await (await proxy.burst(2))] == [True] * 2
            by_size(origin)
            assert await fetch_all(proxy, [100, 100, 200_000, 200_000]) == [False, True] * 2
            await proxy.cache.space.settle()
        assert "no space left" in caplog.text
        assert await fetch_all(proxy, [9 * MIB] * 2) == [False, True]


async def test_a_purge_that_the_index_cannot_take_deletes_it(run, origin, monkeypatch):
    by_size(origin)
    async with run() as proxy:
        await fetch(proxy, 5)
    with monkeypatch.context() as patch:
        patch.setattr(
            index, "Database", type("Failing", (index.Database,), {"__init__": refuse(errno.EIO)})
        )
        async with run() as proxy:
            assert await fetch_all(proxy, [6, 6]) == [False, True]
            await proxy.purge(url="/5")
    async with run() as proxy:
        assert not await fetch(proxy, 5)


async def test_a_read_only_disk_serves_and_owns_up_to_a_lost_purge(run, origin, monkeypatch):
    by_size(origin)
    async with run():
        pass
    monkeypatch.setattr(index.Folder, "_create", refuse(errno.EROFS))
    monkeypatch.setattr(os, "unlink", refuse(errno.EROFS))
    async with run() as proxy:
        assert await fetch_all(proxy, [6, 6]) == [False, True]
        json = "Content-Type: application/json"
        reply = await proxy.admin("/purge", json, method="POST", body=b'{"all": true}')
        assert (reply.status, b"before any restart" in reply.body) == (500, True)


async def test_it_refuses_a_folder_in_use_or_of_someone_else_or_of_a_later_format(run, folder):
    async def refusal():
        with pytest.raises(InputError) as raised:
            async with run():
                pass
        return str(raised.value)

    folder.mkdir(0o755)
    (folder / "thesis.tex").write_text("x")
    assert "'thesis.tex', which dhproxy did not make" in await refusal()
    assert (os.listdir(folder), stat.S_IMODE(folder.stat().st_mode)) == (["thesis.tex"], 0o755)
    (folder / "thesis.tex").unlink()
    async with run():
        assert "another dhproxy is using it" in await refusal()
    tag = folder / "CACHEDIR.TAG"
    tag.write_text(tag.read_text().replace("format 1", "format 2"))
    assert "it has format 2" in await refusal()


async def test_it_warns_of_a_k_that_leaves_the_disk_unused(run, caplog):
    async with run(k=1_000_000):
        assert not caplog.text
    async with run():
        assert "-k 10000 will leave most of --max-disk-bytes 10 GiB unused" in caplog.text


def test_the_settings_that_go_with_a_disk(tmp_path):
    def settings(environ=(), path=None, **flags):
        return load({"origin": "http://127.0.0.1:1", **flags}, dict(environ), path)

    assert settings({"XDG_CACHE_HOME": "/c"}, preset="mirror").cache_dir == "/c/dhproxy"
    assert settings({"HOME": "/h"}, preset="mirror").cache_dir == "/h/.cache/dhproxy"
    assert settings(preset="mirror", snapshot="s").cache_dir is None
    assert settings({"DHPROXY_MAX_ENTRIES": "7"}).k == 7
    (path := tmp_path / "s.toml").write_text('max_entries = 8\ncache_dir = "c"')
    assert (settings(path=path).k, settings(path=path).cache_dir) == (8, str(tmp_path / "c"))
    with pytest.raises(InputError, match="leave out --snapshot"):
        settings(cache_dir="c", snapshot="s")
    with pytest.raises(InputError, match="add --cache-dir"):
        settings(max_disk_bytes="1GiB")
