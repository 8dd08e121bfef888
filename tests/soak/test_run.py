"""A short fault run, and proxies with one defect each, which the run must catch."""

import asyncio
import contextlib
import socket
import tempfile

import pytest

from dhproxy.cache.body.memory import MemoryBody
from dhproxy.cache.cache import Cache
from dhproxy.eventloop import run as run_loop
from dhproxy.http import sharing
from dhproxy.http.messages import ProxyError
from dhproxy.server.downstream.http1.connection import Connection
from dhproxy.server.upstream.http1.exchange import Http1Exchange
from dhproxy.server.upstream.http1.protocol import OriginProtocol
from dhproxy.server.upstream.limiter import Limiter
from tests.soak import crowd, remains, run


@pytest.mark.parametrize(("tls", "requests"), [(False, 3000), (True, 1000)], ids=["tcp", "tls"])
def test_a_short_run_finds_nothing_wrong_and_meets_every_kind_of_request(tls, requests):
    report = run_loop(run.soak(requests, seed=1, tls=tls))
    assert report["flaws"] == []
    assert {"200", "204", "206", "304", "502", "broken", "purge", "reset"} <= {*report["clients"]}
    assert {"slow", "cut" if tls else "half-close"} <= {*report["clients"]}
    assert {"reset", "close", "503", "cut", "cut by reset"} <= {*report["origin"]}
    assert ("cut without close_notify" in report["origin"]) == tls
    assert {"hit", "delayed_hit", "miss", "revalidated", "pass"} <= {*report["outcomes"]}


@pytest.mark.parametrize("way", ["h2c", "h2-disk"])
def test_a_short_run_over_http2_finds_nothing_wrong(way):
    report = run_loop(run.soak(1000, seed=1, **run.WAYS[way]))
    assert report["flaws"] == []
    assert {"200", "204", "206", "304", "502", "broken", "reset", "slow"} <= {*report["clients"]}
    assert {"br", "gzip", "zstd"} <= {*report["clients"]}
    assert "asked for a part" in report["origin"]
    assert bool(report["clients"].get("looked up on disk")) == (way == "h2-disk")


@pytest.mark.parametrize("objects_a_request", [0, 1])
def test_memory_is_flat_unless_requests_leave_something(monkeypatch, objects_a_request):
    monkeypatch.setattr(remains.gc, "collect", lambda: None)
    memory, kept = remains.Memory(100_000), []
    for _ in memory.watch():
        kept += [object()] * objects_a_request
    assert len(memory.flaws()) == objects_a_request


def shares_private_pages(patch):
    patch.setattr("dhproxy.http.sharing._why_private", lambda *_: None)


def shares_expired_pages_fetched_with(field):
    def defect(patch):
        def is_for_others(request, control, freshness, rule=sharing._is_for_others):
            expired = freshness.stated is not None and freshness.stated <= freshness.age
            return (expired and field in request.index) or rule(request, control, freshness)

        patch.setattr(sharing, "_is_for_others", is_for_others)

    return defect


def drops_slow_clients(patch):
    patch.setattr(Connection, "pause_writing", lambda connection: connection.writer.abort())
    patch.setattr(crowd, "MANNERS", {"slow": 1})


def drops_half_closed_clients(patch):
    patch.setattr(Connection, "eof_received", lambda _: False)


def fails_sound_fetches(patch):
    async def ask(*_):
        raise ProxyError(502, "for no reason")

    patch.setattr(Http1Exchange, "ask", ask)


def ignores_purges(patch):
    patch.setattr(Cache, "purge", lambda *_: (0, 0))


def takes_a_cut_for_the_end(patch):
    async def read(call, read=Http1Exchange.read):
        with contextlib.suppress(ProxyError):
            return await read(call)

    patch.setattr(Http1Exchange, "read", read)


def garbles_bodies(patch):
    append = MemoryBody.append
    patch.setattr(MemoryBody, "append", lambda body, chunk: append(body, chunk[::-1]))


def never_wakes_waiters(patch):
    patch.setattr(MemoryBody, "wake", lambda _: None)
    patch.setattr(crowd, "PATIENCE", 0.5)
    patch.setattr(run, "SETTLING", 0)


def keeps_turns(patch):
    patch.setattr(Limiter, "leave", lambda _: None)
    patch.setattr(run, "SETTLING", 0.5)


def leaks(patch, make):
    leaked, close = [], Http1Exchange.close
    patch.setattr(
        Http1Exchange, "close", lambda call: (close(call), leaked or leaked.append(make()))
    )


def leaks_a_socket(patch):
    leaks(patch, socket.socket)
    patch.setattr(run, "SETTLING", 1)


def leaks_a_file(patch):
    leaks(patch, tempfile.TemporaryFile)
    patch.setattr(run, "SETTLING", 0.5)


def leaks_a_task(patch):
    leaks(patch, lambda: asyncio.create_task(asyncio.Event().wait()))


@pytest.mark.parametrize(
    ("defect", "requests", "flaw"),
    [
        (shares_private_pages, 3000, "another's page"),
        (shares_expired_pages_fetched_with(b"cookie"), 3000, "another's page"),
        (shares_expired_pages_fetched_with(b"authorization"), 3000, "another's page"),
        (drops_slow_clients, 100, "a healthy client dropped (slow; got 200"),
        (drops_half_closed_clients, 3000, "a healthy client dropped (half-close; got None"),
        (fails_sound_fetches, 10, "a healthy client dropped (read; got 502"),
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
def test_the_run_catches_a_proxy_that(monkeypatch, defect, requests, flaw):
    defect(monkeypatch)
    assert any(found.startswith(flaw) for found in run_loop(run.soak(requests, seed=1))["flaws"])


def test_the_run_catches_a_proxy_that_does_not_wait_for_close_notify(monkeypatch):
    def read_rest(writer, tls, read=OriginProtocol._read_rest_of_tls):
        read(writer, tls)
        if writer._ends_at_close:
            writer.finish()

    monkeypatch.setattr(OriginProtocol, "_read_rest_of_tls", read_rest)
    monkeypatch.setattr("tests.soak.pages.TLS_FAULTS", {"cut without close_notify": 200})
    flaws = run_loop(run.soak(1000, seed=1, tls=True))["flaws"]
    assert any(flaw.startswith("silently short body") for flaw in flaws)
