"""Soft purges, tags and listing, wherever the entries are kept."""

import itertools
import json
import re

import pytest

from dhproxy.cache.storage.disk.database import _SCATTERED_AT_ONCE
from tests.server.messages import FRESH
from tests.server.rig import running

TAGS = [f"node:{number}" for number in range(1000)]


@pytest.fixture(params=["snapshot", "cache_dir"])
def run(request, origin, clock, tmp_path):
    def run(**settings):
        return running(clock, origin=origin.url, **{request.param: tmp_path / "kept"}, **settings)

    return run


async def post(proxy, path, order):
    body = order if isinstance(order, bytes) else json.dumps(order).encode()
    reply = await proxy.admin(path, "Content-Type: application/json", method="POST", body=body)
    return reply.status, json.loads(reply.body)


async def listed(proxy, **order):
    entries, after = [], ""
    while after is not None:
        _, page = await post(proxy, "/list", order | {"after": after})
        entries, after = entries + page["entries"], page["next"]
    return entries


@pytest.mark.parametrize("restarts", ["", "before", "after"])
async def test_a_soft_purge_leaves_pages_to_revalidate_or_serve_stale(run, origin, restarts):
    async def step(name, proxy):
        if name == "fill":
            origin.always(b"page", FRESH, 'ETag: "1"')
            for target in ("/a/1", "/a/2", "/a/3", "/b"):
                await proxy.get(target)
        elif name == "purge":
            assert (await proxy.purge(prefix="/a/", soft=True))["purged"] == 3
            assert (await proxy.purge(url="/a/3"))["purged"] == 1
        else:
            assert [entry["ttl_seconds"] for entry in await listed(proxy)] == [0, 0, 60]
            origin.handler = lambda visit: visit.reply(b"", FRESH, 'ETag: "1"', status=304)
            assert "fwd-status=304" in (await proxy.get("/a/1")).cache_status
            await origin.stop()
            replies = [await proxy.get(target) for target in ("/a/1", "/b", "/a/2")]
            assert [reply.cache_status[:3] for reply in replies] == ["hit", "hit", "fwd"]
            assert replies[2].body == b"page"

    runs = {"": "fill purge use", "before": "fill,purge use", "after": "fill purge,use"}
    for steps in runs[restarts].split(","):
        async with run(grace="1h") as proxy:
            for name in steps.split():
                await step(name, proxy)


@pytest.mark.parametrize("between", [" ", ",", ", "])
async def test_any_of_a_thousand_tags_purges_a_page(run, origin, between):
    async with run(tag_header="Surrogate-Key,xkey") as proxy:
        origin.always(b"page", FRESH, f"Surrogate-Key: {between.join(TAGS)}")
        await proxy.get("/1"), await proxy.get("/2")
        origin.always(b"page", FRESH, "XKey: node:7", 'Cache-Groups: "own"', "Other: node:999")
        await proxy.get("/3")
        assert proxy.store.used_bytes < 600_000
    async with run(tag_header="Surrogate-Key,xkey") as proxy:
        assert len(await listed(proxy, group="node:7", limit=2)) == 3
        assert (await proxy.purge(group="node:999"))["purged"] == 2
        assert (await proxy.purge(group="own"))["purged"] == 1


async def test_a_page_stored_without_its_tags_does_not_outlast_the_setting(run, origin):
    origin.always(b"page", FRESH, "xkey: a")
    for settings in ({}, {"tag_header": "xkey"}):
        async with run(**settings) as proxy:
            assert (await proxy.get()).cache_status.startswith("fwd")


@pytest.mark.parametrize("removed", ["X-Tags", "x-*"])
async def test_a_tag_header_that_a_rule_removes_is_still_read(
    protocol, serve, origin, clock, removed
):
    proxy = await serve(tag_header="X-Tags,xkey", remove_response_header=removed, compress=True)
    fields = FRESH, 'ETag: "1"', "X-TAGS: a", "x-tags: b", "xkey: c", "Content-Type: text/plain"
    origin.always(b"page" * 100, *fields)
    asks = [(), ("Range: bytes=0-1",), ("Accept-Encoding: gzip",), ("Cache-Control: no-store",)]
    replies = [await proxy.get("/", *ask) for ask in asks * 2]
    clock.advance(61)
    origin.always(b"", FRESH, status=304)
    replies += [await proxy.get(), await proxy.get()]
    assert {(reply.get("X-Tags"), reply.get("xkey")) for reply in replies} == {(None, "c")}
    assert proxy.outcomes["revalidated"] == 1
    assert (await proxy.purge(group="b"))["purged"] == 1


async def test_a_position_in_the_list_confirms_no_guess_at_a_body_or_a_cookie(run, origin):
    origin.always(b"page", FRESH, "Vary: Cookie")
    async with run(cache_methods="POST") as proxy:
        for cookie, body in itertools.product("12", (None, b"a", b"b")):
            await proxy.get("/", f"Cookie: a={cookie}", method="POST" if body else "GET", body=body)
        digests = {part for key in proxy.entries for part in re.findall("[0-9a-f]{32}", key)}
        positions = [(await post(proxy, "/list", {"limit": n}))[1]["next"] for n in range(1, 6)]
        assert len(digests) == 4
        assert not any(digest in position for digest in digests for position in positions)
        assert len(await listed(proxy, limit=1)) == 6


@pytest.mark.parametrize("limit", [1, 3, 250])
async def test_pages_list_each_entry_once(run, origin, clock, limit):
    origin.always(b"page", FRESH, "Vary: X-A")
    async with run() as proxy:
        for target in ("/b/2", "/a", "/b/1", "/c"):
            for variant in "12":
                await proxy.get(target, f"X-A: {variant}")
        clock.advance(10)
        urls = [entry["url"] for entry in await listed(proxy, limit=limit)]
        assert urls == sorted(["/a", "/b/1", "/b/2", "/c"] * 2)
        first, *rest = await listed(proxy, prefix="/b/", limit=limit)
        assert len(rest) == 3
        facts = {"url": "/b/1", "status": 200, "bytes": 4, "vary": ["x-a"]}
        assert first == facts | {"age_seconds": 10, "ttl_seconds": 50}


async def test_a_bad_order_is_refused_and_a_bad_position_harms_nothing(run, origin):
    origin.always(b"page", FRESH)
    async with run() as proxy:
        await proxy.get()
        bad = [b"[]", b"{", {"url": "/"}, {"prefix": 1}, {"limit": 0}, {"after": "\ud800"}]
        assert {(await post(proxy, "/list", order))[0] for order in bad} == {400}
        assert (await post(proxy, "/purge", {"all": True, "soft": "yes"}))[0] == 400
        for after in ("9" * 30, "x\0y", "1 \U0010ffff"):
            assert (await post(proxy, "/list", {"after": after}))[0] == 200
        assert len(await listed(proxy)) == 1


@pytest.mark.parametrize("soft", [False, True])
async def test_a_purge_by_tag_takes_several_steps_on_the_disk(origin, clock, tmp_path, soft):
    origin.always(b"page", FRESH, "xkey: a")
    settings = {"origin": origin.url, "cache_dir": tmp_path, "tag_header": "xkey"}
    async with running(clock, **settings) as proxy:
        for number in range(_SCATTERED_AT_ONCE + 1):
            await proxy.get(f"/{number}")
    async with running(clock, **settings) as proxy:
        assert (await proxy.purge(group="a", soft=soft))["purged"] == _SCATTERED_AT_ONCE + 1
        assert {entry["ttl_seconds"] for entry in await listed(proxy)} == ({0} if soft else set())
