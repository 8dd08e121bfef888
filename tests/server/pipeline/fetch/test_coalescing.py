"""Requests that arrive together share one fetch, and only when its answer is fit to share."""

import asyncio
import itertools

import pytest

from dhproxy.cache import uncacheable
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.rig import until

pytestmark = pytest.mark.usefixtures("protocol")

NO_STORE = "Cache-Control: no-store"


def bodies(replies):
    assert all(reply.whole for reply in replies)
    return [reply.body for reply in replies]


def echo(name, *fields):
    return lambda visit: visit.reply((visit.head.get(name) or "nobody").encode(), *fields)


async def test_fifty_on_a_cold_key_are_one_miss_and_forty_nine_delayed_hits(proxy, origin):
    burst = await proxy.burst(50)
    (await origin.next()).reply(b"page", FRESH)
    replies = await burst
    assert bodies(replies) == [b"page"] * 50
    assert sorted(reply.cache_status for reply in replies) == [
        *["fwd=uri-miss; collapsed"] * 49,
        "fwd=uri-miss; stored",
    ]
    assert (await proxy.get()).cache_status == "hit; ttl=60"
    assert proxy.outcomes == {"miss": 1, "delayed_hit": 49, "hit": 1}
    assert (len(origin.visits), proxy.endings) == (1, {"stored": 1})


@pytest.mark.parametrize("size", [0, 3, 2**20])
@pytest.mark.parametrize("status", [200, 304])
async def test_fifty_on_an_expired_entry_share_one_revalidation(proxy, origin, clock, status, size):
    old, new = b"1" * size, b"2" * size
    first = proxy.get()
    (await origin.next()).reply(old, FRESH, 'ETag: "1"')
    await first
    clock.advance(60)
    burst = await proxy.burst(50)
    visit = await origin.next()
    assert visit.head.get("If-None-Match") == '"1"'
    visit.reply(new if status == 200 else None, FRESH, status=status)
    replies = [*await burst, await proxy.get()]
    assert bodies(replies) == [new if status == 200 else old] * 51
    assert {reply.status for reply in replies} == {200}
    assert len(origin.visits) == 2


@pytest.mark.parametrize(
    "fields",
    [
        [NO_STORE],
        ["Cache-Control: private, max-age=60"],
        ["Cache-Control: no-cache"],
        ["Cache-Control: no-cache", 'ETag: "1"'],
        ["Cache-Control: max-age=0"],
        [FRESH, "Vary: *"],
        [FRESH, "Vary: Accept, *"],
        [FRESH, "Set-Cookie: id=1"],
        ["Cache-Control: public, max-age=60", "CDN-Cache-Control: no-store"],
        [FRESH, "Content-Type: text/event-stream"],
        [],
    ],
    ids=", ".join,
)
async def test_an_unshareable_answer_releases_all_together_and_the_next_burst_does_not_wait(
    proxy, origin, fields
):
    numbers = itertools.count()
    burst = await proxy.burst(20)
    for wave in (1, 19):
        for visit in await origin.take(wave):
            visit.reply(b"%d" % next(numbers), *fields)
    assert len(set(bodies(await burst))) == 20
    burst = await proxy.burst(20)
    for visit in await origin.take(20):
        visit.reply(b"%d" % next(numbers), *fields)
    assert len(set(bodies(await burst))) == 20


async def test_waiters_are_released_by_an_unshareable_head_without_its_body(proxy, origin):
    await proxy.open()
    burst = await proxy.burst(5)
    (await origin.next()).begin(NO_STORE, CHUNKED)
    for visit in await origin.take(5):
        visit.reply(b"own", NO_STORE)
    assert bodies(await burst) == [b"own"] * 5


async def test_unshareable_keys_are_remembered_within_a_bound(proxy, origin, monkeypatch):
    monkeypatch.setattr(uncacheable, "LIMIT", 10)
    origin.always(b"own", NO_STORE)
    for number in range(30):
        await proxy.get(f"/{number}")
    assert len(proxy.cache.uncacheable) == 10
    assert not proxy.entries


async def test_a_key_that_turns_cacheable_is_stored_at_once_and_coalesces_again(
    proxy, origin, clock
):
    origin.always(b"own", NO_STORE)
    await proxy.get()
    origin.always(b"shared", FRESH)
    assert (await proxy.get()).cache_status == "fwd=uri-miss; stored"
    assert (await proxy.get()).cache_status == "hit; ttl=60"
    origin.handler = None
    clock.advance(60)
    burst = await proxy.burst(5)
    (await origin.next()).reply(b"again", FRESH)
    assert bodies(await burst) == [b"again"] * 5


@pytest.mark.parametrize("status", [408, 429, 500, 503])
async def test_an_error_does_not_stop_the_next_burst_from_coalescing(proxy, origin, status):
    first = proxy.get()
    (await origin.next()).reply(b"sorry", status=status)
    assert (await first).status == status
    burst = await proxy.burst(5)
    (await origin.next()).reply(b"page", FRESH)
    assert bodies(await burst) == [b"page"] * 5


