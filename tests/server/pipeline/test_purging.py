import asyncio
import json

import pytest

from dhproxy.cache.key import split_url
from dhproxy.cache.purge import Purge
from dhproxy.errors import InputError
from tests.server.clocks import until
from tests.server.messages import FRESH, request

PAGES = {"/": "home node:1", "/a/1": "node:1,cat_p_1", "/a/2": "node:12,cat_p_12"}


@pytest.fixture
async def filled(serve, origin):
    async def start(**settings):
        settings = {"purge_from": "127.0.0.1", "tag_header": "Cache-Tags", **settings}
        proxy = await serve(**settings)
        for target, tags in PAGES.items():
            origin.always(b"page", FRESH, f"Cache-Tags: {tags}")
            await proxy.get(target)
        return proxy

    return start


def stored(proxy):
    return {split_url(entry.url)[1] for entry in proxy.entries.values()}


@pytest.mark.parametrize(
    ("method", "target", "fields", "left"),
    [
        ("PURGE", "/", ["X-Purge-Method: default"], {"/a/1", "/a/2"}),
        ("PURGE", "/a/.*", ["X-Purge-Method: regex"], {"/"}),
        ("PURGE", "/.*", ["X-Purge-Method: regex", "Host: other.test"], set(PAGES)),
        ("BAN", "/tags", ["Cache-Tags: node:1 user:1", "Host: 10.0.0.1"], {"/a/2"}),
        ("BAN", "/.*", [], set()),
        ("PURGE", "/", ["X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))"], {"/", "/a/2"}),
        ("PURGE", "/", ["X-Magento-Tags-Pattern: .*", "Host: cache.test"], set()),
    ],
)
async def test_plugins_purge(filled, protocol, method, target, fields, left):
    proxy = await filled(preserve_host=True)
    reply = await proxy.get(target, *fields, method=method)
    assert (reply.status, reply.get("Cache-Status")) == (200, "dhproxy; detail=purge")
    assert json.loads(reply.body) == {"purged": 3 - len(left), "outdated": 0}
    assert stored(proxy) == left


async def test_a_soft_purge_expires(filled):
    proxy = await filled()
    await proxy.get("/", "xkey-softpurge: home", method="PURGE")
    assert stored(proxy) == set(PAGES)
    assert "fwd=stale" in (await proxy.get("/")).get("Cache-Status")


async def test_a_refused_pattern_purges_nothing(filled):
    proxy = await filled()
    reply = await proxy.get("/", "Cache-Tags: home|node:.*", method="BAN")
    assert reply.status == 400 and b"is a pattern" in reply.body
    assert stored(proxy) == set(PAGES)


@pytest.mark.parametrize(
    ("allowed", "trust", "fields", "status"),
    [
        ("::1, 127.0.0.0/8", False, [], 200),
        ("192.0.2.0/24", False, [], 403),
        ("192.0.2.0/24", False, ["X-Forwarded-For: 192.0.2.1"], 403),
        ("192.0.2.0/24", True, ["X-Forwarded-For: 198.51.100.1, 192.0.2.1"], 200),
        ("192.0.2.0/24", True, ["X-Forwarded-For: ::ffff:192.0.2.1"], 200),
        ("192.0.2.0/24", True, ["X-Forwarded-For: 192.0.2.1, 198.51.100.1"], 403),
        ("192.0.2.0/24", True, ["X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: ::2"], 403),
        ("192.0.2.0/24", True, ["X-Forwarded-For: 192.0.2.1", "Forwarded: for=198.51.100.1"], 403),
        ("127.0.0.1", True, [], 200),
        ("127.0.0.1", True, ["X-Forwarded-For: 198.51.100.1"], 403),
        ("127.0.0.1", True, ["X-Forwarded-For: unknown"], 403),
    ],
)
async def test_who_may_purge(filled, allowed, trust, fields, status):
    proxy = await filled(purge_from=allowed, trust_forwarded=trust)
    assert (await proxy.get("/", *fields, method="PURGE")).status == status
    assert ("/" in stored(proxy)) == (status == 403)


async def test_without_the_flag_the_origin_gets_purge(proxy, origin):
    origin.always(b"the origin's")
    assert (await proxy.get("/", method="PURGE")).body == b"the origin's"
    assert (await proxy.get("/", method="BAN")).status == 501


