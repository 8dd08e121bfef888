from functools import cache
from random import Random

import pytest

from dhproxy.lab.timed import simulate_timed
from dhproxy.lab.timed_cache import FetchingAhead
from dhproxy.lab.timeline import timeline_of
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy, policy_class
from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace


@cache
def site():
    """A visit a second to 200 pages, each with two assets of its own."""
    random, rows = Random(0), []
    pages = random.choices(range(200), [1 / (n + 1) for n in range(200)], k=2500)
    for visit, page in enumerate(pages):
        time = visit + random.random()
        rows.append((time, f"/{page}", str(visit)))
        rows += [(time + 0.3, f"/{page}.{kind}", str(visit)) for kind in ("css", "js")]
    times, keys, clients = map(list, zip(*sorted(rows), strict=True))
    return timeline_of(Trace(keys, times, clients=clients), delay=0.2)


def against_plain(timeline, share, **settings):
    """The share of waiting that is left, and the share of fetches added."""
    plain = simulate_timed(timeline, **settings)
    ahead = simulate_timed(timeline, fetch_ahead=share, **settings)
    return ahead.total_latency / plain.total_latency, ahead.fetches / plain.fetches - 1


@pytest.mark.parametrize("policy", ["lru", "s3fifo", "adaptive", "belady"])
@pytest.mark.parametrize("k", [30, 1000])
def test_fetching_ahead_cuts_waiting_within_its_budget(policy, k):
    waiting, extra = against_plain(site(), 0.1, k=k, ttl=60, policy=policy)
    assert waiting < 0.7
    assert extra < 0.12


@pytest.mark.parametrize("k", [100, 1000])
def test_the_planners_totals_match_a_run_without_it(k):
    timeline = site()
    plain = simulate_timed(timeline, k=k, ttl=60)
    ahead = FetchingAhead(make_policy("lru", live_setup(k)), 0.25, ttl=60)
    rows = zip(timeline.times, timeline.keys, timeline.clients, strict=True)
    waited = sum(ahead.request(t, key, 0, 0.2, None, who) for t, key, who in rows)
    totals = ahead.planner.totals
    assert totals.plain_fetches == pytest.approx(plain.fetches, rel=0.01)
    assert totals.extra_fetches == pytest.approx(ahead.fetches - plain.fetches, rel=0.05)
    assert totals.saved_seconds == pytest.approx(plain.total_latency - waited, rel=0.02)


def test_a_fetch_ahead_is_no_request_to_the_policy():
    heard = []

    class Listener(policy_class("lru")):
        def request(self, key, now):
            heard.append(key)
            super().request(key, now)

    result = simulate_timed(site(), k=100, ttl=60, fetch_ahead=0.25, policy=Listener)
    assert result.fetches_ahead > 1000
    assert heard == site().keys
    assert sum(result.latency_by_cause.values()) == pytest.approx(result.total_latency)


def test_a_stale_page_is_served_while_one_fetch_renews_it():
    timeline = timeline_of(Trace(["a"] * 5, [0.5, 3, 3.1, 3.5, 9]), delay=0.2)
    result = simulate_timed(timeline, k=1, ttl=2, stale_while_revalidate=2)
    assert (result.misses, result.hits, result.stale_hits, result.fetches) == (2, 3, 2, 3)


@pytest.mark.parametrize(
    ("log", "share", "most"),
    [("epa", 0.25, 0.66), ("epa", 0.1, 0.74), ("nasa-july", 0.25, 0.6), ("nasa-july", 0.1, 0.68)],
)
def test_real_sites(traces, log, share, most):
    timeline = timeline_of(read_trace(traces / f"sites/{log}.log.gz"), delay=0.2)
    waiting, extra = against_plain(timeline, share, k=100_000, ttl=600)
    assert waiting <= most
    assert extra == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("k", [100_000, 1920])
def test_a_long_tail_leaves_the_budget_unspent(traces, k):
    timeline = timeline_of(read_trace(traces / "formats/wikimedia.tsv"))
    waiting, extra = against_plain(timeline, 0.25, k=k, ttl=10)
    assert waiting <= 1
    assert extra < 0.08


@pytest.mark.parametrize("share", [0.05, 0.1, 0.25])
@pytest.mark.parametrize("ttl", [10, 60])
@pytest.mark.parametrize("requests", [150, 300, 600])
def test_a_short_run_keeps_to_the_budget(requests, ttl, share):
    random = Random(requests)
    keys = random.choices(range(60), [1 / (n + 1) for n in range(60)], k=requests)
    times = sorted(random.uniform(0, 5 * ttl) for _ in keys)
    timeline = timeline_of(Trace(list(map(str, keys)), times), delay=0.2)
    plain = simulate_timed(timeline, k=100, ttl=ttl)
    ahead = simulate_timed(timeline, k=100, ttl=ttl, fetch_ahead=share)
    assert ahead.total_latency < plain.total_latency
    assert ahead.fetches <= plain.fetches * (1 + share) + 3
