import math
import tracemalloc

import pytest

from dhproxy.ahead.planner import Planner

LIFETIME, FETCH = 60, 0.2
MIB = 2**20


def store(planner, now, key, ahead=None, **facts):
    """The fetch began at `now`."""
    facts = {"expires": now + LIFETIME, "fetch_seconds": FETCH} | facts
    planner.stored(now + FETCH, key, f"GET {key}", ahead=ahead, **facts)


def popular(planner, key, now=0, requests=8, **facts):
    store(planner, now, key, **facts)
    for n in range(requests):
        planner.request(now + 1 + n / 100, key)


def due(planner, now):
    return list(iter(lambda: planner.due(now), None))


def visit(planner, now, *assets, stored=True, **witness):
    planner.request(now, None, "/page", client=witness.get("client"))
    for asset in assets:
        planner.request(now + 0.5, asset, asset, **witness)
        if stored:
            store(planner, now + 0.5, asset)


def prefetched_after_a_view(planner, now=1000):
    due(planner, now)
    planner.request(now, None, "/page")
    return [fetch.key for fetch in due(planner, now) if not fetch.is_refresh]


@pytest.fixture
def planner():
    return Planner(0.25, most_keys=1000)


def test_a_popular_key_is_refreshed_in_time_and_a_rare_one_is_not(planner):
    popular(planner, "often")
    store(planner, 0, "once")
    when = planner.next_due()
    assert LIFETIME - 2 * FETCH < when < LIFETIME - FETCH
    assert due(planner, when - 0.01) == []
    assert due(planner, when) == [("often", "GET often", True)]
    assert planner.next_due() == math.inf


def test_each_variant_is_its_own_key(planner):
    popular(planner, ("/a", "gzip"))
    store(planner, 0, ("/a", "br"))
    assert [fetch.key for fetch in due(planner, 59.9)] == [("/a", "gzip")]


def test_refreshing_ends_after_ten_with_no_request():
    planner = Planner(10, most_keys=1000)
    popular(planner, "a", requests=100)
    refreshes = 0
    while (now := planner.next_due()) < math.inf:
        store(planner, now, f"other {now}", expires=math.inf)
        for fetch in due(planner, now):
            refreshes += 1
            store(planner, now, "a", fetch)
    assert refreshes == 10


@pytest.mark.parametrize(
    "leave",
    [
        lambda planner: planner.forget("a"),
        lambda planner: planner.evicted("a"),
        lambda planner: planner.forget_where(lambda key, request: request == "GET a"),
    ],
)
def test_a_key_that_left_is_not_refreshed(planner, leave):
    popular(planner, "a")
    popular(planner, "b")
    leave(planner)
    assert [fetch.key for fetch in due(planner, 59.9)] == ["b"]


def test_a_refresh_that_lands_after_a_purge_does_not_revive_the_key(planner):
    popular(planner, "a")
    [fetch] = due(planner, 59.9)
    planner.forget("a")
    store(planner, 59.9, "a", fetch)
    assert planner.next_due() == math.inf


@pytest.mark.parametrize("witness", [{"referer": "/page"}, {"client": "10.0.0.1"}])
def test_assets_are_prefetched_when_their_page_is_requested(planner, witness):
    visit(planner, 0, "a.css", "b.js", **witness)
    assert prefetched_after_a_view(planner, 30) == [], "they are still fresh"
    visit(planner, 40, "a.css", "b.js", stored=False, **witness)
    planner.evicted("a.css")
    planner.evicted("b.js")
    assert prefetched_after_a_view(planner, 50) == ["a.css", "b.js"]
    assert prefetched_after_a_view(planner, 51) == [], "they are in flight"


def test_a_referer_is_believed_over_the_client(planner):
    visit(planner, 0, "a.css", referer="/elsewhere", client="10.0.0.1")
    assert prefetched_after_a_view(planner) == []


def test_only_what_was_stored_and_not_purged_is_prefetched(planner):
    visit(planner, 0, "public.css", "purged.css", referer="/page")
    planner.request(1, "private.json", "private.json", "/page")
    planner.forget("purged.css")
    assert prefetched_after_a_view(planner) == ["public.css"]


def test_an_asset_that_the_page_has_dropped_is_no_longer_prefetched(planner):
    visit(planner, 0, "old.css", referer="/page")
    for n in range(30):
        planner.request(2 + n, None, "/page")
    assert prefetched_after_a_view(planner) == []


def test_a_failed_prefetch_is_not_repeated_at_once(planner):
    visit(planner, 0, "a.css", referer="/page")
    planner.request(1000, None, "/page")
    [fetch] = due(planner, 1000)
    planner.failed(1001, "a.css", fetch)
    assert prefetched_after_a_view(planner, 1005) == []
    assert (planner.totals.prefetches, planner.totals.failed) == (1, 1)


def refreshes_of_a_crowd(planner, now=0, answer=lambda fetch: None, **facts):
    for n in range(200):
        popular(planner, n, now, **facts)
    count = 0
    while fetch := planner.due(now + 59.9):
        count += 1
        answer(fetch)
    return count


