import pytest

from dhproxy.errors import InputError
from dhproxy.server.config import loading
from tests.server.ahead.site import FRESH, LIFETIME, Site
from tests.server.rig import running, until

TAGGED = (FRESH, 'ETag: "1"')


async def test_a_popular_page_never_expires(site, protocol):
    site = await site()
    await site.store()
    await site.answer(await site.refresh(), b"new", FRESH)
    await site.clock.elapse(1)
    assert await site.is_hit()
    assert (await site.proxy.get()).body == b"new"
    ahead = site.proxy.ahead
    assert (ahead.refreshes, ahead.used, ahead.extra_fetches) == (1, 1, 0)
    assert site.proxy.stats.costs["/"].fetches == 1


async def test_a_page_that_was_requested_once_is_left_to_expire(site):
    site = await site()
    await site.store(hits=0)
    assert await site.fetches_nothing()


@pytest.mark.parametrize("budget", [None, "0%"])
async def test_nothing_is_fetched_without_a_budget(site, budget):
    site = await site(fetch_ahead=budget)
    await site.store()
    assert await site.fetches_nothing()


async def test_a_refresh_revalidates(site):
    site = await site()
    await site.store(answer=TAGGED)
    visit = await site.refresh()
    assert visit.head.get("If-None-Match") == '"1"'
    await site.answer(visit, None, *TAGGED, status=304)
    await site.clock.elapse(1)
    assert await site.is_hit()
    assert (await site.proxy.get()).body == b"old"


async def test_each_variant_is_refreshed_as_itself(site):
    site, varies = await site(), (FRESH, "Vary: Accept-Language")
    for language in ("de", "fr"):
        await site.store("/", f"Accept-Language: {language}", answer=varies)
    await site.nearly_expire()
    for visit in await site.origin.take(2):
        visit.reply(visit.head.get("Accept-Language").encode(), *varies)
    await site.rest()
    await site.clock.elapse(1)
    for language in ("de", "fr"):
        assert (await site.proxy.get("/", f"Accept-Language: {language}")).body == language.encode()


async def test_clients_get_the_entry_until_it_expires_and_then_join_the_refresh(site):
    site = await site()
    await site.store()
    visit = await site.refresh()
    assert await site.is_hit()
    await site.clock.elapse(0.5)
    replies = await site.proxy.burst(3)
    visit.reply(b"new", FRESH)
    assert [reply.body for reply in await replies] == [b"new"] * 3
    assert site.proxy.outcomes["delayed_hit"] == 3
    assert len(site.origin.visits) == 2


UNFIT = [
    (404, [FRESH]),
    (410, []),
    (401, []),
    (403, ["Cache-Control: public, max-age=60"]),
    (500, [FRESH]),
    (302, [FRESH, "Location: /login"]),
    (200, ["Cache-Control: private"]),
    (200, ["Cache-Control: no-store"]),
    (200, [FRESH, "Set-Cookie: id=1"]),
    (200, [FRESH, "Vary: Accept"]),
    (304, ['ETag: "1"', "Cache-Control: private"]),
]


@pytest.mark.parametrize(("status", "fields"), [*UNFIT, ("reset", []), ("cut", [])])
async def test_a_refresh_that_does_not_bring_the_page_changes_nothing(site, status, fields):
    site = await site()
    await site.store(answer=TAGGED)
    entry = site.proxy.entries["/"]

    def answer(visit):
        if status == "cut":
            visit.begin(FRESH, "Content-Length: 9")
        if isinstance(status, str):
            visit.close()
        else:
            visit.reply(None if status == 304 else b"other", *fields, status=status)

    site.origin.handler = answer
    await site.nearly_expire()
    await until(lambda: site.proxy.ahead.failed)
    assert site.proxy.entries == {"/": entry}
    assert entry.failure is None
    assert not site.proxy.cache.uncacheable
    assert (await site.proxy.get()).body == b"old"
    assert await site.fetches_nothing(3 * LIFETIME)


@pytest.mark.parametrize(("status", "fields"), UNFIT[::2])
async def test_clients_that_joined_such_a_refresh_share_a_fetch_of_their_own(site, status, fields):
    site = await site()
    await site.store(answer=TAGGED)
    visit = await site.refresh()
    await site.clock.elapse(0.5)
    replies = await site.proxy.burst(3, "/", "X-Mine: 1")
    visit.reply(None if status == 304 else b"other", *fields, status=status)
    own = await site.origin.next()
    assert own.head.get("X-Mine") == "1"
    own.reply(b"new", FRESH)
    assert [reply.body for reply in await replies] == [b"new"] * 3
    assert len(site.origin.visits) == 3


async def test_ten_refreshes_with_no_request_end_it(site):
    site = await site(fetch_ahead="1000%")
    await site.store(hits=40)
    site.origin.always(b"new", FRESH)
    for _ in range(14):
        await site.nearly_expire()
        await site.rest()
    assert 7 <= site.proxy.ahead.refreshes <= 10
    assert await site.fetches_nothing(3 * LIFETIME)


PURGES = [{"url": "/a/b"}, {"prefix": "/a"}, {"group": "g"}, {"all": True}]


@pytest.mark.parametrize("soft", [{}, {"soft": True}])
@pytest.mark.parametrize("purge", PURGES)
async def test_a_purge_ends_refreshing_until_a_client_asks_again(site, purge, soft):
    site, grouped = await site(), (FRESH, 'Cache-Groups: "g"')
    await site.store("/a/b", answer=grouped)
    await site.proxy.purge(**purge, **soft)
    assert await site.fetches_nothing()
    await site.store("/a/b", answer=grouped)
    assert (await site.refresh()).target == "/a/b"


