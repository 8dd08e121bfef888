"""Each step of a handover, between proxies in one process. tests/handover has load and kills."""

import asyncio
import contextlib
import json
import os
import socket
from dataclasses import replace

import pytest

from dhproxy.cache.body.fill import Fill
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.disk.folder import Folder
from dhproxy.errors import InputError
from dhproxy.server.runtime import draining, service
from dhproxy.server.runtime.handover import channel, giving, rendezvous
from dhproxy.units import Address
from tests.server.file_origin import FileOrigin
from tests.server.messages import FRESH, request
from tests.server.rig import until

MIB = 2**20
LONG = os.urandom(12 * MIB)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(giving, "_FILLING_SECONDS", 0)
    monkeypatch.setattr(giving, "_SERVING_SECONDS", 0.1)
    monkeypatch.setattr(giving, "_PAUSED_SECONDS", 0.1)


@pytest.fixture(params=["cache_dir", "snapshot"])
def store(request, tmp_path):
    return {request.param: tmp_path / "cache"}


async def stored(proxy, origin, *targets):
    origin.always(b"old", FRESH)
    for target in targets:
        await proxy.get(target)
    origin.handler = None


async def bodies(proxy, origin, *targets):
    origin.always(b"new", FRESH)
    return [(await proxy.get(target)).body for target in targets]


@contextlib.asynccontextmanager
async def released_by(proxy):
    """As a new process would be, just before it opens the cache."""
    with contextlib.closing(rendezvous.connect(rendezvous.names_for(proxy.settings, []))) as new:
        for ours, theirs in (("replace", "offer"), ("ready", "released")):
            await new.send(ours)
            assert (await new.receive())["say"] == theirs
        yield new


def test_a_purge_crosses_whole():
    purges = [Purge(Scope.ALL), Purge(Scope.GROUP, "\udcff", frozenset({"", "a.test"}), 12.5)]
    assert channel.purges_in(json.loads(json.dumps({"purges": channel.rows_of(purges)}))) == purges


async def test_ports_and_entries_pass_from_one_proxy_to_the_next(serve, origin, store):
    first = await serve(replace=True, **store)
    await stored(first, origin, "/a")
    await serve(replace=True, **store)
    third = await serve(replace=True, listen=["127.0.0.1:0", "127.0.0.1:0"], **store)
    assert (third.url, third.admin_url, len(third.urls)) == (first.url, first.admin_url, 2)
    assert await bodies(third, origin, "/a") == [b"old"]
    assert third.outcomes == {"hit": 1}


async def test_a_cache_that_is_only_in_memory_is_copied(serve, origin):
    old = await serve()
    await stored(old, origin, "/a", "/b", "/c", "/a")
    new = await serve(replace=True, listen=f"127.0.0.1:{old.port}", k=2, policy="lru")
    assert await bodies(new, origin, "/a", "/c", "/b") == [b"old", b"old", b"new"]
    assert new.outcomes == {"hit": 2, "miss": 1}


async def test_a_copy_leaves_out_what_the_new_settings_would_not_store(serve, origin):
    old = await serve()
    await stored(old, origin, "/a")
    new = await serve(replace=True, listen=f"127.0.0.1:{old.port}", origin="http://127.0.0.1:1")
    assert not new.entries


async def test_what_changes_after_it_was_copied_is_copied_again(serve, origin, monkeypatch):
    old = await serve()
    await stored(old, origin, "/purged", "/expired", "/changed", "/same")
    pause = giving.Handover._pause

    async def change_and_pause(handover):
        await old.purge(url="/purged")
        await old.purge(url="/expired", soft=True)
        await old.purge(url="/changed")
        origin.always(b"late", FRESH)
        await asyncio.gather(old.get("/changed"), old.get("/added"))
        await pause(handover)

    monkeypatch.setattr(giving.Handover, "_pause", change_and_pause)
    new = await serve(replace=True, listen=f"127.0.0.1:{old.port}")
    found = await bodies(new, origin, "/purged", "/expired", "/changed", "/added", "/same")
    assert found == [b"new", b"new", b"late", b"late", b"old"]