def test_a_declined_fetch_costs_nothing(planner):
    assert refreshes_of_a_crowd(Planner(0.25, 1000)) < 80
    assert refreshes_of_a_crowd(planner, answer=planner.declined) == 200
    assert planner.totals.extra_fetches == 0


def test_unused_budget_does_not_pile_up(planner):
    for n in range(20_000):
        store(planner, n, f"once {n}")
    assert refreshes_of_a_crowd(planner, 20_000) < 80


def test_large_bodies_count_by_size_unless_they_can_be_revalidated():
    def refreshes(**facts):
        return refreshes_of_a_crowd(Planner(0.25, 1000), **facts)

    assert 0 < refreshes(size=8 * MIB) < refreshes() / 8
    assert refreshes(size=1000 * MIB) == 0
    assert refreshes(size=1000 * MIB, revalidatable=True) == refreshes()


def test_a_large_body_that_changed_is_paid_for(planner):
    popular(planner, "a", size=1000 * MIB, revalidatable=True)
    [fetch] = due(planner, 59.9)
    store(planner, 59.9, "a", fetch, size=1000 * MIB, revalidatable=True)
    assert refreshes_of_a_crowd(planner, 60) == 0


def test_a_used_refresh_is_no_extra_fetch(planner):
    popular(planner, "used")
    popular(planner, "unused")
    for fetch in due(planner, 59.7) + due(planner, 59.75):
        store(planner, 59.75, fetch.key, fetch)
    planner.request(70, "used")
    planner.request(70.1, "used")
    totals = planner.totals
    assert (totals.refreshes, totals.used, totals.extra_fetches) == (2, 1, 1)
    assert totals.saved_seconds == pytest.approx(0.2 + 0.1)


def test_memory_is_bounded():
    tracemalloc.start()
    planner = Planner(0.25, most_keys=500)
    for n in range(8000):
        key, url = n % 3000, f"/{n}" * 1000
        planner.request(n, key, url, client=n // 8)
        planner.request(n, key, None, referer=f"/{n - n % 50}" * 1000)
        planner.stored(n, key, None, expires=n + 10**6, fetch_seconds=FETCH)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 500 * 2048 + 1000 * 512


def test_a_response_that_is_stale_when_it_lands_is_never_fetched_ahead(planner):
    visit(planner, 0, "a.css", referer="/page")
    store(planner, 2, "a.css", expires=2)
    assert prefetched_after_a_view(planner) == []


def test_a_refresh_that_gains_no_time_is_not_repeated(planner):
    """An origin behind another cache sends the same copy, with its age."""
    popular(planner, "a", fetch_seconds=0.01)
    for _ in range(1000):
        planner.request(59.9, "a")
    [fetch] = due(planner, 59.98)
    planner.stored(59.981, "a", None, expires=60, fetch_seconds=0.001, ahead=fetch)
    assert planner.next_due() == math.inf


def test_a_refresh_counts_as_used_from_the_old_expiry_on(planner):
    popular(planner, "a")
    for now in (59.75, 119.5):
        [fetch] = due(planner, now)
        store(planner, now, "a", fetch)
        planner.request(now + 0.21, "a")
        planner.request(now + 30, "a")
    assert planner.totals.used == 2


def test_refreshing_stops_at_the_budget_when_traffic_ends(planner):
    for key in range(40):
        popular(planner, key, now=key * 1.5, requests=100)
    while (now := planner.next_due()) < math.inf:
        for fetch in due(planner, now):
            store(planner, now, fetch.key, fetch)
    assert 10 <= planner.totals.extra_fetches <= 13


def test_a_new_proxy_prefetches_all_of_a_pages_sure_assets(planner):
    """They are more than the budget so far, but each only replaces a miss."""
    assets = [f"{n}.png" for n in range(25)]
    for now in range(0, 20, 5):
        visit(planner, now, *assets, stored=now == 0, referer="/page")
    for asset in assets:
        planner.evicted(asset)
    assert prefetched_after_a_view(planner, 30) == assets


@pytest.mark.parametrize(("head_start", "refreshed"), [(0.01, ["a.css"]), (FETCH, [])])
def test_an_asset_is_not_refreshed_if_a_prefetch_would_be_in_time(planner, head_start, refreshed):
    visit(planner, 0, "a.css", referer="/page")
    for now in range(5, 60, 5):
        planner.request(now, None, "/page")
        planner.request(now + head_start, "a.css", "a.css", "/page")
    assert [fetch.key for fetch in due(planner, 60.4)] == refreshed


def test_learning_and_prefetching_go_on_when_the_clock_is_set_back(planner):
    visit(planner, 5000, "a.css", referer="/page")
    for _ in range(6000):
        planner.request(5001, None, "/page")
    for now in range(0, 100, 5):
        visit(planner, now, "b.css", stored=now == 0, referer="/page")
    planner.evicted("b.css")
    assert prefetched_after_a_view(planner, 200) == ["b.css"]