async def test_a_logged_in_users_private_page_does_not_stop_strangers_coalescing(proxy, origin):
    user = proxy.get("/", "Cookie: id=1")
    (await origin.next()).reply(b"yours", "Cache-Control: private")
    await user
    burst = await proxy.burst(5)
    (await origin.next()).reply(b"page", FRESH)
    assert bodies(await burst) == [b"page"] * 5


@pytest.mark.parametrize("control", ["max-age=60", "public, s-maxage=60"])
async def test_nobody_gets_another_clients_cookie(proxy, origin, control):
    def greet(visit):
        name = visit.head.get("X-Name")
        visit.reply(name.encode(), f"Cache-Control: {control}", f"Set-Cookie: id={name}")

    clients = [await proxy.open("/", f"X-Name: {number}") for number in range(10)]
    greet(await origin.next())
    origin.handler = greet
    for number, client in enumerate(clients):
        reply = await client.reply()
        assert (reply.body, reply.all("Set-Cookie")) == (b"%d" % number, [f"id={number}"])
    assert not proxy.entries


async def test_a_cookie_on_a_304_goes_to_the_client_that_asked_alone(proxy, origin, clock):
    first = proxy.get()
    (await origin.next()).reply(b"page", FRESH, 'ETag: "1"')
    await first
    clock.advance(60)
    leader, burst = await proxy.open(), await proxy.burst(5)
    (await origin.next()).reply(None, "Set-Cookie: id=1", status=304)
    origin.always(b"page", FRESH, 'ETag: "1"')
    reply = await leader.reply()
    assert (reply.body, reply.get("Set-Cookie")) == (b"page", "id=1")
    for reply in [*await burst, await proxy.get()]:
        assert (reply.body, reply.get("Set-Cookie")) == (b"page", None)


@pytest.mark.parametrize(
    ("name", "field"),
    [("Authorization", FRESH), ("Cookie", "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT")],
)
async def test_what_credentials_fetched_is_neither_shared_nor_stored(proxy, origin, name, field):
    users = [await proxy.open("/", f"{name}: user{number}") for number in range(3)]
    strangers = await proxy.burst(5)
    answer = echo(name, field)
    answer(await origin.next())
    for visit in await origin.take(3):
        answer(visit)
    assert [(await user.reply()).body for user in users] == [b"user0", b"user1", b"user2"]
    assert bodies(await strangers) == [b"nobody"] * 5
    assert (await proxy.get()).body == b"nobody"


async def test_a_public_answer_to_credentials_is_shared(proxy, origin):
    burst = await proxy.burst(5, "/", "Authorization: Basic YTpi")
    (await origin.next()).reply(b"page", "Cache-Control: public, max-age=60")
    assert bodies([*await burst, await proxy.get()]) == [b"page"] * 6


@pytest.mark.parametrize("languages", [["en", "fr"], ["en", "fr", "de", "it", "es", "pt"]])
async def test_each_language_gets_its_own_from_one_fetch_each(proxy, origin, languages):
    answer = echo("Accept-Language", FRESH, "Vary: Accept-Language")
    bursts = [await proxy.burst(10, "/", f"Accept-Language: {name}") for name in languages]
    for wave in (1, len(languages) - 1):
        for visit in await origin.take(wave):
            answer(visit)
    for name, burst in zip(languages, bursts, strict=True):
        later = await proxy.get("/", f"Accept-Language: {name}")
        assert bodies([*await burst, later]) == [name.encode()] * 11
    assert len(origin.visits) == len(languages)


async def test_a_latecomer_does_not_join_the_stream_of_another_variant(proxy, origin):
    english = await proxy.open("/", "Accept-Language: en")
    visit = await origin.next()
    visit.begin(FRESH, "Vary: Accept-Language", "Content-Length: 2")
    await english.head()
    french = await proxy.burst(3, "/", "Accept-Language: fr")
    (await origin.next()).reply(b"fr", FRESH, "Vary: Accept-Language")
    assert bodies(await french) == [b"fr"] * 3
    latecomer = await proxy.open("/", "Accept-Language: en")
    visit.end(b"en")
    assert bodies([await english.finish(), await latecomer.reply()]) == [b"en"] * 2


async def test_an_origin_that_keeps_changing_its_vary_cannot_keep_a_waiter_for_ever(proxy, origin):
    def answer(visit):
        number = visit.head.get("X-Number")
        visit.reply(number.encode(), FRESH, f"Vary: X-Number, X-{len(origin.visits)}")

    clients = [await proxy.open("/", f"X-Number: {number % 4}") for number in range(12)]
    answer(await origin.next())
    origin.handler = answer
    assert [(await client.reply()).body for client in clients] == [b"0", b"1", b"2", b"3"] * 3


