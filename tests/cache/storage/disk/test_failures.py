"""`--cache-dir`: a small failure has a small cost."""

import asyncio
import contextlib
import os
import shutil
import sqlite3
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest

from dhproxy.cache.body import block_file
from dhproxy.cache.storage.disk import index, upkeep
from dhproxy.errors import InputError
from loadgen.processes import start_proxy
from tests.server.client import Client
from tests.server.file_origin import MIB, FileOrigin, content
from tests.server.messages import FRESH, request
from tests.server.rig import until


@pytest.fixture(autouse=True)
def retry_at_once(monkeypatch):
    monkeypatch.setattr(index, "RETRY_SECONDS", 0)


async def hits(proxy, *targets):
    return [(await proxy.get(target)).cache_status.startswith("hit") for target in targets]


def size_of(folder, pattern):
    size = 0
    for path in folder.glob(pattern):
        with contextlib.suppress(FileNotFoundError):
            size += path.stat().st_size
    return size


@contextlib.contextmanager
def failing_writes(monkeypatch):
    def commit(_):
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorcode = sqlite3.SQLITE_IOERR_WRITE
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(index.Database, "commit", commit)
        yield


@pytest.mark.parametrize("how", ["purge", "smaller k"])
async def test_removing_half_of_the_entries_takes_little_room(
    run, origin, folder, monkeypatch, how
):
    origin.always(content(100_000), FRESH)
    async with run() as proxy:
        for number in range(400):
            await proxy.get(f"/{number // 200}/{number}")
            if number % 100 == 99:  # A disk that is far behind is given no new entries.
                await proxy.store.sync()
    before, sizes, commit = size_of(folder, "index*"), [], index.Database.commit

    def measured(database):
        garbage = commit(database)
        sizes.append(size_of(folder, "index.sqlite-wal"))
        return garbage

    monkeypatch.setattr(index.Database, "commit", measured)
    async with run(k=400 if how == "purge" else 200) as proxy:
        await proxy.store.sync()
        if how == "purge":
            assert (await proxy.purge(prefix="/0/"))["purged"] == 200
        assert await hits(proxy, "/1/200", "/1/399") == [True, True]
        assert len(proxy.store) == 200
    assert max(sizes) < 8 * MIB
    assert size_of(folder, "index*") < 0.55 * before


@pytest.mark.parametrize("can_make_files", [True, False])
async def test_writes_that_fail_for_a_while_lose_no_entry_and_no_invalidation(
    run, origin, monkeypatch, can_make_files
):
    origin.always(b"page", FRESH)
    async with run() as proxy:
        await hits(proxy, "/kept", "/changed")
    async with run() as proxy:
        await proxy.store.sync()
        with failing_writes(monkeypatch), monkeypatch.context() as patch:
            patch.setattr(index, "RETRY_SECONDS", 60)
            if not can_make_files:
                patch.setattr(index.Folder, "_create", lambda *_: os.read(-1, 1))
            await proxy.get("/changed", method="POST", body=b"")
            await proxy.get("/new")
            assert await proxy.store.sync() is can_make_files
        assert await proxy.store.sync()
        await until(lambda: sorted(proxy.entries) == ["/kept", "/new"])
    async with run() as proxy:
        assert await hits(proxy, "/kept", "/changed", "/new") == [True, False, True]


async def test_a_crash_before_a_purge_is_recorded_empties_the_cache_and_says_so(
    run, origin, monkeypatch, folder, tmp_path, caplog
):
    origin.always(b"page", FRESH)
    async with run() as proxy:
        await proxy.get("/purged")
        await proxy.store.sync()
        with failing_writes(monkeypatch):
            await proxy.purge(url="/purged")
            shutil.copytree(folder, tmp_path / "crashed")
    async with run(cache_dir=tmp_path / "crashed") as proxy:
        assert await hits(proxy, "/purged") == [False]
    assert "emptied the cache" in caplog.text
    async with run(cache_dir=tmp_path / "crashed") as proxy:
        assert await hits(proxy, "/purged") == [True]


async def test_a_row_that_makes_no_sense_costs_only_its_entry(run, origin, folder, monkeypatch):
    monkeypatch.setattr(upkeep, "_LISTINGS_AT_ONCE", 1)
    origin.always(b"page", FRESH)
    async with run() as proxy:
        await hits(proxy, "/damaged", "/sound")
    with contextlib.closing(sqlite3.connect(folder / "index.sqlite")) as sql, sql:
        sql.execute("UPDATE entries SET size = NULL WHERE key = '/damaged'")
    async with run() as proxy:
        await proxy.store.sync()
        assert await hits(proxy, "/damaged", "/sound") == [False, True]


