"""The last good copy while an origin fails: what keeps it, and who waits for the origin."""

import pytest

from dhproxy.http.failures import LONGEST_PAUSE, REMEMBERED_SECONDS, RETRY_SECONDS
from dhproxy.http.fields import format_date
from tests.server.messages import FRESH
from tests.server.rig import until

PAGES = ["/a", "/b", "/c"]


@pytest.fixture
def expired(serve, origin, clock):
    """A proxy that holds v1 of each page, a second past its lifetime."""

    async def start(*fields, **settings):
        proxy = await serve(**{"stale_if_error": "1d", "first_byte_timeout": "1s", **settings})
        origin.always(b"v1", *(fields or [FRESH]))
        for page in PAGES:
            await proxy.get(page)
        origin.handler = None
        origin.visits.clear()
        clock.advance(61)
        return proxy

    return start


@pytest.fixture
def mirror(expired, tmp_path):
    return lambda *fields: expired(*fields, preset="mirror", cache_dir=tmp_path / "cache")


async def bodies(proxy, pages=PAGES):
    return [(await proxy.get(page)).body for page in pages]


async def time_out(proxy, origin, manual_clock, page):
    reply = proxy.get(page)
    await origin.next()
    return await manual_clock.run_until(reply)


@pytest.mark.parametrize(
    ("asked", "status", "fields"),
    [
        (["Cookie: user=ann"], 200, ["Cache-Control: private"]),
        (["Authorization: Bearer ann"], 200, ["Cache-Control: no-store"]),
        (["X-Api-Key: ann"], 200, ["Set-Cookie: a=b"]),
        (["Cookie: user=ann"], 302, ["Location: /home"]),
        (["Authorization: Bearer wrong"], 401, []),
        ([], 200, [FRESH, "Set-Cookie: session=new"]),
        ([], 400, []),
        ([], 403, []),
        ([], 431, []),
        ([], 501, [FRESH]),
    ],
)
async def test_another_users_response_or_an_error_leaves_the_stale_page(
    expired, origin, asked, status, fields
):
    proxy = await expired()
    origin.always(b"other", *fields, status=status)
    assert (await proxy.get("/a", *asked)).body == b"other"
    await origin.stop()
    assert (await proxy.get("/a")).body == b"v1"


@pytest.mark.parametrize(
    ("status", "fields"), [(200, ["Cache-Control: private"]), (401, []), (404, ["Set-Cookie: a=b"])]
)
async def test_a_page_that_is_withdrawn_from_strangers_leaves(expired, origin, status, fields):
    proxy = await expired()
    origin.always(b"other", *fields, status=status)
    await proxy.get("/a")
    await origin.stop()
    assert (await proxy.get("/a")).status == 502


async def test_after_a_timeout_every_page_is_stale_at_once_while_one_fetch_tries(
    expired, origin, manual_clock
):
    proxy = await expired()
    assert (await time_out(proxy, origin, manual_clock, "/a")).body == b"v1"
    manual_clock.advance(RETRY_SECONDS)
    assert await bodies(proxy, PAGES * 7) == [b"v1"] * 21
    (await origin.next()).reply(b"v2", FRESH)
    await until(lambda: not proxy.cache.flights)
    assert len(origin.visits) == 2
    origin.always(b"v2", FRESH)
    assert await bodies(proxy) == [b"v2"] * 3


async def test_a_try_that_hangs_does_not_hide_the_origins_return(expired, origin, manual_clock):
    proxy = await expired()
    await time_out(proxy, origin, manual_clock, "/new")
    manual_clock.advance(RETRY_SECONDS)
    assert await bodies(proxy, ["/a"]) == [b"v1"]
    await origin.next()
    origin.always(b"v2", FRESH)
    manual_clock.advance(RETRY_SECONDS)
    assert await bodies(proxy, ["/a", "/b"]) == [b"v1"] * 2
    await until(lambda: len(proxy.cache.flights) == 1)
    assert await bodies(proxy, ["/b", "/c"]) == [b"v2"] * 2


async def test_one_slow_page_makes_no_other_page_stale(expired, origin, manual_clock):
    proxy = await expired()
    slow = proxy.get("/a")
    await origin.next()
    origin.always(b"v2", FRESH)
    await manual_clock.elapse(0.5)
    await proxy.get("/b")
    await manual_clock.run_until(slow)
    assert await bodies(proxy, ["/a", "/c"]) == [b"v1", b"v2"]


async def test_an_old_timeout_is_forgotten(expired, origin, manual_clock):
    proxy = await expired()
    await time_out(proxy, origin, manual_clock, "/a")
    manual_clock.advance(REMEMBERED_SECONDS)
    origin.always(b"v2", FRESH)
    assert await bodies(proxy) == [b"v2"] * 3


