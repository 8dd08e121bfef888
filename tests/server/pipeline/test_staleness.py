"""Entries past their lifetime: revalidation, background refreshes, errors and grace."""

import pytest

from dhproxy.http.failures import RETRY_SECONDS
from tests.server.messages import CHUNKED, FRESH
from tests.server.rig import running, until

WHILE_REVALIDATING = "Cache-Control: max-age=60, stale-while-revalidate=30"
IF_ERROR = "Cache-Control: max-age=60, stale-if-error=30"
MODIFIED = "Mon, 01 Jan 2001 00:00:00 GMT"


@pytest.fixture
def expired(proxy, origin, clock):
    """Store v1, and let it be one second past its lifetime."""

    async def store(*fields):
        reply = proxy.get()
        (await origin.next()).reply(b"v1", "Connection: close", *fields)
        await reply
        clock.advance(61)

    return store


async def test_the_origins_age_counts_against_the_lifetime(proxy, origin, clock):
    origin.always(b"page", FRESH, "Age: 59")
    assert (await proxy.get()).all("Age") == ["59"]
    assert (await proxy.get()).cache_status == "hit; ttl=1"
    clock.advance(2)
    assert (await proxy.get()).cache_status == "fwd=stale; stored"
    assert len(origin.visits) == 2


async def test_a_304_renews_the_entry_and_updates_its_fields(proxy, origin, expired):
    await expired(FRESH, 'ETag: "1"', f"Last-Modified: {MODIFIED}", "X-A: old", "X-B: kept")
    reply = proxy.get("/", 'If-None-Match: "other"')
    visit = await origin.next()
    assert visit.head.all("If-None-Match") == ['"1"']
    assert visit.head.all("If-Modified-Since") == [MODIFIED]
    visit.reply(None, "Cache-Control: max-age=100", "X-A: new", "Content-Length: 0", status=304)
    replies = [await reply, await proxy.get()]
    assert [r.cache_status for r in replies] == ["fwd=stale; fwd-status=304", "hit; ttl=100"]
    for reply in replies:
        assert (reply.status, reply.body) == (200, b"v1")
        assert (reply.get("X-A"), reply.get("X-B")) == ("new", "kept")


async def test_a_304_about_another_version_leads_to_a_plain_fetch(proxy, origin, expired):
    await expired(FRESH, 'ETag: "1"')
    burst = await proxy.burst(3)
    (await origin.next()).reply(None, 'ETag: "2"', status=304)
    visit = await origin.next()
    assert visit.head.get("If-None-Match") is None
    visit.reply(b"v2", FRESH, 'ETag: "2"')
    assert [reply.body for reply in await burst] == [b"v2"] * 3


async def test_an_entry_evicted_during_its_revalidation_is_still_served(serve, origin, clock):
    proxy = await serve(k=1)
    origin.always(b"v1", FRESH, 'ETag: "1"')
    await proxy.get()
    clock.advance(60)
    origin.handler = None
    reply = proxy.get()
    visit = await origin.next()
    origin.always(b"other", FRESH)
    await proxy.get("/other")
    assert list(proxy.entries) == ["/other"]
    visit.reply(None, status=304)
    assert (await reply).body == b"v1"


async def test_no_cache_asks_the_origin_before_each_use(proxy, origin, expired):
    await expired("Cache-Control: no-cache", 'ETag: "1"')
    burst = await proxy.burst(3)
    for visit in await origin.take(3):
        assert visit.head.get("If-None-Match") == '"1"'
        visit.reply(None, status=304)
    assert [reply.body for reply in await burst] == [b"v1"] * 3


async def test_only_if_cached_never_fetches(proxy, origin, expired):
    await expired(FRESH)
    assert (await proxy.get("/", "Cache-Control: only-if-cached")).status == 504
    assert (await proxy.get("/", "Cache-Control: only-if-cached, max-stale")).body == b"v1"
    assert len(origin.visits) == 1


