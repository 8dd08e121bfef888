import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.server.messages import FRESH, request
from tests.server.rig import until

MANUAL = Path(__file__).parents[3] / "docs" / "metrics.md"


async def scrape(proxy):
    families = text_string_to_metric_families((await proxy.admin("/metrics")).body.decode())
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


async def test_a_burst_is_counted_as_it_waits_and_when_it_ends(proxy, origin):
    replies = await proxy.burst(5)
    visit = await origin.next()
    during = await scrape(proxy)
    assert (during["dhproxy_waiters",], during["dhproxy_flights",]) == (5, 1)
    visit.reply(b"body", FRESH)
    await replies
    await proxy.get()
    after = await scrape(proxy)
    for outcome, count in {"miss": 1, "delayed_hit": 4, "hit": 1, "error": 0}.items():
        assert after["dhproxy_requests_total", outcome] == count
        assert after["dhproxy_request_duration_seconds_count", outcome] == count
    assert after["dhproxy_origin_fetches_total", "stored"] == after["dhproxy_cache_entries",] == 1
    assert after["dhproxy_fetch_waiters_sum",] == after["dhproxy_effective_z",] == 4
    assert after["dhproxy_waiters",] == 0


async def test_named_routes_have_series_of_their_own(serve, origin, tmp_path):
    routes = '[[route]]\nprefix = "/a/"\nname = "shop"\n[[route]]\nprefix = "/b/"\nname = "idle"\n'
    (tmp_path / "routes.toml").write_text(routes)
    proxy = await serve(config_file=tmp_path / "routes.toml")
    replies = await proxy.burst(2, "/a/1")
    (await origin.next()).reply(b"body", FRESH)
    await replies
    await proxy.get("/a/1")
    await proxy.get("/a/1", "Connection: close")
    waited = sum(proxy.stats.waited.values())
    origin.always(b"unnamed", FRESH)
    await proxy.get("/other")
    seen = await scrape(proxy)
    counts = {k[1:]: n for k, n in seen.items() if k[0] == "dhproxy_route_requests_total" and n}
    assert counts == {("miss", "shop"): 1, ("delayed_hit", "shop"): 1, ("hit", "shop"): 2}
    assert seen["dhproxy_route_wait_seconds_total", "shop"] == pytest.approx(waited)
    assert seen["dhproxy_route_sent_bytes_total", "shop"] == 16
    assert seen["dhproxy_route_fetched_bytes_total", "shop"] == 4
    assert seen["dhproxy_route_sent_bytes_total", "idle"] == 0
    assert seen["dhproxy_requests_total", "miss"] == 2


async def test_paths_add_no_series(serve, origin):
    proxy = await serve(shadow="lru")
    origin.always(b"body", FRESH)
    before = await scrape(proxy)
    await proxy.get("/\xff")
    client = await proxy.connect()
    for number in range(999):
        client.send(request(f"/%FF{number}"))
        assert (await client.reply()).status == 200
    await until(lambda: sum(proxy.outcomes.values()) == 1000)
    assert (await scrape(proxy)).keys() == before.keys()


async def test_the_manual_lists_just_the_metrics_that_exist(serve, tmp_path):
    proxy = await serve(shadow="lru", snapshot=tmp_path / "cache")
    served = re.findall(r"# TYPE (dhproxy_\w+)", (await proxy.admin("/metrics")).body.decode())
    assert sorted(re.findall(r"(?m)^\| `(dhproxy_\w+)", MANUAL.read_text())) == sorted(served)
