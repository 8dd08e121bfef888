"""A short fault run, and proxies with one defect each, which the run must catch."""

import asyncio
import contextlib
import math
import shutil
import socket
import subprocess
import sys
import tempfile
from dataclasses import replace

import pytest

from dhproxy.cache.body.memory import MemoryBody
from dhproxy.cache.cache import Cache
from dhproxy.cache.flight.state import Flight
from dhproxy.eventloop import run as run_loop
from dhproxy.http import sharing
from dhproxy.http.credentials import USUAL_RULES
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.settings import SPECS
from dhproxy.server.downstream.http1.connection import Connection
from dhproxy.server.runtime.node import Node
from dhproxy.server.upstream.http1.exchange import Http1Exchange
from dhproxy.server.upstream.http1.protocol import OriginProtocol
from dhproxy.server.upstream.limiter import Limiter
from dhproxy.server.upstream.pools import Balancer
from tests.server.client import Reply
from tests.server.messages import Head, response
from tests.soak import asks, crowd, drills, origins, pauses, remains, run, soak
from tests.soak.pages import MIRRORED, body_of
from tests.soak.ways import WAYS, Way


def soaked(requests, way=WAYS["tcp"], **options):
    return run_loop(soak.soak(way, requests, 1, **options))


@pytest.mark.parametrize(("tls", "requests"), [(False, 3000), (True, 1000)], ids=["tcp", "tls"])
def test_a_short_run_finds_nothing_wrong_and_meets_every_kind_of_request(tls, requests):
    report = soaked(requests, Way(tls=tls))
    assert report["flaws"] == []
    assert {"200", "204", "206", "304", "502", "broken", "purge", "reset"} <= {*report["clients"]}
    assert {"slow", "narrow", "reload", "cut" if tls else "half-close"} <= {*report["clients"]}
    assert {*MIRRORED, "npm-private, for a stranger"} <= {*report["clients"]}
    assert {"reset", "close", "503", "cut", "cut by reset"} <= {*report["origin"]}
    assert ("cut without close_notify" in report["origin"]) == tls
    assert {"hit", "delayed_hit", "miss", "revalidated", "pass"} <= {*report["outcomes"]}


@pytest.mark.parametrize("way", ["h2c", "h2-disk"])
def test_a_short_run_over_http2_finds_nothing_wrong(way):
    report = soaked(1000, WAYS[way])
    assert report["flaws"] == []
    assert {"200", "204", "206", "304", "502", "broken", "reset", "slow"} <= {*report["clients"]}
    assert {"br", "gzip", "zstd"} <= {*report["clients"]}
    assert any(event.startswith("a part of") for event in report["origin"])
    assert bool(report["clients"].get("looked up on disk")) == (way == "h2-disk")


def test_a_pool_with_a_sick_member_fails_no_request_and_passes_the_drills(monkeypatch):
    monkeypatch.setattr(drills, "OUTAGES", ("503", "reset"))
    report = soaked(600, WAYS["tcp-disk-pool"], drills=drills.DRILLS)
    assert report["flaws"] == []
    assert {f"drill of {name}" for name in drills.DRILLS} <= {*report["clients"]}
    assert "stale" in report["outcomes"]


def test_a_stranger_sends_no_credentials():
    head = Head(asks.Ask(1, "/public/0", "ann", "en", "reload", 0, coding="br").encode())
    assert not USUAL_RULES.find([name.lower().encode() for name, _ in head.fields]).names


def test_the_proxy_knows_every_setting_of_every_way():
    assert {name for way in WAYS.values() for name in way.settings} <= {*SPECS}