async def test_stale_while_revalidate_answers_at_once_and_refreshes_once(proxy, origin, expired):
    await expired(WHILE_REVALIDATING)
    replies = await (await proxy.burst(20, "/", "Range: bytes=0-0"))
    assert {(reply.body, reply.cache_status) for reply in replies} == {(b"v", "hit; ttl=-1")}
    visit = await origin.next()
    assert visit.head.get("Range") is None
    visit.reply(b"v2", FRESH)
    await proxy.settle()
    assert (await proxy.get()).body == b"v2"
    assert len(origin.visits) == 2


async def test_past_the_window_a_request_waits_for_the_refresh(proxy, origin, clock, expired):
    await expired(WHILE_REVALIDATING)
    await proxy.get()
    clock.advance(30)
    burst = await proxy.burst(3)
    (await origin.next()).reply(b"v2", FRESH)
    assert [reply.body for reply in await burst] == [b"v2"] * 3


@pytest.mark.parametrize("fault", ["500", "500 with a lifetime", "429", "reset", "cut"])
async def test_a_failed_refresh_is_tried_again_and_the_new_version_appears(
    proxy, origin, clock, expired, fault
):
    await expired(WHILE_REVALIDATING)
    await proxy.get()
    visit = await origin.next()
    if fault == "reset":
        visit.reset()
    elif fault == "cut":
        visit.begin(FRESH, "Content-Length: 9")
        visit.close()
    else:
        visit.reply(b"sorry", *[FRESH] * ("lifetime" in fault), status=int(fault[:3]))
    await proxy.settle()
    origin.always(b"v2", FRESH)
    assert [reply.body for reply in await (await proxy.burst(10))] == [b"v1"] * 10
    assert len(origin.visits) == 2
    clock.advance(RETRY_SECONDS)
    assert (await proxy.get()).body == b"v1"
    await proxy.settle()
    assert (await proxy.get()).body == b"v2"


@pytest.mark.parametrize("ends", [True, False])
@pytest.mark.parametrize(("status", "fields"), [(404, []), (200, ["Cache-Control: no-store"])])
async def test_a_refresh_that_finds_the_page_gone_or_private_ends_stale_use(
    proxy, origin, expired, status, fields, ends
):
    await expired(WHILE_REVALIDATING)
    await proxy.get()
    (await origin.next()).reply(b"", *fields, *[CHUNKED] * (not ends), status=status)
    await proxy.settle()
    origin.always(b"v2", FRESH)
    assert (await proxy.get()).body == b"v2"


async def test_refreshes_that_keep_failing_do_not_stretch_the_window(proxy, origin, clock, expired):
    await expired(WHILE_REVALIDATING)
    origin.always(b"sorry", status=500)
    clock.advance(28.5)
    assert (await proxy.get()).body == b"v1"
    await proxy.settle()
    clock.advance(0.5)
    assert (await proxy.get()).status == 500


@pytest.mark.parametrize("status", [500, 502, 503, 504])
async def test_stale_if_error_gives_a_hundred_the_stale_body_and_spaces_its_retries(
    proxy, origin, clock, expired, status
):
    await expired(IF_ERROR)
    burst = await proxy.burst(50)
    (await origin.next()).reply(b"sorry", FRESH, status=status)
    replies = await burst
    assert {r.cache_status for r in replies} == {f"fwd=stale; fwd-status={status}; detail=stale"}
    replies += [await proxy.get() for _ in range(50)]
    assert [(reply.status, reply.body) for reply in replies] == [(200, b"v1")] * 100
    assert len(origin.visits) == 2
    clock.advance(RETRY_SECONDS)
    origin.always(b"v2", FRESH)
    assert (await proxy.get()).body == b"v2"


async def test_retries_are_spaced_while_the_errors_body_is_still_to_come(proxy, origin, expired):
    await expired(IF_ERROR)
    reply = proxy.get()
    (await origin.next()).begin(CHUNKED, status=503)
    assert [(await reply).body, (await proxy.get()).body] == [b"v1"] * 2
    assert len(origin.visits) == 2


async def test_stale_if_error_ends_with_its_window(proxy, origin, clock, expired):
    await expired(IF_ERROR)
    origin.always(b"sorry", status=503)
    clock.advance(28.5)
    assert (await proxy.get()).status == 200
    clock.advance(0.5)
    assert (await proxy.get()).status == 503