def small_disk(monkeypatch, folder, size):
    def statvfs(_):
        free = size - size_of(folder, "bodies/*/*")
        return SimpleNamespace(f_frsize=1, f_blocks=size, f_bavail=free, f_bfree=free)

    monkeypatch.setattr(os, "statvfs", statvfs)


async def test_a_disk_that_fills_before_its_budget_evicts(run, origin, monkeypatch, folder):
    small_disk(monkeypatch, folder, 20 * MIB)
    monkeypatch.setattr(upkeep, "CHECK_SECONDS", 60)  # So that it measures only at the start.
    FileOrigin(origin, 3 * MIB + MIB // 2)
    async with run(max_bytes="4MiB") as proxy:
        await proxy.store.sync()
        for number in range(8):
            await proxy.get(f"/{number}")
            await proxy.store.sync()
            await proxy.cache.space.settle()
        assert await hits(proxy, "/7") == [True]
        assert (proxy.store.evictions, proxy.cache.space.errors) == (3, 0)


async def test_a_write_waits_for_the_room_that_evictions_are_making(
    run, origin, monkeypatch, folder
):
    small_disk(monkeypatch, folder, 20 * MIB)
    monkeypatch.setattr(upkeep, "CHECK_SECONDS", 60)
    refused, require_free, unlink = threading.Event(), block_file.require_free, os.unlink

    def watched(*arguments):
        try:
            require_free(*arguments)
        except OSError:
            refused.set()
            raise

    FileOrigin(origin, 3 * MIB + MIB // 2)
    async with run(max_bytes="4MiB") as proxy:
        await proxy.store.sync()
        monkeypatch.setattr(block_file, "require_free", watched)
        monkeypatch.setattr(os, "unlink", lambda path: (refused.wait(10), unlink(path)))
        for number in range(6):
            await proxy.get(f"/{number}")
            await proxy.cache.space.settle()
        assert (refused.is_set(), proxy.cache.space.errors) == (True, 0)
        assert await hits(proxy, "/5") == [True]


async def test_a_restart_on_a_disk_that_the_cache_fills_evicts_nothing(
    run, origin, monkeypatch, folder
):
    small_disk(monkeypatch, folder, 20 * MIB)
    monkeypatch.setattr(upkeep, "_LISTINGS_AT_ONCE", 1)
    FileOrigin(origin, 2 * MIB)
    targets = [f"/{number}" for number in range(8)]
    for stored in (False, True):
        async with run(max_bytes="1MiB") as proxy:
            await proxy.store.sync()
            assert await hits(proxy, *targets) == [stored] * 8


@pytest.mark.parametrize("policy", ["lru", "adaptive", "fifo"])
@pytest.mark.parametrize("disk", [True, False])
async def test_a_reload_that_lowers_k_evicts_the_coldest(run, origin, folder, disk, policy):
    origin.always(content(20_000), FRESH)
    hot = [f"/{number}" for number in range(5)]
    places = {"cache_dir": folder, "max_bytes": "200KiB"} if disk else {"cache_dir": None}
    async with run(k=40, policy=policy, max_object_bytes="100KiB", **places) as proxy:
        await hits(proxy, *(f"/{number}" for number in range(30)), *hot * 3)
        proxy.node.reconfigure(replace(proxy.node.settings, k=10))
        await until(lambda: len(proxy.store) == 10 and proxy.store.evictions == 20)
        await proxy.store.sync()
        if policy == "lru":
            await hits(proxy, "/a", "/b", "/c")
        assert await hits(proxy, *hot) == [True] * 5


async def test_an_sqlite_without_json_is_refused_by_name(run, monkeypatch):
    connect = sqlite3.connect

    def without_functions(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_authorizer(lambda action, *_: action == sqlite3.SQLITE_FUNCTION)
        return connection

    monkeypatch.setattr(sqlite3, "connect", without_functions)
    with pytest.raises(InputError, match=r"needs SQLite 3\.\d+ or later, with JSON"):
        async with run():
            pass


HANG_IN_OPEN = """
import sys, threading
def hook(event, arguments):
    if event == "open" and "/bodies/" in str(arguments[0]):
        print("hanging", file=sys.stderr, flush=True)
        threading.Event().wait()
sys.addaudithook(hook)
"""


async def test_sigterm_ends_a_proxy_whose_file_hangs_in_open(origin, folder, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(HANG_IN_OPEN)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), os.pathsep)
    origin.always(content(200_000), FRESH)
    with start_proxy(origin.url, "--cache-dir", folder) as proxy:
        with contextlib.closing(await Client.connect(int(proxy.url.rpartition(":")[2]))) as client:
            client.send(request("/"))
            await client.reply()
        await until(lambda: "hanging" in proxy.log)
        proxy.process.terminate()
        assert await asyncio.to_thread(proxy.process.wait, 15) == 0