async def test_a_new_proxy_that_dies_during_the_copy_disturbs_nothing(serve, caplog):
    old = await serve()
    names = rendezvous.names_for(old.settings, [Address("127.0.0.1", old.port)])
    with contextlib.closing(rendezvous.connect(names)) as new:
        await new.send("replace")
        await new.receive()
        await new.send("ready", copy=True)
    await until(lambda: "going on" in caplog.text)
    assert "did not start; going on" in caplog.text


async def test_a_copy_that_is_cut_short_is_not_used(serve, origin, monkeypatch):
    old = await serve()
    await stored(old, origin, "/a")

    async def purge_and_die(handover):
        await old.purge(url="/a")
        old.stop_accepting()
        raise asyncio.CancelledError

    monkeypatch.setattr(giving.Handover, "_pause", purge_and_die)
    new = await serve(replace=True, listen=f"127.0.0.1:{old.port}")
    assert await bodies(new, origin, "/a") == [b"new"]


@pytest.mark.parametrize("setting", ["cache_dir", "snapshot"])
async def test_another_cache_that_cannot_be_opened_disturbs_nothing(
    serve, origin, store, tmp_path, setting, caplog
):
    old = await serve(**store)
    await serve(**{setting: tmp_path / "taken"})
    await stored(old, origin, "/a")
    with pytest.raises(InputError, match="another"):
        await serve(replace=True, listen=f"127.0.0.1:{old.port}", **{setting: tmp_path / "taken"})
    await until(lambda: "going on" in caplog.text)
    assert "did not start; going on" in caplog.text
    assert await bodies(old, origin, "/a") == [b"old"]


