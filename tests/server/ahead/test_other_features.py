"""Fetching ahead where it meets failures, hedging, restarts and the proxy's figures."""

import pytest

from tests.server.ahead.site import FRESH, Site
from tests.server.rig import running, until

HTML, JSON = "Content-Type: text/html; charset=utf-8", "Content-Type: application/json"


@pytest.mark.parametrize("sent", [b"", b"junk\r\n\r\n"])
async def test_clients_that_joined_a_refresh_do_not_get_its_broken_connection(site, sent):
    """A firewall may hang up on a request that looks like no browser's."""

    def hang_up_on_the_proxy(visit):
        if visit.head.get("User-Agent") == "dhproxy":
            visit.send(sent)
            visit.close()
        else:
            visit.reply(b"new", FRESH)

    site = await site()
    await site.store()
    visit = await site.refresh()
    await site.clock.elapse(0.5)
    replies = await site.proxy.burst(3)
    site.origin.handler = hang_up_on_the_proxy
    hang_up_on_the_proxy(visit)
    assert [reply.body for reply in await replies] == [b"new"] * 3


async def test_clients_that_joined_a_refresh_do_not_wait_for_a_second_timeout(site):
    site = await site(grace="0s", first_byte_timeout="2s")
    await site.store()
    await site.refresh()
    await site.clock.elapse(0.5)
    (reply,) = await site.clock.run_until(await site.proxy.burst(1))
    assert (reply.status, len(site.origin.visits)) == (504, 2)


@pytest.mark.parametrize(
    "fields", [(FRESH, HTML, "Age: 3"), ("Cache-Control: public, max-age=0", HTML), (FRESH, JSON)]
)
async def test_a_refresh_neither_shortens_an_entry_nor_changes_its_type(site, fields):
    site = await site()
    await site.store("/", "Accept: text/html", answer=[FRESH, HTML])
    await site.answer(await site.refresh(), b"other", 'ETag: "2"', *fields)
    assert await site.is_hit()
    assert (await site.proxy.get()).body == b"old"


async def test_a_refresh_may_change_the_parameters_of_the_type(site):
    site = await site()
    await site.store(answer=[FRESH, HTML])
    await site.answer(await site.refresh(), b"new", FRESH, "Content-Type: Text/HTML")
    assert (await site.proxy.get()).body == b"new"


async def test_a_refresh_is_hedged_only_once_a_client_waits_for_it(site):
    site = await site(hedge=True)
    for number in range(20):
        await site.store(f"/{number}", hits=0)
    await site.store()
    await site.refresh()
    await site.clock.elapse(0.5)
    assert len(site.proxy.exchanges) == 1
    replies = await site.proxy.burst(1)
    await site.clock.elapse(0.02)
    (await site.origin.next()).reply(b"new", FRESH)
    assert (await replies)[0].body == b"new"


async def test_a_refresh_that_gave_way_is_counted_as_the_origin_saw_it(site):
    site = await site(max_fetches=1)
    await site.store()
    await site.refresh()
    await site.store("/other", hits=0)
    ahead = site.proxy.ahead
    assert sum(site.proxy.endings.values()) == len(site.origin.visits) == 3
    assert ahead.plain_fetches + ahead.extra_fetches == 3


async def test_what_an_earlier_process_fetched_is_no_fetch_of_this_ones(
    site, origin, manual_clock, tmp_path
):
    async with running(manual_clock, origin=origin.url, cache_dir=tmp_path) as earlier:
        await Site(earlier, origin, manual_clock).store()
    site = await site(cache_dir=tmp_path)
    await until(lambda: len(site.proxy.store))
    for _ in range(3):
        assert await site.is_hit()
    await site.answer(await site.refresh(), b"new", FRESH)
    assert (site.proxy.ahead.plain_fetches, site.proxy.ahead.extra_fetches) == (0, 1)


async def test_a_page_that_always_fails_does_not_stop_the_others_refreshes(site):
    async def fail():
        reply = site.proxy.get("/broken")
        await site.answer(await site.origin.next(), b"", status=500)
        await reply

    site = await site()
    await fail()
    await site.store()
    await fail()
    assert not await site.fetches_nothing()


async def test_one_users_rate_limit_does_not_stop_refreshes(site):
    site = await site()
    await site.store()
    reply = site.proxy.get("/mine", "Authorization: Bearer 1")
    await site.answer(await site.origin.next(), b"", status=429)
    await reply
    assert not await site.fetches_nothing()


async def test_a_long_file_that_has_changed_costs_only_what_came_of_it(site, tmp_path):
    async def send_until_closed(visit):
        ranged, length = visit.head.get("Range"), 2**30
        if ranged:
            part = f"Content-Range: bytes 0-{2**20 - 1}/{length}"
            visit.reply(bytes(2**20), FRESH, 'ETag: "1"', part, status=206)
            return
        visit.begin(FRESH, 'ETag: "2"', "Accept-Ranges: bytes", f"Content-Length: {length}")
        for _ in range(64):
            visit.send(bytes(2**20))
            await visit.writer.drain()

    site = await site(cache_dir=tmp_path)
    site.origin.handler = send_until_closed
    for _ in range(4):
        assert (await site.proxy.get("/video", "Range: bytes=0-99")).status == 206
    await site.rest()
    await site.nearly_expire()
    await until(lambda: site.proxy.ahead.refreshes)
    site.origin.handler = None
    await site.store(hits=20)
    assert not await site.fetches_nothing()


async def test_a_members_reload_does_not_stop_the_refresh_of_the_strangers_page(site):
    site = await site()
    await site.store()
    reply = site.proxy.get("/", "Cookie: id=1", "Cache-Control: max-age=0")
    await site.answer(await site.origin.next(), b"mine", "Cache-Control: private")
    assert (await reply).body == b"mine"
    assert not await site.fetches_nothing()


async def test_a_refresh_that_a_purge_overtook_leaves_the_next_entrys_refreshing_alone(site):
    site = await site()
    await site.store()
    overtaken = await site.refresh()
    await site.proxy.purge(all=True)
    reply = site.proxy.get()
    (await site.origin.next()).reply(b"new", FRESH)
    await reply
    await site.answer(overtaken, b"old", FRESH)
    for _ in range(3):
        assert (await site.proxy.get()).body == b"new"
    assert not await site.fetches_nothing()
