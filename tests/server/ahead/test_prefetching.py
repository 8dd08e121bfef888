import gzip

import pytest

from tests.server.ahead.site import FRESH, LIFETIME, PAGE


async def prefetch(site, *fields):
    assert await site.is_hit("/page", *fields)
    return await site.origin.next()


async def prefetches_nothing(site):
    assert await site.is_hit("/page")
    return await site.fetches_nothing(0.5) and not site.proxy.node.deps.fetches


async def test_an_expired_asset_is_fetched_when_its_page_is_requested(site, protocol):
    site = await site()
    await site.learn()
    visit = await prefetch(site)
    assert (visit.target, visit.head.get("Referer")) == ("/asset", None)
    await site.answer(visit, b"new", FRESH)
    assert await site.is_hit("/asset", PAGE)
    assert (site.proxy.ahead.prefetches, site.proxy.ahead.used) == (1, 1)


@pytest.mark.parametrize("cookie", ["other=1", "session=1"])
async def test_a_private_pages_assets_are_fetched_while_it_is_and_after_it(site, cookie):
    site = await site(bypass_cookies="session")
    private = ["Cache-Control: private"]
    await site.store("/page", f"Cookie: {cookie}", answer=private, hits=0)
    await site.store("/asset", PAGE, hits=0)
    await site.clock.elapse(LIFETIME + 1)
    site.proxy.get("/page", f"Cookie: {cookie}")
    visits = await site.origin.take(2)
    assert [(visit.target, visit.head.get("Cookie")) for visit in visits] == [
        ("/page", cookie),
        ("/asset", None),
    ]


async def test_a_client_joins_the_prefetch_of_an_evicted_variant(site):
    site, takes = await site(k=2), "Accept-Encoding: gzip"
    coded = (FRESH, "Vary: Accept-Encoding", "Content-Encoding: gzip")
    await site.learn("/asset", takes, answer=coded)
    await site.store("/other", hits=0)
    await site.store("/another", hits=0)
    site.proxy.get("/page")
    _, visit = await site.origin.take(2)
    assert visit.head.get("Accept-Encoding") == "gzip"
    replies = await site.proxy.burst(1, "/asset", takes)
    visit.reply(gzip.compress(b"new"), *coded)
    assert gzip.decompress((await replies)[0].body) == b"new"
    assert site.proxy.outcomes["delayed_hit"] == 1


@pytest.mark.parametrize(
    "referer", ["Referer: http://elsewhere.test/page", "Referer: /page", "Referer: \xff", "X: 1"]
)
async def test_only_this_sites_referer_teaches(site, referer):
    site = await site()
    await site.learn(referer=referer)
    assert await prefetches_nothing(site)


async def test_a_referer_is_keyed_like_its_page(site):
    site = await site(ignore_query="utm_*")
    await site.learn(referer="Referer: https://SITE.test/page?utm_source=a")
    assert (await prefetch(site)).target == "/asset"


async def test_behind_a_balancer_a_referer_names_the_forwarded_host(site):
    site, public = await site(trust_forwarded="true"), "X-Forwarded-Host: www.test"
    await site.learn("/asset", public, referer="Referer: https://www.test/page", page=[public])
    assert (await prefetch(site, public)).head.get("X-Forwarded-Host") == "www.test"


@pytest.mark.parametrize(
    ("fields", "answer"),
    [
        ([], ["Cache-Control: private, max-age=3"]),
        ([], ["Cache-Control: no-cache", 'ETag: "1"']),
        (["Authorization: Basic YTpi"], [FRESH]),
        (["Cookie: id=1"], [FRESH, "Vary: Cookie"]),
    ],
)
async def test_what_was_never_stored_for_everyone_is_never_prefetched(site, fields, answer):
    site = await site()
    await site.learn("/asset", *fields, answer=answer)
    assert await prefetches_nothing(site)


async def test_a_fresh_asset_is_not_prefetched(site):
    site = await site()
    await site.learn(answer=["Cache-Control: max-age=1000"])
    assert await prefetches_nothing(site)


@pytest.mark.parametrize("purge", [{"url": "/asset"}, {"prefix": "/as"}, {"group": "g"}])
async def test_a_purge_reaches_an_asset_that_has_been_evicted(site, purge):
    site = await site(k=2)
    await site.learn(answer=[FRESH, 'Cache-Groups: "g"'])
    site.proxy.store.touch("/page")
    await site.store("/other", hits=0)
    assert "/asset" not in site.proxy.entries
    await site.proxy.purge(**purge)
    assert await prefetches_nothing(site)


async def test_what_is_learnt_is_bounded(site):
    site = await site()
    site.proxy.node.ahead.configure(0.25, most_keys=5)
    await site.learn()
    for number in range(5):
        await site.store(f"/{number}", answer=["Cache-Control: max-age=1000"], hits=0)
    assert await prefetches_nothing(site)


async def test_a_long_url_is_not_remembered(site):
    site = await site()
    await site.learn("/" + "a" * 2000)
    assert await prefetches_nothing(site)


async def test_a_users_own_copy_of_a_page_leads_to_the_assets_that_others_needed(site):
    site = await site(per_user="true")
    await site.learn(page=["Cookie: id=1"])
    site.proxy.get("/page", "Cookie: id=2")
    assert [visit.target for visit in await site.origin.take(2)] == ["/page", "/asset"]
