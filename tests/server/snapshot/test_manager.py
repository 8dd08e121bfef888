"""A copy of the file, taken while the proxy runs, is what `kill -9` would have left."""

import asyncio
import errno
import json
import os
import shutil
import stat
import threading
from pathlib import Path

import pytest

from dhproxy.errors import InputError
from dhproxy.server.snapshot import disk, format
from dhproxy.server.snapshot import entries as batches
from tests.server.messages import FRESH
from tests.server.rig import until

SAMPLE = Path(__file__).with_name("sample-v1.snapshot")


async def fill(proxy, *targets):
    for target in targets:
        assert (await proxy.get(target)).status == 200


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


async def test_a_restart_keeps_bodies_variants_and_ages(start, origin, clock, file):
    async with start() as proxy:
        for language in ("en", "fr"):
            origin.always(language.encode(), FRESH, "Vary: Accept-Language", "Age: 5")
            await proxy.get("/caf%E9", f"Accept-Language: {language}")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    clock.advance(30)
    async with start() as proxy:
        for language in ("en", "fr"):
            reply = await proxy.get("/caf%E9", f"Accept-Language: {language}")
            assert (reply.body.decode(), reply.get("Age")) == (language, "35")
        assert proxy.outcomes == {"hit": 2}
    clock.advance(60)
    async with start() as proxy:
        assert not proxy.entries


async def test_a_long_body_survives_writes_that_come_short(start, origin, monkeypatch):
    body, write = bytes(range(251)) * 10_000, os.pwritev
    monkeypatch.setattr(os, "pwritev", lambda fd, pieces, at: write(fd, [pieces[0][:99_999]], at))
    origin.always(body, FRESH)
    for outcome in ("miss", "hit"):
        async with start() as proxy:
            assert (await proxy.get("/long")).body == body
            await until(lambda: proxy.outcomes)
            assert proxy.outcomes == {outcome: 1}


async def test_the_version_1_sample_loads(start, file):
    shutil.copy(SAMPLE, file)
    async with start(origin="http://127.0.0.1:8000") as proxy:
        assert {entry.url for entry in proxy.entries.values()} == {"/kept", "/varied"}
        plain = await proxy.get("/kept", "Cache-Control: only-if-cached")
        varied = await proxy.get("/varied", "Accept-Language: fr", "Cache-Control: only-if-cached")
        assert (plain.body, plain.get("Age"), varied.body) == (b"kept", "7", b"bonjour")
        assert (await proxy.purge(group="pages"))["purged"] == 1


@pytest.mark.parametrize(
    ("settings", "loaded"),
    [
        ({"k": 2}, {"/b", "/c"}),
        ({"max_object_bytes": 3}, set()),
        ({"max_bytes": 2500}, {"/c"}),
        ({"origin": "http://127.0.0.1:8000"}, set()),
        ({"preserve_host": True}, set()),
    ],
)
async def test_only_what_the_settings_allow_is_loaded(start, settings, loaded):
    async with start() as proxy:
        await fill(proxy, "/a", "/b", "/c")
    async with start(**settings) as proxy:
        assert set(proxy.entries) == loaded


async def test_it_saves_at_intervals(start, file, after_crash, manual_clock):
    async with start(snapshot_interval="10s") as proxy:
        await fill(proxy, "/a")
        await manual_clock.elapse(10.1)
        await until(lambda: file.exists() and b'"/a"' in file.read_bytes())
        assert await after_crash() == {"/a"}
        assert b'dhproxy_snapshot_saves_total{result="failed"} 0' in (
            (await proxy.admin("/metrics")).body
        )


@pytest.mark.parametrize(
    ("what", "left"),
    [
        ({"url": "/a/1"}, {"/a/2", "/b"}),
        ({"url": "http://site.test/a/1"}, {"/a/2", "/b"}),
        ({"prefix": "/a/"}, {"/b"}),
        ({"group": "pages"}, set()),
        ({"all": True}, set()),
    ],
)
async def test_a_crash_undoes_no_purge(start, after_crash, what, left):
    async with start() as proxy:
        await fill(proxy, "/a/1", "/a/2", "/b")
    async with start() as proxy:
        await proxy.purge(**what)
        assert await after_crash() == left


async def test_a_post_reaches_what_only_the_file_still_holds(start, origin, after_crash):
    async with start() as proxy:
        await fill(proxy, "/a", "/b")
    async with start(k=1) as proxy:
        await proxy.get("/a", method="POST", body=b"")
        assert await after_crash() == {"/b"}
        origin.always(b"", 'Cache-Group-Invalidation: "pages"')
        await proxy.get("/other", method="DELETE")
        assert await after_crash() == set()


async def test_a_page_fetched_after_its_purge_is_kept(start):
    async with start() as proxy:
        await proxy.purge(all=True)
        await fill(proxy, "/a")
    async with start() as proxy:
        assert set(proxy.entries) == {"/a"}


