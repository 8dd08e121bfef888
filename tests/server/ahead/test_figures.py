"""Waiting by cause, the metrics of fetching ahead, and shadows that fetch ahead."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.server.ahead.site import FRESH, LIFETIME, PAGE

LONG = "Cache-Control: max-age=1000"


async def metric(site, name):
    """By its labels' values."""
    families = text_string_to_metric_families((await site.proxy.admin("/metrics")).body.decode())
    samples = [s for family in families for s in family.samples if s.name == f"dhproxy_{name}"]
    return {" ".join(s.labels.values()): round(s.value, 3) for s in samples}


async def wait(site, seconds, target, *answer, clients=1, fields=()):
    replies = await site.proxy.burst(clients, target, *fields)
    visit = await site.origin.next()
    await site.clock.elapse(seconds)
    await site.answer(visit, b"page", *answer)
    await replies


@pytest.mark.parametrize("varies", [[], ["Vary: Accept"]])
@pytest.mark.parametrize("disk", [False, True])
async def test_waiting_is_split_by_its_cause_without_the_flag(site, tmp_path, disk, varies):
    site = await site(fetch_ahead=None, k=1, cache_dir=tmp_path if disk else None)
    await wait(site, 0.1, "/a", LONG, *varies, clients=3)
    await wait(site, 0.1, "/b", FRESH, *varies)
    await site.clock.elapse(LIFETIME)
    await wait(site, 0.5, "/b", FRESH, *varies, clients=2)
    await wait(site, 0.7, "/a", LONG, *varies)
    await site.clock.elapse(LIFETIME)
    await wait(site, 0.2, "/b", LONG, *varies)  # It would have expired, had it not been evicted.
    await site.proxy.purge(url="/b")
    await wait(site, 0.3, "/b", LONG, *varies)
    await wait(site, 1, "/private", "Cache-Control: private")
    await wait(site, 1, "/b", LONG, *varies, fields=["Cache-Control: no-cache"])
    causes = {"first_request": 0.4, "eviction": 0.7, "expiry": 1.5}
    assert await metric(site, "cause_wait_seconds_total") == causes
    assert site.proxy.stats.waited_by_cause == pytest.approx({**causes, "other": 2})


async def test_a_prefetch_is_extra_until_a_client_needs_it(site):
    site = await site()
    await site.learn()
    assert await site.is_hit("/page")
    visit = await site.origin.next()
    await site.clock.elapse(0.5)
    await site.answer(visit, b"new", FRESH)
    assert await metric(site, "ahead_fetches_total") == {"refresh": 0, "prefetch": 1}
    assert await metric(site, "ahead_extra_fetches") == {"": 1}
    assert await site.is_hit("/asset", PAGE)
    assert await metric(site, "ahead_extra_fetches") == {"": 0}
    assert await metric(site, "ahead_used_total") == {"": 1}
    assert await metric(site, "ahead_plain_fetches_total") == {"": 3}
    assert await metric(site, "ahead_saved_seconds") == {"": 0.5}


async def test_a_flood_of_hits_still_counts_for_every_key(site):
    site = await site()
    await site.store("/rare", hits=0)
    await site.store("/busy", hits=0)
    await site.clock.elapse(1)
    for target in ["/busy"] * 250 + ["/rare"]:
        await site.proxy.get(target)
    await site.clock.elapse(LIFETIME - 1.005)
    assert {visit.target for visit in await site.origin.take(2)} == {"/rare", "/busy"}


async def test_a_shadow_lets_pages_expire_and_fetches_ahead_as_the_proxy_does(site):
    site = await site(shadow="lru")
    site.origin.handler = lambda visit: visit.reply(b"", LONG if "page" in visit.target else FRESH)

    async def view(target, *fields):
        await site.proxy.get(target, *fields)
        await site.clock.elapse(0.2)
        await site.rest()

    for _ in range(2):
        for step in (["/page"], ["/asset", PAGE], ["/alone"]):
            await view(*step)
        await site.clock.elapse(7 * LIFETIME)
    assert site.proxy.outcomes == {"miss": 4, "hit": 2}
    counts = await metric(site, "shadow_requests_total")
    assert counts == {"miss lru": 4, "hit lru": 2, "delayed_hit lru": 0}


@pytest.mark.parametrize(
    ("status", "field"), [(500, "Server: down"), (200, "Cache-Control: private")]
)
async def test_clients_fetches_that_store_nothing_take_no_budget(site, status, field):
    site = await site()
    await site.store(hits=0)
    await site.clock.elapse(LIFETIME + 1)
    site.origin.always(b"", field, status=status)
    for _ in range(80):
        await site.proxy.get("/", "Cookie: id=1", "Cache-Control: no-cache")
    assert site.proxy.ahead.extra_fetches == 0
    site.origin.handler = None
    await site.store()
    assert (await site.refresh()).target == "/"


@pytest.mark.parametrize("cause", ["reload", "purge"])
async def test_a_fetch_that_a_plain_cache_would_make_too_saves_nothing(site, cause):
    site = await site()
    await wait(site, 0.1, "/", "Cache-Control: max-age=10")
    await site.clock.elapse(5)
    if cause == "purge":
        await site.proxy.purge(url="/")
    await wait(site, 0.1, "/", "Cache-Control: max-age=10", fields=["Cache-Control: no-cache"])
    await site.clock.elapse(6)
    assert await site.is_hit()
    assert (site.proxy.ahead.extra_fetches, site.proxy.ahead.saved_seconds) == (0, 0)
