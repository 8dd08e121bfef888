"""The settings of the guide to content systems, each in front of an origin that acts the part.

`wordpress.jsonl` is an exchange with Debian's WordPress 6.1.17 under the guide's settings. Of each
body it keeps the titles and the member's greeting, and of the headers those that bear on caching.
"""

import contextlib
import json
from pathlib import Path

from tests.docs.manual import tokens
from tests.server.origin import Origin
from tests.server.rig import running

GUIDE = "docs/guides/content-systems.md"
WORDPRESS, DRUPAL, MAGENTO = (token.content for token in tokens(GUIDE) if token.info == "toml")


@contextlib.asynccontextmanager
async def site(recipe, folder):
    async with Origin() as origin:
        (folder / "site.toml").write_text(recipe.replace("http://127.0.0.1:8000", origin.url))
        async with running(config_file=folder / "site.toml") as proxy:
            yield origin, proxy


async def test_wordpress(tmp_path):
    steps = map(json.loads, Path(__file__).with_name("wordpress.jsonl").read_text().splitlines())
    async with site(WORDPRESS, tmp_path) as (origin, proxy):
        for step in steps:
            method, target = step["request"].split()
            replying = proxy.get(target, f"Cookie: {step['cookie']}", method=method)
            if recorded := step.get("origin"):
                visit = await origin.next()
                assert visit.head.get("Cookie") == recorded["cookie"], step["step"]
                for path, how, count in recorded["purges"]:
                    purged = await proxy.get(path, f"X-Purge-Method: {how}", method="PURGE")
                    assert json.loads(purged.body)["purged"] == count, step["step"]
                visit.reply(step["body"].encode(), *recorded["headers"], status=recorded["status"])
            reply = await replying
            assert reply.get("Cache-Status").startswith(step["cache_status"]), step["step"]
            assert reply.body.decode() == step["body"], step["step"]


async def test_drupal(tmp_path):
    public = "Cache-Control: max-age=60, public", "Vary: Cookie", "Cache-Tags: node:1 rendered"
    async with site(DRUPAL, tmp_path) as (origin, proxy):
        origin.always(b"old", *public)
        await proxy.get("/node/1", "Cookie: consent=1")
        origin.always(b"own", "Cache-Control: must-revalidate, no-cache, private")
        assert (await proxy.get("/node/1", "Cookie: SSESS1a=b")).body == b"own"
        assert "detail=private" in (await proxy.get("/user/login")).get("Cache-Status")
        origin.always(b"new", *public)
        assert "hit; ttl=863" in (await proxy.get("/node/1", "Cookie: a=1")).get("Cache-Status")
        await proxy.get("/", "Host: 127.0.0.1", "Cache-Tags: node:1", method="BAN")
        assert (await proxy.get("/node/1")).body == b"new"


async def test_magento(tmp_path):
    session = "Set-Cookie: PHPSESSID=1"
    public = "Cache-Control: max-age=60, public, s-maxage=60", "X-Magento-Tags: store,cat_p_1"
    async with site(MAGENTO, tmp_path) as (origin, proxy):
        origin.always(b"old", *public, session)
        assert (await proxy.get("/bag.html", "Cookie: PHPSESSID=2")).get("Set-Cookie") is None
        origin.always(b"own", "Cache-Control: max-age=0, no-cache, no-store", session)
        assert (await proxy.get("/bag.html", "Cookie: X-Magento-Vary=1")).body == b"own"
        cart = await proxy.get("/checkout/cart/", "Cookie: PHPSESSID=1")
        assert cart.get("Set-Cookie") == origin.visits[-1].head.get("Cookie") == "PHPSESSID=1"
        origin.always(b"new", *public)
        assert "hit; ttl=863" in (await proxy.get("/bag.html")).get("Cache-Status")
        pattern = "X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_c_2(,|$))"
        await proxy.get("/", "Host: 127.0.0.1", pattern, method="PURGE")
        assert (await proxy.get("/bag.html")).body == b"new"