async def test_a_proxy_that_cannot_hand_over_is_named_as_the_cause(serve, store, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(rendezvous.Rendezvous, "open", lambda *_: None)
        old = await serve(**store)
    for settings in (store, {"listen": f"127.0.0.1:{old.port}"}):
        with pytest.raises(InputError, match=r"(use|using it|proxy); --replace cannot take it"):
            await serve(replace=True, **settings)


@pytest.mark.parametrize("replaced", [True, False], ids=["replaced", "stopping"])
async def test_a_late_purge_counts_the_entries_that_it_reached(serve, origin, store, replaced):
    old = await serve(**store)
    await stored(old, origin, "/a/1", "/a/2", "/b")
    if replaced:
        await serve(replace=True, **store)
    else:
        await old.service.persistence.release()
    assert await old.service.persistence.purge([Purge(Scope.PREFIX, "/a/")]) == (2, 0)


async def test_a_new_proxy_that_cannot_start_disturbs_nothing(serve, origin, store, tmp_path):
    old = await serve(**store)
    await stored(old, origin, "/a")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for settings, message in (
            ({"replace": True, "listen": f"127.0.0.1:{taken.getsockname()[1]}"}, "cannot listen"),
            ({"replace": True, "access_log": tmp_path / "no/log"}, "no/log"),
            ({}, "another"),
        ):
            with pytest.raises(InputError, match=message):
                await serve(**settings, **store)
    reply = await old.get("/a")
    assert (reply.body, reply.get("Connection")) == (b"old", None)


async def test_another_user_can_neither_replace_it_nor_get_its_sockets(serve, store, monkeypatch):
    old = await serve(**store)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(InputError, match="belongs to another user"):
        await serve(replace=True, **store)
    with contextlib.closing(rendezvous.connect(rendezvous.names_for(old.settings, []))) as other:
        await other.send("replace")
        assert ((await other.receive())["say"], other.sockets) == ("gone", [])


async def test_only_one_replacement_runs_at_a_time(serve, store):
    async with released_by(await serve(**store)):
        with pytest.raises(InputError, match="another process is replacing it"):
            await serve(replace=True, **store)


async def test_an_idle_connection_gets_one_more_answer(serve, origin, store, monkeypatch):
    monkeypatch.setattr(draining, "PATIENCE", 60)
    old = await serve(**store)
    await stored(old, origin, "/a")
    client = await old.connect(request("/a"))
    await client.reply()
    new = await serve(replace=True, **store)
    await new.purge(url="/a")
    origin.always(b"new", FRESH)
    client.send(request("/a"))
    reply = await client.reply()
    assert (reply.body, reply.get("Connection"), len(old.store)) == (b"new", "close", 0)


async def test_a_slow_post_invalidates_in_whichever_proxy_serves_by_then(serve, origin, store):
    first = await serve(**store)
    await stored(first, origin, "/a", "/b")
    post = first.get("/a", method="POST", body=b"edit")
    visit = await origin.next()
    await serve(replace=True, **store)
    third = await serve(replace=True, **store)
    await visit.body()
    visit.reply()
    assert (await post).status == 200
    await until(lambda: third.cache.purged)
    assert await bodies(third, origin, "/a", "/b") == [b"new", b"old"]


async def test_what_was_purged_meanwhile_stays_so_when_a_handover_fails(serve, origin, store):
    old = await serve(**store)
    await stored(old, origin, "/a", "/b")
    post = old.get("/a", method="POST", body=b"edit")
    visit = await origin.next()
    async with released_by(old):
        queued = old.get("/b")
        await visit.body()
        visit.reply()
        await post
    assert (await queued).body == b"old"
    new = await serve(replace=True, **store)
    assert await bodies(new, origin, "/a", "/b") == [b"new", b"old"]


async def test_it_serves_again_while_a_hung_successor_has_the_folder(
    serve, origin, tmp_path, monkeypatch
):
    old = await serve(cache_dir=tmp_path)
    await stored(old, origin, "/a", "/b")
    monkeypatch.setattr(channel, "SILENCE_SECONDS", 0.5)
    async with released_by(old):
        with contextlib.closing(folder := Folder(str(tmp_path))):
            folder.claim()
            assert await bodies(old, origin, "/c") == [b"new"]
            order = {"method": "POST", "body": b'{"url": "/a"}'}
            refusal = await old.admin("/purge", "Content-Type: application/json", **order)
            assert refusal.status == 503
    await until(lambda: old.store.disk)
    assert await bodies(old, origin, "/a", "/b") == [b"new", b"old"]


@pytest.mark.parametrize("validator", [['ETag: "1"'], []], ids=["with an ETag", "without"])
async def test_a_download_that_is_being_fetched_ends_outside_the_folder(
    serve, origin, tmp_path, validator
):
    settings = {"cache_dir": tmp_path, "max_object_bytes": "1MiB"}
    old = await serve(**settings)
    client = await old.open("/long")
    visit = await origin.next()
    visit.begin(FRESH, f"Content-Length: {len(LONG)}", *validator)
    visit.send(LONG[: 9 * MIB])
    await client.head()
    await client.read(9 * MIB)
    await serve(replace=True, **settings)

    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("bodies/*/*")}

    def send_the_rest(again):
        start = int(again.head.get("Range").removeprefix("bytes=").partition("-")[0])
        assert start >= 9 * MIB
        span = f"Content-Range: bytes {start}-{len(LONG) - 1}/{len(LONG)}"
        again.reply(LONG[start:], FRESH, span, *validator, status=206)

    before, origin.handler = files(), send_the_rest
    visit.end(LONG[9 * MIB :])
    assert (await client.finish()).body == LONG
    await old.settle()
    assert (files(), len(before)) == (before, len(validator))