async def test_a_timeout_allows_no_stale_use_that_is_forbidden(expired, origin, manual_clock):
    proxy = await expired("Cache-Control: max-age=60, must-revalidate")
    assert (await time_out(proxy, origin, manual_clock, "/a")).status == 504
    origin.always(b"v2", FRESH)
    assert await bodies(proxy) == [b"v2"] * 3


async def test_after_a_quick_failure_only_the_request_that_tries_waits(expired, origin, clock):
    proxy = await expired(first_byte_timeout="30s")
    first = proxy.get("/a")
    (await origin.next()).reply(status=500)
    await first
    clock.advance(RETRY_SECONDS)
    trying = proxy.get("/a")
    visit = await origin.next()
    assert await bodies(proxy, ["/a"] * 3) == [b"v1"] * 3
    visit.reply(b"v2", FRESH)
    assert (await trying).body == b"v2"


@pytest.mark.parametrize(
    ("status", "asked", "pause"),
    [(429, 60, 60), (429, "date", 60), (429, 10**9, LONGEST_PAUSE[429]), (503, 30, 30)],
)
async def test_an_origin_that_asks_for_a_pause_gets_it(mirror, origin, clock, status, asked, pause):
    proxy = await mirror()
    if asked == "date":
        asked = format_date(int(clock.now) + pause).decode()
    origin.always(b"slow down", f"Retry-After: {asked}", status=status)
    assert [reply.body for reply in await (await proxy.burst(10, "/a"))] == [b"v1"] * 10
    clock.advance(pause - 1)
    assert await bodies(proxy) == [b"v1"] * 3
    assert (await proxy.get("/b", "Cache-Control: max-age=0")).body == b"v1"
    assert len(origin.visits) == 1
    origin.always(b"v2", FRESH)
    clock.advance(1)
    assert await bodies(proxy) == [b"v2"] * 3


async def test_without_a_copy_the_client_is_told_of_the_pause(mirror, origin):
    proxy = await mirror()
    origin.always(b"slow down", "Retry-After: 60", status=429)
    replies = await (await proxy.burst(3, "/new"))
    assert {(reply.status, reply.get("Retry-After")) for reply in replies} == {(429, "60")}
    assert await bodies(proxy) == [b"v1"] * 3
    assert {visit.target for visit in origin.visits} == {"/new"}


@pytest.mark.parametrize(("asked", "value"), [(["Authorization: Bearer ann"], "60"), ([], "soon")])
async def test_one_users_pause_or_an_unreadable_one_binds_nobody(
    mirror, origin, clock, asked, value
):
    proxy = await mirror()
    origin.always(b"slow down", f"Retry-After: {value}", status=429)
    await proxy.get("/a", *asked)
    origin.always(b"v2", FRESH)
    clock.advance(RETRY_SECONDS)
    assert await bodies(proxy) == [b"v2"] * 3


INDEXES = [
    ["Cache-Control: max-age=0, proxy-revalidate, s-maxage=30", 'ETag: "1"'],
    ["Cache-Control: max-age=0, must-revalidate", 'ETag: "1"'],
    ["Cache-Control: no-cache", 'ETag: "1"'],
    ["Cache-Control: no-cache"],
]


@pytest.mark.parametrize("fields", INDEXES)
async def test_a_mirror_revalidates_an_index_but_serves_it_in_an_outage(
    mirror, origin, clock, fields
):
    proxy = await mirror(*fields)
    origin.always(b"v2", *fields)
    assert await bodies(proxy, ["/a"]) == [b"v2"]
    await origin.stop()
    assert (await proxy.get("/b", "Cache-Control: max-age=0")).body == b"v1"
    clock.advance(7 * 86400)
    assert (await proxy.get("/b")).status in (502, 504)


@pytest.mark.parametrize("fields", INDEXES)
async def test_without_the_preset_such_an_index_is_never_stale(expired, origin, fields):
    proxy = await expired(*fields)
    await origin.stop()
    assert (await proxy.get("/a")).status in (502, 504)


@pytest.mark.parametrize("fields", INDEXES[1:])
@pytest.mark.parametrize("credential", ["X-Api-Key: ann", "Cookie: a=b", "Authorization: Basic YQ"])
async def test_a_mirror_serves_no_users_page_in_an_outage(mirror, origin, credential, fields):
    proxy = await mirror()
    origin.always(b"ann's", *fields)
    await proxy.get("/own", credential)
    await origin.stop()
    assert (await proxy.get("/own")).status == 502