async def test_ban_may_arrive_in_pieces_and_among_other_requests(filled):
    proxy = await filled()
    client = await proxy.connect(request("/") + b"\r\nB")
    await client.reply()
    for piece in (b"A", b"N", b" "):
        client.send(piece)
        await proxy.get("/")
    client.send(request("/a/1", method="BAN", body=b"BAN ")[4:])
    assert (await client.reply()).status == 200
    upgrade = "Connection: Upgrade", "Upgrade: h2c"
    client = await proxy.connect(
        request("/é", *upgrade, method="BAN") + request("/a/2", method="BAN") + request("/")
    )
    bodies = [(await client.reply()).body for _ in range(3)]
    assert [json.loads(body)["purged"] for body in bodies[:2]] == [0, 1]
    assert bodies[2] == b"page" and stored(proxy) == {"/"}


async def test_a_sender_need_not_wait_for_the_answer(filled):
    proxy = await filled()
    client = await proxy.connect(request("/", "X-Magento-Tags-Pattern: .*", method="PURGE"))
    client.close()
    await until(lambda: not proxy.entries)


async def test_the_answer_waits_for_the_disk_and_tells_of_its_failure(
    filled, tmp_path, monkeypatch
):
    proxy = await filled(cache_dir=tmp_path / "cache")
    asked, synced = asyncio.Event(), asyncio.get_running_loop().create_future()

    async def sync(store):
        asked.set()
        return await synced

    with monkeypatch.context() as patch:
        patch.setattr(type(proxy.store), "sync", sync)
        purge = proxy.get("/", method="PURGE")
        await asked.wait()
        await proxy.get("/a/1")
        assert not purge.done()
        synced.set_result(False)
        assert (await purge).status == 500


async def test_a_purge_over_plain_http_is_not_redirected(serve, certificate):
    listen = ["http://127.0.0.1:0", "127.0.0.1:0"]
    proxy = await serve(
        listen=listen, tls_cert=certificate[0], https_redirect=True, purge_from="127.0.0.1"
    )
    proxy.tls = None
    assert (await proxy.get("/")).status == 301
    assert (await proxy.get("/", method="PURGE")).status == 200


async def test_a_name_is_no_address(serve):
    with pytest.raises(InputError, match="'localhost' is not an IP address"):
        await serve(purge_from="localhost")


@pytest.mark.parametrize("keeps", ["cache_dir", "snapshot"])
async def test_many_tags_take_one_pass_over_the_fetches(
    filled, serve, origin, tmp_path, monkeypatch, keeps
):
    settings = {keeps: tmp_path / "kept", "replace": True, "tag_header": "Cache-Tags"}
    await filled(**settings)
    proxy = await serve(purge_from="127.0.0.1", **settings)
    origin.handler, looks, covers = None, [], Purge.covers
    replies = proxy.get("/tagged"), proxy.get("/other")
    visits = await origin.take(2)
    monkeypatch.setattr(Purge, "covers", lambda *what: looks.append(what) or covers(*what))
    tags = " ".join(f"node:{number}" for number in range(2, 1000))
    reply = await proxy.get("/", f"xkey: {tags}", "xkey-softpurge: home a b", method="PURGE")
    assert json.loads(reply.body)["purged"] == 2
    assert len(looks) < 10
    for visit in visits:
        visit.reply(b"page", FRESH, f"Cache-Tags: node:{999 if visit.target == '/tagged' else 1}")
    await asyncio.gather(*replies)
    proxy = await serve(**settings)
    origin.always(b"new")
    targets = "/", "/a/1", "/a/2", "/tagged", "/other"
    found = [(await proxy.get(target)).cache_status.partition(";")[0] for target in targets]
    assert found == ["fwd=stale", "hit", "fwd=uri-miss", "fwd=uri-miss", "hit"]


@pytest.mark.parametrize("trust", [False, True])
async def test_a_purge_through_a_balancer_is_for_the_forwarded_host(serve, origin, trust):
    proxy = await serve(purge_from="127.0.0.1", trust_forwarded=trust, preserve_host=True)
    origin.always(b"page", FRESH)
    await proxy.get("/a", "Host: site.test")
    await proxy.get("/a", "Host: 10.0.0.1", "X-Forwarded-Host: site.test", method="PURGE")
    assert stored(proxy) == (set() if trust else {"/a"})