async def test_a_long_body_that_will_soon_be_whole_is_waited_for(
    serve, origin, tmp_path, monkeypatch
):
    monkeypatch.setattr(giving, "_FILLING_SECONDS", 60)
    settings = {"cache_dir": tmp_path, "max_object_bytes": "1MiB"}
    old, file = await serve(**settings), FileOrigin(origin, 12 * MIB)
    file.hold_at = 10 * MIB
    client = await old.open("/long")
    await client.head()
    await client.read(9 * MIB)
    asked, ends_by = asyncio.Event(), draining.ends_by
    monkeypatch.setattr(draining, "ends_by", lambda *fill: asked.set() or ends_by(*fill))
    starting = asyncio.create_task(serve(replace=True, **settings))
    await asked.wait()
    file.release()
    assert (await (await starting).get("/long")).body == (await client.finish()).body == file.body
    assert file.asked == [None]


@pytest.mark.parametrize(("position", "ends"), [(0, False), (24, False), (26, True)])
def test_a_fill_is_judged_by_its_pace(position, ends):
    fill = Fill("/", range(100), began=0, patience=0)
    fill.position = position
    assert draining.ends_by(fill, now=10, deadline=40) is ends


async def test_a_stopping_proxy_gives_up_the_cache_once_it_only_has_downloads(serve, origin, store):
    old = await serve(**store)
    await stored(old, origin, "/a", "/b")
    download = await old.open("/download", "Cache-Control: no-store")
    visit = await origin.next()
    stopping = asyncio.create_task(old.drain())
    await until(lambda: not old.service.entrances.ports.clients)
    assert old.holds_cache
    visit.begin("Content-Length: 5")
    await until(lambda: not old.holds_cache)
    assert (await old.admin("/healthz")).status == 503
    await old.purge(url="/b")

    new = await serve(listen=f"127.0.0.1:{old.port}", admin=f"127.0.0.1:{old.admin_port}", **store)
    assert (await new.admin("/healthz")).status == 200
    assert await bodies(new, origin, "/a", "/b") == [b"old", b"new"]
    visit.end(b"whole")
    assert (await download.reply()).body == b"whole"
    download.close()
    await stopping


@pytest.mark.parametrize("through", ["old", "new"])
async def test_a_soft_purge_stays_soft(serve, origin, store, through):
    settings = {"purge_from": "127.0.0.1", "tag_header": "xkey", **store}
    old = await serve(**settings)
    origin.always(b"old", FRESH, "xkey: a", 'ETag: "1"')
    client = await old.connect(request("/a"))
    await client.reply()
    new = await serve(replace=True, **settings)
    sender = client if through == "old" else await new.connect()
    sender.send(request("/", "xkey-softpurge: a b", method="PURGE"))
    assert (await sender.reply()).status == 200
    third = await serve(replace=True, **settings)
    origin.always(b"", FRESH, status=304)
    reply = await third.get("/a")
    assert (reply.body, third.outcomes) == (b"old", {"revalidated": 1})


async def test_on_systemds_sockets_new_clients_do_not_wait_for_a_download(serve, origin):
    old = await serve()
    await stored(old, origin, "/a")
    download = await old.open("/download", "Cache-Control: no-store")
    visit = await origin.next()
    visit.begin("Content-Length: 5")
    stopping = asyncio.create_task(service.drain(replace(old.service, ports_stay_open=True)))
    await until(lambda: old.node.listener.is_draining)
    reply = await old.get("/a")
    assert (reply.body, reply.get("Connection")) == (b"old", "close")

    later = await old.open("/later")
    visit.end(b"whole")
    assert (await download.reply()).body == b"whole"
    download.close()
    await until(lambda: not old.service.entrances.ports.clients)
    (await origin.next()).reply(b"too")
    assert (await later.reply()).body == b"too"
    later.close()
    await stopping


async def test_on_systemds_sockets_a_download_gets_no_more_than_its_time(
    serve, origin, manual_clock
):
    old = await serve(drain_timeout="2s")
    download = await old.open("/download", "Cache-Control: no-store")
    (await origin.next()).begin("Content-Length: 5")
    await download.head()
    stopping = asyncio.create_task(service.drain(replace(old.service, ports_stay_open=True)))
    await manual_clock.run_until(stopping, within=3)
    assert not (await download.finish()).whole