def test_a_run_takes_the_proxy_from_the_checkout_that_it_is_given(tmp_path):
    root = run.HERE.parents[1]
    shutil.copytree(root / "dhproxy", tmp_path / "dhproxy")
    shutil.copytree(root / "tests/server", tmp_path / "tests/server")
    with (tmp_path / "tests/server/rig.py").open("a") as rig:
        rig.write("async def settle(*_): raise AssertionError('restless')\nRig.settle = settle\n")
    options = ["--checkout", tmp_path, "--requests", "1", "--only", "tcp", "--set", "colour=red"]
    command = [sys.executable, "-m", "tests.soak.run", *options]
    ran = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert f'proxy: "{tmp_path}/dhproxy"' in ran.stdout
    assert ran.stdout.endswith("1 restless\n      1 no such setting\n2 flaws in 1 requests\n")
    assert ran.returncode == 1


@pytest.mark.parametrize("objects_a_request", [0, 1])
def test_memory_is_flat_unless_requests_leave_something(monkeypatch, objects_a_request):
    monkeypatch.setattr(remains.gc, "collect", lambda: None)
    memory, kept = remains.Memory(100_000), []
    for _ in memory.watch():
        kept += [object()] * objects_a_request
    assert len(memory.flaws()) == objects_a_request


@pytest.fixture
def no_excuses(monkeypatch):
    """Or a busy machine could hide the defect."""
    monkeypatch.setattr(pauses, "FREEZE", math.inf)


def test_failures_around_a_freeze_are_counted_but_not_judged(monkeypatch):
    fails_sound_fetches(monkeypatch)
    monkeypatch.setattr(pauses.Pauses, "froze_around", lambda *_: True)
    report = soaked(10)
    assert report["clients"][pauses.EXCUSED] > 0
    assert "a healthy client dropped" not in map(run.kind_of, report["flaws"])


def shares_private_pages(patch):
    patch.setattr("dhproxy.http.sharing._bans", lambda *_: ())


def shares_expired_pages_fetched_with(field):
    def defect(patch):
        def is_for_others(request, control, freshness, rule=sharing._is_for_others):
            expired = freshness.stated is not None and freshness.stated <= freshness.age
            return (expired and field in request.index) or rule(request, control, freshness)

        patch.setattr(sharing, "_is_for_others", is_for_others)
        logins = [name for name in crowd.LOGINS if name.lower() == field.decode()]
        patch.setattr(crowd, "LOGINS", logins * 2)

    return defect


def gives_one_host_s_links_to_all(patch):
    patch.setattr("dhproxy.server.mirror.upstream.public_base", lambda *_: "http://site.test")
    patch.setattr(crowd, "MIRROR_SHARE", 1)


def drops_slow_clients(patch):
    patch.setattr(Connection, "pause_writing", lambda connection: connection.writer.abort())
    patch.setattr(crowd, "MANNERS", {"slow": 1})


def drops_half_closed_clients(patch):
    patch.setattr(Connection, "eof_received", lambda _: False)


def fails_sound_fetches(patch):
    async def ask(*_):
        raise ProxyError(502, "for no reason")

    patch.setattr(Http1Exchange, "ask", ask)


def times_out_at_once(patch):
    async def ask(*_):
        raise ProxyError(504, "for no reason")

    patch.setattr(Http1Exchange, "ask", ask)


def ignores_purges(patch):
    patch.setattr(Cache, "purge", lambda cache, *_, purge=Cache.purge: purge(cache))


def takes_a_cut_for_the_end(patch):
    async def read(call, read=Http1Exchange.read):
        with contextlib.suppress(ProxyError):
            return await read(call)
        return b""

    patch.setattr(Http1Exchange, "read", read)


def garbles_bodies(patch):
    append = MemoryBody.append
    patch.setattr(MemoryBody, "append", lambda body, chunk: append(body, chunk[::-1]))


def never_wakes_waiters(patch):
    patch.setattr(MemoryBody, "wake", lambda _: None)
    patch.setattr(crowd, "PATIENCE", 0.5)
    patch.setattr(soak, "SETTLING", 0)


def keeps_turns(patch):
    patch.setattr(Limiter, "leave", lambda *_: None)
    patch.setattr(soak, "SETTLING", 0.5)