async def test_posts_write_only_what_changes_the_snapshot(start, file):
    async with start() as proxy:
        await fill(proxy, "/a")
    async with start() as proxy:
        await proxy.get("/a", method="POST", body=b"")
        before = file.stat().st_size
        for target in ("/a", "/form?1", "/form?2"):
            await proxy.get(target, method="POST", body=b"")
        assert file.stat().st_size == before


@pytest.mark.parametrize(
    "step",
    [
        (disk.SnapshotFile, "append"),
        (disk.SnapshotFile, "sync"),
        (disk.SnapshotPath, "publish_draft"),
    ],
)
@pytest.mark.parametrize("turn", [1, 2])
async def test_a_purge_during_a_save(start, keepers, after_crash, monkeypatch, step, turn):
    """The save stands still before that step's first call, or after it."""
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 2)
    reached, go, real = threading.Event(), threading.Event(), getattr(*step)

    def pause(now):
        if now and not reached.is_set():
            reached.set()
            go.wait(20)

    async with start() as proxy:
        await fill(proxy, "/a", "/b", "/c", "/d")
        await keepers[0].save()
        monkeypatch.setattr(*step, lambda *a: (pause(turn == 1), real(*a), pause(turn == 2)))
        saving = asyncio.create_task(keepers[0].save())
        await until(reached.is_set)
        for target in ("/a", "/d"):
            await proxy.get(target, method="POST", body=b"")
        assert await after_crash() == {"/b", "/c"}
        go.set()
        await saving
        assert await after_crash() == {"/b", "/c"}


async def test_a_full_disk_keeps_the_last_snapshot_until_a_purge(
    start, keepers, after_crash, file, monkeypatch, caplog
):
    async with start() as proxy:
        await fill(proxy, "/a", "/b")
        await keepers[0].save()
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwritev", failing(errno.ENOSPC))
            await keepers[0].save()
            assert "no space left on device" in caplog.text
            assert not list(file.parent.glob("*.draft"))
            assert await after_crash() == {"/a", "/b"}
            await proxy.purge(url="/a")
        assert await after_crash() == set()
        await keepers[0].save()
        assert await after_crash() == {"/b"}
        assert keepers[0].saves == {"ok": 2, "failed": 1}


async def test_a_purge_that_a_restart_could_undo_is_reported(start, keepers, monkeypatch):
    async with start() as proxy:
        await fill(proxy, "/a")
        await keepers[0].save()
        with monkeypatch.context() as patch:
            for name in ("pwritev", "ftruncate"):
                patch.setattr(os, name, failing(errno.EROFS))
            order = {"method": "POST", "body": b'{"url": "/a"}'}
            reply = await proxy.admin("/purge", "Content-Type: application/json", **order)
        assert reply.status == 500
        assert "snapshot" in json.loads(reply.body)["error"]
        assert not proxy.entries
        await keepers[0].save()
        await proxy.purge(url="/a")


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda data: data[:-1], "is damaged"),
        (lambda data: data[:-1] + b"!", "fails its checksum"),
        (lambda data: b"my notes\n", "is not a snapshot"),
        (lambda data: data.replace(format.MAGIC + b"\0\1", format.MAGIC + b"\0\2"), "version 2"),
    ],
)
async def test_an_unusable_file_is_set_aside(start, file, monkeypatch, caplog, spoil, warning):
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 1)
    async with start() as proxy:
        await fill(proxy, "/a", "/b")
    file.write_bytes(spoilt := spoil(file.read_bytes()))
    (earlier := file.with_name("cache.set-aside-1")).write_bytes(b"earlier")
    async with start() as proxy:
        assert not proxy.entries
        await fill(proxy, "/a")
    assert warning in caplog.text
    assert file.with_name("cache.set-aside-2").read_bytes() == spoilt
    assert earlier.read_bytes() == b"earlier"
    async with start() as proxy:
        assert set(proxy.entries) == {"/a"}


async def test_a_link_stays_a_link(start, file, tmp_path):
    (link := tmp_path / "link").symlink_to(file)
    async with start(snapshot=link) as proxy:
        await fill(proxy, "/a")
    assert link.is_symlink()
    assert file.read_bytes().startswith(format.MAGIC)


async def test_a_start_that_fails_leaves_the_file_alone(start, origin, file):
    async with start() as proxy:
        await fill(proxy, "/a", "/b")
    before = file.read_bytes()
    with pytest.raises(InputError, match="cannot listen"):
        async with start(k=1, listen=f"127.0.0.1:{origin.port}"):
            pass
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("cache", "in use by another proxy"), (".", "not a regular file"), ("no/such", "cannot keep")],
)
async def test_a_place_that_cannot_be_used_stops_the_start(start, tmp_path, name, complaint):
    async with start():
        with pytest.raises(InputError, match=complaint):
            async with start(snapshot=tmp_path / name):
                pass