async def test_stale_if_error_does_not_hide_a_404(proxy, origin, expired):
    await expired(IF_ERROR)
    origin.always(b"gone", status=404)
    assert (await proxy.get()).status == 404
    await origin.stop()
    assert (await proxy.get()).status == 502


async def test_grace_covers_an_origin_that_is_down_but_not_one_that_answers(
    proxy, origin, clock, expired
):
    await expired(FRESH)
    origin.always(b"sorry", status=503)
    assert (await proxy.get()).status == 503
    await origin.stop()
    assert (await proxy.get()).cache_status == "fwd=stale; detail=stale"
    clock.advance(9)
    assert (await proxy.get()).status == 502


@pytest.mark.parametrize("word", ["must-revalidate", "proxy-revalidate", "no-cache"])
async def test_an_entry_that_must_be_revalidated_never_stands_in(proxy, origin, expired, word):
    await expired(f"{IF_ERROR}, {word}", 'ETag: "1"')
    await origin.stop()
    assert [(await proxy.get()).status for _ in range(2)] == [504] * 2


async def test_a_write_that_never_reached_the_origin_leaves_the_stale_entry(proxy, origin, expired):
    await expired(IF_ERROR)
    await origin.stop()
    assert (await proxy.get(method="POST", body=b"x")).status == 502
    assert (await proxy.get()).body == b"v1"


@pytest.mark.parametrize("status", [429, 503])
async def test_a_failed_reload_leaves_the_fresh_entry(proxy, origin, status):
    origin.always(b"v1", WHILE_REVALIDATING)
    await proxy.get()
    origin.always(b"sorry", *[FRESH] * (status == 503), status=status)
    assert (await proxy.get("/", "Cache-Control: no-cache")).status == status
    assert (await proxy.get()).body == b"v1"


@pytest.mark.parametrize("tag", [[], ['ETag: "bad"']])
async def test_a_304_from_an_origin_that_was_rolled_back_leads_to_a_plain_fetch(
    proxy, origin, expired, tag
):
    await expired(FRESH, "Last-Modified: Tue, 02 Jan 2001 00:00:00 GMT", *tag)
    reply = proxy.get()
    (await origin.next()).reply(None, f"Last-Modified: {MODIFIED}", status=304)
    visit = await origin.next()
    assert visit.head.get("If-Modified-Since") is None
    visit.reply(b"v0", FRESH, f"Last-Modified: {MODIFIED}")
    assert [(await reply).body, (await proxy.get()).body] == [b"v0"] * 2


@pytest.mark.parametrize("expire", [False, True])
async def test_an_error_page_that_does_not_vary_displaces_no_variant(proxy, origin, clock, expire):
    origin.always(b"page", IF_ERROR, "Vary: X-A")
    await proxy.get("/", "X-A: 1")
    clock.advance(61 * expire)
    origin.always(b"down", FRESH, status=503)
    assert (await proxy.get("/", "X-A: 2")).status == 503
    assert [(await proxy.get("/", "X-A: 1")).body for _ in range(3)] == [b"page"] * 3
    assert len(origin.visits) == 2 + expire


async def test_a_client_whose_refresh_cannot_be_stored_gets_its_own_page(serve, origin, clock):
    proxy = await serve(default_ttl="1m", stale_while_revalidate="1h")
    origin.always(b"v1")
    await proxy.get()
    clock.advance(61)
    origin.always(b"v2")
    assert (await proxy.get("/", "Cookie: consent=yes")).body == b"v1"
    await until(lambda: proxy.endings.get("unshareable"))
    assert (await proxy.get("/", "Cookie: consent=yes")).body == b"v2"
    assert (await proxy.get()).body == b"v1"


async def test_an_ignored_no_store_finds_a_page_that_is_only_on_disk(origin, tmp_path):
    origin.always(b"page", FRESH)
    for fields in ([], ["Cache-Control: no-store"]):
        async with running(origin=origin.url, preset="site", cache_dir=tmp_path / "c") as proxy:
            assert (await proxy.get("/", *fields)).body == b"page"
    assert len(origin.visits) == 1