def leaks(patch, make):
    leaked, close = [], Http1Exchange.close
    patch.setattr(
        Http1Exchange, "close", lambda call: (close(call), leaked or leaked.append(make()))
    )


def leaks_a_socket(patch):
    leaks(patch, socket.socket)
    patch.setattr(soak, "SETTLING", 1)


def leaks_a_file(patch):
    leaks(patch, tempfile.TemporaryFile)
    patch.setattr(soak, "SETTLING", 0.5)


def leaks_a_task(patch):
    leaks(patch, lambda: asyncio.create_task(asyncio.Event().wait()))


@pytest.mark.parametrize(
    ("defect", "requests", "flaw"),
    [
        (shares_private_pages, 3000, "another's page"),
        (shares_expired_pages_fetched_with(b"cookie"), 3000, "another's page"),
        (shares_expired_pages_fetched_with(b"authorization"), 3000, "another's page"),
        (shares_expired_pages_fetched_with(b"x-api-key"), 3000, "another's page"),
        (gives_one_host_s_links_to_all, 100, "wrong body"),
        (drops_slow_clients, 100, "a healthy client dropped (slow; got 200"),
        (drops_half_closed_clients, 3000, "a healthy client dropped (half-close; got None"),
        (fails_sound_fetches, 10, "a healthy client dropped (read; got 502"),
        (times_out_at_once, 10, "a healthy client dropped (read; got 504"),
        (ignores_purges, 3000, "outdated page"),
        (takes_a_cut_for_the_end, 3000, "silently short body"),
        (garbles_bodies, 3000, "wrong body"),
        (never_wakes_waiters, 10, "stranded"),
        (keeps_turns, 10, "left behind: {'"),
        (leaks_a_socket, 10, "sockets left behind"),
        (leaks_a_file, 10, "nameless files left behind"),
        (leaks_a_task, 10, "left behind: <Task"),
    ],
)
def test_the_run_catches_a_proxy_that(monkeypatch, request, defect, requests, flaw):
    if flaw.startswith("a healthy"):
        request.getfixturevalue("no_excuses")
    defect(monkeypatch)
    flaws = soaked(requests)["flaws"]
    assert any(found.startswith(flaw) for found in flaws), flaws


def test_the_run_catches_a_proxy_that_shares_private_packages(monkeypatch):
    monkeypatch.setattr("dhproxy.cache.partition.for_accepted", lambda url, _: url)
    monkeypatch.setattr(crowd, "MIRROR_SHARE", 1)
    monkeypatch.setattr(crowd, "MIRRORED", ["npm-private"])
    monkeypatch.setattr(crowd.Crowd, "read_everything", lambda _: asyncio.sleep(0))
    # A stranger's 404 that came first and was stored would keep the package out of the cache.
    way = replace(WAYS["h2c-disk-pool"], extra={"negative_ttl": "0s"})
    flaws = soaked(400, way, most_flaws=400)["flaws"]
    assert "another's package" in map(run.kind_of, flaws)


def test_the_run_catches_a_proxy_that_does_not_wait_for_close_notify(monkeypatch):
    def read_rest(writer, tls, read=OriginProtocol._read_rest_of_tls):
        read(writer, tls)
        if writer._ends_at_close:
            writer.finish()

    monkeypatch.setattr(OriginProtocol, "_read_rest_of_tls", read_rest)
    monkeypatch.setattr(origins, "TLS_FAULTS", {"cut without close_notify": 200})
    flaws = soaked(1000, Way(tls=True))["flaws"]
    assert any(flaw.startswith("silently short body") for flaw in flaws)


def test_the_run_catches_a_proxy_that_passes_on_a_sick_members_503(monkeypatch, no_excuses):
    monkeypatch.setattr(Balancer, "_worth_asking", lambda *_: [])
    flaws = soaked(100, Way(pool=True))["flaws"]
    assert "a healthy member not asked" in map(run.kind_of, flaws)


def ignores_stale_if_error(patch):
    patch.setattr("dhproxy.http.reuse._error_window", lambda *_: 0)
    patch.setattr(drills, "OUTAGES", ("503",))