async def test_a_purge_of_other_pages_ends_nothing_and_a_flood_of_them_loses_none(site):
    site = await site()
    await site.store("/kept")
    await site.store("/purged")
    await site.proxy.purge(url="/purged", soft=True)
    for number in range(20):
        await site.proxy.purge(prefix=f"/other/{number}")
    await site.answer(await site.refresh(), b"new", FRESH)
    assert [visit.target for visit in site.origin.visits[2:]] == ["/kept"]


async def test_an_unsafe_request_ends_refreshing(site):
    site = await site()
    await site.store()
    posted = site.proxy.get(method="POST", body=b"")
    (await site.origin.next()).reply()
    await posted
    assert await site.fetches_nothing()


async def test_a_refresh_that_a_purge_overtakes_is_not_stored(site):
    site = await site()
    await site.store()
    visit = await site.refresh()
    await site.proxy.purge(url="/")
    await site.answer(visit, b"new", FRESH)
    assert not site.proxy.entries
    assert await site.fetches_nothing()


async def test_an_evicted_page_is_not_refreshed_and_a_refresh_is_no_request(site):
    site = await site(k=2)
    await site.store("/evicted")
    await site.store("/refreshed")
    await site.store("/later", answer=["Cache-Control: max-age=1000"])
    await site.answer(await site.refresh(), b"new", FRESH)
    assert [visit.target for visit in site.origin.visits[3:]] == ["/refreshed"]
    await site.store("/last")
    assert set(site.proxy.entries) == {"/later", "/last"}


def settings_with(site, **flags):
    flags = {"origin": site.origin.url, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0", **flags}
    return lambda: loading.load(flags, {}, None)


async def test_a_reload_turns_it_on_for_what_is_stored_changes_it_and_turns_it_off(site):
    site = await site(fetch_ahead=None)
    await site.store()
    site.proxy.reload(settings_with(site, fetch_ahead="25%"))
    for _ in range(3):
        assert await site.is_hit()
    site.proxy.reload(settings_with(site, fetch_ahead="50%"))
    await site.answer(await site.refresh(), b"new", FRESH)
    assert await site.is_hit()
    site.proxy.reload(settings_with(site))
    assert await site.fetches_nothing()
    assert site.proxy.ahead.refreshes == 1


async def test_a_page_of_a_route_that_has_changed_is_not_refreshed(site):
    site = await site()
    await site.store()
    site.proxy.reload(settings_with(site, fetch_ahead="25%", origin=f"{site.origin.url}/other"))
    assert await site.fetches_nothing()


async def test_an_entry_that_is_only_on_the_disk_is_revalidated(site, tmp_path):
    site = await site(cache_dir=tmp_path, max_bytes="64KiB")
    await site.store(answer=TAGGED, body=bytes(20_000))
    for number in range(5):
        await site.store(f"/{number}", body=bytes(20_000), hits=0)
    assert site.proxy.entries["/"] is None
    visit = await site.refresh()
    assert visit.head.get("If-None-Match") == '"1"'
    await site.answer(visit, None, *TAGGED, status=304)
    await site.clock.elapse(1)
    assert await site.is_hit()


async def test_a_large_body_counts_by_its_size_unless_it_can_be_revalidated(site, tmp_path):
    site, large = await site(cache_dir=tmp_path, max_object_bytes="1MiB"), bytes(12 * 2**20)
    await site.store("/plain", body=large)
    await site.store("/tagged", answer=TAGGED, body=large)
    visit = await site.refresh()
    assert visit.target == "/tagged"
    await site.answer(visit, b"n" * len(large), FRESH, 'ETag: "2"')
    await site.clock.elapse(1)
    assert (await site.proxy.get("/tagged")).body == b"n" * len(large)
    assert await site.fetches_nothing()
    assert len(site.origin.visits) == 3


def test_the_budget_is_a_flag_a_variable_and_a_key(tmp_path):
    origin = {"origin": "http://example.org"}
    (path := tmp_path / "proxy.toml").write_text('fetch_ahead = "10%"\n')
    assert loading.load(origin, {}, path).fetch_ahead == 0.1
    assert loading.load(origin, {"DHPROXY_FETCH_AHEAD": "50%"}, None).fetch_ahead == 0.5
    for text in ("25", "0.25", "-5%", "much", "nan%"):
        with pytest.raises(InputError, match=r"--fetch-ahead.*not a percentage"):
            loading.load({**origin, "fetch_ahead": text}, {}, None)
    with pytest.raises(InputError, match=r"slotted time.*--fetch-ahead"):
        loading.load({**origin, "fetch_ahead": "25%", "slot": "10ms", "Z": "2"}, {}, None)


@pytest.mark.parametrize("place", ["cache_dir", "snapshot"])
async def test_what_an_earlier_process_stored_is_refreshed_once_it_is_requested(
    site, origin, manual_clock, tmp_path, place
):
    kept = {place: tmp_path / "kept"}
    async with running(manual_clock, origin=origin.url, **kept) as earlier:
        await Site(earlier, origin, manual_clock).store(answer=TAGGED)
    site = await site(**kept)
    await until(lambda: len(site.proxy.store))
    for _ in range(3):
        assert await site.is_hit()
    assert (await site.refresh()).head.get("If-None-Match") == '"1"'
