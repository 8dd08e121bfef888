"""Compressed copies: made once, off the event loop, within the budget, and never stale."""

import asyncio
import threading
from dataclasses import replace
from functools import partial

import pytest

from dhproxy.cache.body.memory import MemoryBody
from dhproxy.http import codecs
from dhproxy.server.pipeline import recoder
from tests.server.codings import ENCODE, HTML, accept, read, text
from tests.server.messages import FRESH
from tests.server.rig import running, until

OLD, NEW = text(4000, 1), text(4000, 2)
GZIP, TAG = accept("gzip"), 'ETag: "v1"'


class Jobs:
    """Lists the work that is begun, and holds it while `go` is clear."""

    def __init__(self, recode):
        self.begun, self.go, self._recode = [], threading.Event(), recode
        self.go.set()

    def __call__(self, body, source, target, limit):
        self.begun.append(target.decode())
        assert self.go.wait(20)
        return self._recode(body, source, target, limit)


@pytest.fixture
def jobs(monkeypatch):
    monkeypatch.setattr(codecs, "recode", jobs := Jobs(codecs.recode))
    yield jobs
    jobs.go.set()


@pytest.fixture
async def proxy(serve, origin, manual_clock):
    origin.always(OLD, FRESH, HTML, TAG)
    return await serve(compress=True)


async def test_askers_share_the_work_and_others_are_served_meanwhile(proxy, jobs):
    jobs.go.clear()
    quitter = await proxy.open("/", GZIP)
    await until(lambda: jobs.begun)
    replies = await proxy.burst(20, "/", GZIP)
    quitter.reset()
    assert read(await proxy.get()) == (None, OLD)
    jobs.go.set()
    assert {read(reply) for reply in [*await replies, await proxy.get("/", GZIP)]} == {
        ("gzip", OLD)
    }
    assert jobs.begun == ["gzip"]


async def test_a_compressed_hit_needs_no_task(proxy):
    for coding in ENCODE:
        await proxy.get("/", accept(coding))
    at_once = proxy.watch_fast_hits()
    for coding in ENCODE:
        assert read(await proxy.get("/", accept(coding))) == (coding, OLD)
    assert at_once == [True] * len(ENCODE)


async def test_a_304_renews_the_head_and_keeps_the_work(proxy, origin, clock, jobs):
    await proxy.get("/", GZIP)
    clock.advance(61)
    origin.always(None, FRESH, TAG, "X-Edition: 2", status=304)
    for _ in range(2):
        reply = await proxy.get("/", GZIP)
        assert (read(reply), reply.get("X-Edition")) == (("gzip", OLD), "2")
    assert (jobs.begun, len(origin.visits)) == (["gzip"], 2)


async def test_a_304_can_forbid_it(proxy, origin, clock):
    await proxy.get("/", GZIP)
    clock.advance(61)
    origin.always(None, f"{FRESH}, no-transform", TAG, status=304)
    assert read(await proxy.get("/", GZIP)) == read(await proxy.get("/", GZIP)) == (None, OLD)


@pytest.mark.parametrize("meanwhile", [False, True], ids=["after", "during"])
@pytest.mark.parametrize("how", ["purge", "expiry", "post", "eviction"])
async def test_no_copy_outlives_its_page(serve, origin, clock, jobs, how, meanwhile):
    proxy = await serve(compress=True, k=1)
    origin.always(OLD, FRESH, HTML)
    await proxy.get()
    if meanwhile:
        jobs.go.clear()
    early = proxy.get("/", GZIP)
    await (until(lambda: jobs.begun) if meanwhile else early)
    origin.always(NEW, FRESH, HTML)
    if how == "purge":
        await proxy.purge(url="/")
    elif how == "expiry":
        clock.advance(61)
    else:
        await (proxy.get(method="POST") if how == "post" else proxy.get("/other"))
    assert read(await proxy.get()) == (None, NEW)
    jobs.go.set()
    assert read(await early) == ("gzip", OLD)
    assert read(await proxy.get("/", GZIP)) == ("gzip", NEW)
    await proxy.purge(url="/")
    assert proxy.store.used_bytes == 0