def forgets_entries_at_a_reload(patch):
    def reconfigure(node, settings, reconfigure=Node.reconfigure):
        reconfigure(node, settings)
        for key in node.deps.cache.store.list_keys()[:1]:
            node.deps.cache.store.remove(key)

    patch.setattr(Node, "reconfigure", reconfigure)


def purges_too_much(patch):
    def purge(cache, *what, purge=Cache.purge):
        for key in cache.store.list_keys():
            cache.store.remove(key)
        return purge(cache, *what)

    patch.setattr(Cache, "purge", purge)


def shrinks_at_the_wrong_end(patch):
    def reconfigure(node, settings, reconfigure=Node.reconfigure):
        for key in node.deps.cache.store.list_keys()[settings.k // 3 :]:
            node.deps.cache.store.remove(key)
        reconfigure(node, settings)

    patch.setattr(Node, "reconfigure", reconfigure)


def adds_private_parts(patch):
    patch.setattr("dhproxy.http.parts.may_add", lambda *_: True)


def takes_any_target_for_the_same(patch):
    patch.setattr("dhproxy.http.parts.digest_in", lambda _: b"")


def fetches_for_clients_that_have_left(patch):
    patch.setattr(Limiter, "drop_abandoned", lambda _: None)
    patch.setattr("dhproxy.server.pipeline.fetch.fetcher._give_up", lambda *_: False)
    patch.setattr(Flight, "abandoned_for", lambda *_: None)
    patch.setattr(drills, "BURST_DELAY", 0.03)


def drops_clients_with_small_buffers(patch):
    patch.setattr(Connection, "pause_writing", lambda connection: connection.writer.abort())


@pytest.mark.parametrize(
    ("defect", "drill", "flaw"),
    [
        (ignores_stale_if_error, "outages", "a stale copy not served (503)"),
        (forgets_entries_at_a_reload, "upkeep", "an entry vanished (after a reload)"),
        (purges_too_much, "upkeep", "an entry vanished (after a purge)"),
        (shrinks_at_the_wrong_end, "shrinking", "an entry vanished (after a smaller k)"),
        (adds_private_parts, "files", "wrong body"),
        (takes_any_target_for_the_same, "files", "wrong body"),
        (fetches_for_clients_that_have_left, "overload", "service did not return"),
        (drops_clients_with_small_buffers, "steady_readers", "a steady reader dropped"),
    ],
)
def test_a_drill_catches_a_proxy_that(monkeypatch, no_excuses, defect, drill, flaw):
    defect(monkeypatch)
    flaws = soaked(0, Way(disk=drill == "files"), drills=[drill])["flaws"]
    assert any(found.startswith(flaw) for found in flaws), flaws


def half_of_another(kind, version, who):
    target = f"/{kind}/0"
    return body_of(target, 0, "all")[:150_000] + body_of(target, version, who)[150_000:]


@pytest.mark.parametrize(
    ("kind", "status", "fields", "body", "flaw"),
    [
        ("moved", 200, [], half_of_another("moved", 0, "all"), None),
        ("moved", 200, [], half_of_another("moved", 1, "all"), "wrong body"),
        ("private-parts", 200, [], half_of_another("private-parts", 0, "bob"), "wrong body"),
        ("gzipped-parts", 200, ["Content-Encoding: gzip"], b"\x1f\x8bcut", "wrong body"),
        ("no-ranges", 501, [], b"no ranges", "wrong status"),
    ],
    ids=["sound", "two files", "a private half", "invalid gzip", "another's refusal"],
)
def test_a_plain_request_for_a_file_is_judged(kind, status, fields, body, flaw):
    ask = asks.Ask(1, f"/{kind}/0", "ann", "en", "plain", 0, coding="gzip")
    reply = Reply(response(None, f'X-Page: "{ask.target} 0 all"', *fields, status=status))
    reply.body, reply.whole = body, True
    assert asks.flaw_in(ask, reply) == flaw
