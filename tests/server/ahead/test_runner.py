"""Clients' fetches go first, and an origin in trouble is spared."""

import asyncio

import pytest

from tests.server.ahead.site import FRESH
from tests.server.clocks import until


async def test_nothing_is_fetched_ahead_while_clients_queue(site):
    site = await site(max_fetches=1)
    await site.store()
    replies = [site.proxy.get("/a"), site.proxy.get("/b")]
    await until(lambda: site.proxy.queued_fetches)
    assert await site.fetches_nothing()
    for _ in replies:
        (await site.origin.next()).reply()
    await asyncio.gather(*replies)
    assert await site.fetches_nothing()


async def test_half_of_the_turns_are_left_to_clients(site):
    site = await site(max_fetches=4)
    for number in range(3):
        await site.store(f"/{number}")
    await site.nearly_expire()
    first, _ = await site.origin.take(2)
    assert await site.fetches_nothing(0.1)
    first.reply(b"new", FRESH)
    await site.clock.run_until(lambda: len(site.origin.visits) == 6)


async def test_a_refresh_gives_up_its_turn_to_a_client_at_once(site):
    site = await site(max_fetches=1)
    await site.store()
    await site.refresh()
    reply = site.proxy.get("/other")
    (await site.origin.next()).reply(b"other")
    assert (await reply).body == b"other"
    assert await site.is_hit()
    assert site.proxy.stats.origin_errors == 0


async def test_a_refresh_that_a_client_has_joined_keeps_its_turn(site):
    site = await site(max_fetches=1)
    await site.store()
    visit = await site.refresh()
    await site.clock.elapse(0.1)
    joined = await site.proxy.burst(1)
    await site.proxy.open("/other")
    await site.clock.elapse(0.2)
    visit.reply(b"new", FRESH)
    assert (await joined)[0].body == b"new"


async def test_fetches_ahead_take_half_of_a_limited_rate_and_never_queue(site):
    site = await site(origin_rate=100)
    for number in range(3):
        await site.store(f"/{number}")
    await site.nearly_expire()
    await site.origin.next()
    assert await site.fetches_nothing(0.01)
    assert not site.proxy.queued_fetches
    await site.clock.run_until(lambda: len(site.origin.visits) == 6)


@pytest.mark.parametrize(("status", "fields"), [(500, []), (429, ["Retry-After: 5"])])
async def test_a_failing_origin_is_spared_until_it_answers_again(site, status, fields):
    site = await site()
    await site.store()
    reply = site.proxy.get("/other")
    await site.answer(await site.origin.next(), b"", *fields, status=status)
    await reply
    assert await site.fetches_nothing(6)
    await site.store()
    assert (await site.refresh()).target == "/"


async def test_one_failed_refresh_stops_the_others(site):
    site = await site()
    await site.store("/first")
    await site.clock.elapse(1)
    await site.store("/second")
    await site.clock.elapse(1.995)
    await site.answer(await site.origin.next(), b"", status=503)
    assert await site.fetches_nothing()


@pytest.mark.parametrize("leave", ["drain", "replacement"])
async def test_a_proxy_that_is_leaving_ends_its_refreshes_and_begins_none(site, leave):
    site = await site()
    await site.store("/first")
    await site.clock.elapse(1)
    await site.store("/second")
    await site.clock.elapse(1.995)
    await site.origin.next()
    if leave == "drain":
        site.proxy.fail_health()
    else:
        site.proxy.node.listener.end_keep_alive(1)
    await site.clock.elapse(0.2)
    await site.rest()
    assert await site.fetches_nothing()
