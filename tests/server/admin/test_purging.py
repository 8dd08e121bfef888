import json

import pytest

from tests.server.messages import FRESH

SITES = ("a.test", "a.test:8080", "b.test")


@pytest.mark.parametrize(
    ("what", "left"),
    [
        ({"url": "/page"}, set()),
        ({"url": "http://A.test/page"}, {"b.test"}),
        ({"url": "https://b.test/page?utm_source=mail"}, {"a.test", "a.test:8080"}),
        ({"url": "http://c.test/page"}, set(SITES)),
        ({"url": "/pag"}, set(SITES)),
        ({"prefix": "http://a.test"}, {"b.test"}),
        ({"group": "news"}, set()),
        ({"group": "new"}, set(SITES)),
    ],
)
async def test_a_host_narrows_a_purge_and_every_variant_goes(serve, origin, what, left):
    proxy = await serve(preserve_host=True, ignore_query="utm_*")
    origin.always(b"body", FRESH, "Vary: Accept-Language", 'Cache-Groups: "news", "front"')
    for site in SITES:
        for language in ("en", "fr"):
            await proxy.get("/page", f"Host: {site}", f"Accept-Language: {language}")
    assert (await proxy.purge(**what))["purged"] == 2 * (len(SITES) - len(left))
    assert {entry.url.removesuffix("/page") for entry in proxy.entries.values()} == left


async def test_long_urls_are_listed_whole_and_within_a_bound(proxy, origin):
    origin.always(b"", FRESH)
    targets = {f"/{n}?{'x' * 30_000}" for n in range(80)}
    for target in targets:
        await proxy.get(target)
    listed = json.loads((await proxy.admin("/status.json")).body)["costliest"]
    assert listed and {key["url"] for key in listed} <= targets
    assert sum(map(len, proxy.stats.costs)) < 2**20 + 31_000


async def test_a_fetch_under_way_is_outdated(proxy, origin):
    reply = proxy.get("/a")
    visit = await origin.next()
    assert await proxy.purge(url="/a") == {"purged": 0, "outdated": 1}
    visit.reply(b"old", FRESH)
    assert (await reply).body == b"old"
    assert not proxy.entries


@pytest.mark.parametrize("preserve_host", [False, True])
@pytest.mark.parametrize("target", ["/a%20b?c=<d>", "/caf%C3%A9", "/%FF"])
async def test_a_url_in_the_status_feed_purges_its_key(serve, origin, target, preserve_host):
    proxy = await serve(preserve_host=preserve_host)
    origin.always(b"body", FRESH)
    await proxy.get(target)
    (key,) = json.loads((await proxy.admin("/status.json")).body)["costliest"]
    assert (await proxy.purge(url=key["url"]))["purged"] == 1


async def test_where_hosts_share_their_pages_any_host_in_a_url_purges_them(proxy, origin):
    origin.always(b"body", FRESH)
    await proxy.get("/a")
    assert (await proxy.get("/a", "Host: other.example")).cache_status.startswith("hit")
    assert (await proxy.purge(url="https://other.example/a"))["purged"] == 1