@pytest.mark.parametrize("policy", ["lru", "adaptive", "marking:adaptive"])
async def test_copies_count_against_the_byte_limit(serve, origin, policy):
    proxy = await serve(compress=True, max_bytes=40_000, policy=policy)
    origin.always(OLD, FRESH, HTML)
    for page in [*range(12), *range(12)]:
        for coding in ENCODE:
            assert read(await proxy.get(f"/{page}", accept(coding))) == (coding, OLD)
            entries = proxy.entries.values()
            copies = [copy for entry in entries for copy in (entry.recoded or {}).values()]
            assert sum(e.length for e in [*entries, *copies]) < proxy.store.used_bytes <= 40_000
    assert copies


async def test_a_page_that_fits_only_without_its_copy_stays(serve, origin):
    proxy = await serve(compress=True, max_bytes=6000)
    origin.always(OLD, FRESH, HTML)
    assert read(await proxy.get("/", GZIP)) == read(await proxy.get("/", GZIP)) == ("gzip", OLD)
    assert len(origin.visits) == 1


async def test_behind_a_long_queue_a_reply_goes_uncompressed(proxy, jobs, monkeypatch):
    monkeypatch.setattr(recoder, "_LONGEST_QUEUE", len(OLD))
    jobs.go.clear()
    first = proxy.get("/1", GZIP)
    await until(lambda: jobs.begun)
    assert read(await proxy.get("/2", GZIP)) == (None, OLD)
    insisting = await proxy.open("/2", f"{GZIP}, identity;q=0")
    jobs.go.set()
    for reply in await asyncio.gather(first, insisting.reply()):
        assert read(reply) == ("gzip", OLD)


async def test_a_reload_turns_it_off_and_on_and_keeps_the_page(serve, origin):
    proxy = await serve(compress=True)
    origin.always(OLD, FRESH, HTML)
    for on in (True, False, True):
        routes = tuple(replace(route, compress=on) for route in proxy.settings.routes)
        proxy.reload(partial(replace, proxy.settings, routes=routes))
        assert read(await proxy.get("/", GZIP)) == ("gzip" if on else None, OLD)
    assert len(origin.visits) == 1


@pytest.mark.parametrize("sent", [None, "gzip"])
async def test_a_snapshot_serves_every_coding_again(origin, clock, tmp_path, sent):
    origin.always(ENCODE[sent](OLD), FRESH, HTML, *[f"Content-Encoding: {sent}"] * bool(sent))
    settings = {"origin": origin.url, "snapshot": tmp_path / "cache", "compress": True}
    for _ in range(2):
        async with running(clock, **settings) as proxy:
            for coding in ENCODE:
                assert read(await proxy.get("/", accept(coding))) == (coding, OLD)
    assert len(origin.visits) == 1


async def test_the_work_is_charged_and_is_put_off_while_there_is_no_room(proxy, jobs):
    await proxy.get()
    jobs.go.clear()
    reply = proxy.get("/", GZIP)
    await until(lambda: jobs.begun)
    assert proxy.store.budget.used > 2 * len(OLD)
    jobs.go.set()
    await reply
    room = proxy.settings.flight_bytes + proxy.settings.max_bytes - proxy.store.used_bytes
    (fetch := MemoryBody(proxy.store.budget)).begin(room, room)
    assert read(await proxy.get("/", accept("br"))) == (None, OLD)
    fetch.release()
    assert read(await proxy.get("/", accept("br"))) == ("br", OLD)


async def test_text_that_decodes_to_far_more_than_usual_is_decoded(proxy, origin):
    origin.always(ENCODE["gzip"](page := b"a" * 500_000), FRESH, HTML, "Content-Encoding: gzip")
    await proxy.get("/", GZIP)
    assert (read(await proxy.get()), len(origin.visits)) == ((None, page), 1)


@pytest.mark.parametrize(
    ("size", "sent"), [(12_000_000, None), (2**25, None), (12_000_000, "zstd")]
)
async def test_text_is_recoded_up_to_the_largest_body_in_memory(proxy, origin, size, sent):
    page = (OLD * (size // len(OLD) + 1))[:size]
    origin.always(ENCODE[sent](page), FRESH, HTML, *[f"Content-Encoding: {sent}"] * bool(sent))
    await proxy.get("/", accept(sent))
    # As if other entries had filled the cache, which leaves the work only its own room.
    (others := MemoryBody(proxy.store.budget)).begin(
        room := proxy.settings.max_bytes - proxy.store.used_bytes, room
    )
    reply = await proxy.get("/", accept("br"))
    others.release()
    assert (read(reply) == ("br", page), len(origin.visits)) == (True, 1)