@pytest.mark.parametrize("how", ["close", "reset"])
@pytest.mark.parametrize("midway", [False, True])
async def test_the_first_client_leaves_and_the_nine_get_the_body(proxy, origin, how, midway):
    leader, burst = await proxy.open(), await proxy.burst(9)
    visit = await origin.next()
    if not midway:
        getattr(leader, how)()
        await until(lambda: proxy.waiters == 9)
    visit.begin(FRESH, "Content-Length: 4")
    visit.send(b"pa")
    if midway:
        await leader.head()
        getattr(leader, how)()
        await until(lambda: proxy.waiters == 9)
    visit.end(b"ge")
    assert bodies(await burst) == [b"page"] * 9
    assert (await proxy.get()).cache_status == "hit; ttl=60"


async def test_a_private_answer_is_not_handed_on_when_its_client_has_left(proxy, origin):
    leader, burst = await proxy.open(), await proxy.burst(3)
    leader.reset()
    await until(lambda: proxy.waiters == 3)
    (await origin.next()).reply(b"secret", "Cache-Control: private")
    origin.always(b"own", "Cache-Control: private")
    assert bodies(await burst) == [b"own"] * 3


@pytest.mark.parametrize("control", ["public, max-age=0", "max-age=1", "s-maxage=1"])
async def test_a_lifetime_shorter_than_the_fetch_makes_no_loop_and_no_queue(
    proxy, origin, clock, control
):
    for version in (b"1", b"2"):
        burst = await proxy.burst(20)
        visit = await origin.next()
        clock.advance(5)
        visit.reply(version, f"Cache-Control: {control}")
        assert bodies(await burst) == [version] * 20
    assert len(origin.visits) == 2


@pytest.mark.parametrize(("status", "field"), [(404, FRESH), (301, "Location: /b"), (503, FRESH)])
async def test_other_statuses_are_shared_if_they_have_a_lifetime(proxy, origin, status, field):
    burst = await proxy.burst(5)
    (await origin.next()).reply(b"note", *{FRESH, field}, status=status)
    assert [(reply.status, reply.body) for reply in await burst] == [(status, b"note")] * 5


async def test_a_late_client_gets_the_earlier_chunks_at_once(proxy, origin):
    clients, sent = [await proxy.open()], b""
    visit = await origin.next()
    visit.begin(FRESH, CHUNKED)
    await clients[0].head()
    for piece in (b"one ", b"two ", b"three"):
        visit.send(chunk(piece))
        sent += piece
        assert await clients[0].read(len(sent)) == sent
        clients.append(await proxy.open())
        assert (await clients[-1].head()).cache_status == "fwd=uri-miss; collapsed"
        assert await clients[-1].read(len(sent)) == sent
    visit.end(LAST_CHUNK)
    replies = [*[await client.finish() for client in clients], await proxy.get()]
    assert bodies(replies) == [sent] * 5
    assert len(origin.visits) == 1


async def test_a_body_that_outlasts_every_wait_is_still_one_fetch(serve, origin, manual_clock):
    limits = dict.fromkeys(("queue_timeout", "abandoned_timeout"), "100ms")
    proxy = await serve(first_byte_timeout="1s", **limits)
    burst = await proxy.burst(5)
    visit = await origin.next()
    visit.begin(FRESH, CHUNKED)
    for _ in range(13):
        visit.send(chunk(b"."))
        await manual_clock.elapse(0.1)
    late = await proxy.burst(5)
    visit.end(LAST_CHUNK)
    assert bodies([*await burst, *await late]) == [b"." * 13] * 10
    assert len(origin.visits) == 1


async def test_a_stream_that_has_expired_on_its_way_takes_no_more_clients(proxy, origin, clock):
    first = await proxy.open()
    (await origin.next()).begin(FRESH, CHUNKED)
    await first.head()
    clock.advance(60)
    burst = await proxy.burst(3)
    (await origin.next()).reply(b"new", FRESH)
    assert bodies(await burst) == [b"new"] * 3


@pytest.mark.parametrize("wish", ["no-cache", "max-age=0"])
async def test_a_reload_fetches_for_itself_and_the_older_fetch_cannot_replace_that(
    proxy, origin, wish
):
    first = proxy.get()
    older = await origin.next()
    reload = proxy.get("/", f"Cache-Control: {wish}")
    (await origin.next()).reply(b"v2", FRESH)
    assert (await reload).body == b"v2"
    older.reply(b"v1", FRESH)
    assert (await first).body == b"v1"
    assert (await proxy.get()).body == b"v2"


async def test_three_hundred_distinct_keys_are_three_hundred_fetches_at_once(proxy, origin):
    replies = asyncio.gather(*(proxy.get(f"/{number}") for number in range(300)))
    for visit in await origin.take(300):
        visit.reply(visit.target.encode(), FRESH)
    assert bodies(await replies) == [b"/%d" % number for number in range(300)]


async def test_without_coalescing_each_fetches_and_the_answer_is_still_stored(serve, origin):
    proxy = await serve(coalesce=False)
    burst = await proxy.burst(5)
    for visit in await origin.take(5):
        visit.reply(b"page", FRESH)
    await burst
    assert (await proxy.get()).cache_status == "hit; ttl=60"
