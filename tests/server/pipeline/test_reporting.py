"""What the proxy says of a reply, in Cache-Status and in the metrics."""

import pytest

from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import referring_keys
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk


async def metric(proxy, name):
    lines = (await proxy.admin("/metrics")).body.decode().splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(f"dhproxy_{name} "))


@pytest.mark.parametrize(
    ("field", "status"), [("Range: bytes=0-0", 206), ("If-None-Match: *", 304)]
)
async def test_a_reply_made_from_the_origins_200_says_so(proxy, origin, field, status):
    clients = [await proxy.open("/", field) for _ in range(2)]
    (await origin.next()).reply(b"page", FRESH)
    replies = [await client.reply() for client in clients]
    assert [(reply.status, reply.cache_status) for reply in replies] == [
        (status, "fwd=uri-miss; fwd-status=200; stored"),
        (status, "fwd=uri-miss; fwd-status=200; collapsed"),
    ]


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_an_event_stream_is_no_waiter_and_its_length_is_no_latency(proxy, origin, method):
    client = await proxy.open(method=method)
    visit = await origin.next()
    visit.begin("Content-Type: text/event-stream", CHUNKED)
    await client.head()
    assert [await metric(proxy, name) for name in ("waiters", "streams")] == [0, 1]
    visit.end(chunk(b"data: 1\n\n") + LAST_CHUNK)
    await client.finish()
    assert [await metric(proxy, name) for name in ("streams", "streams_begun_total")] == [0, 1]
    assert proxy.outcomes == {"pass": 1}
    latency = await metric(proxy, 'request_duration_seconds_sum{outcome="pass"}')
    assert latency == await metric(proxy, 'wait_seconds_total{outcome="pass"}')


@pytest.mark.parametrize(("method", "status"), [("OPTIONS", 200), ("TRACE", 405)])
async def test_max_forwards_counts_down_and_stops_here_at_zero(proxy, origin, method, status):
    origin.always(b"origin")
    reply = await proxy.get("/", "Max-Forwards: 0", method=method)
    assert (reply.status, origin.visits) == (status, [])
    await proxy.get("/", "Max-Forwards: 3", method=method)
    await proxy.get("/", "Max-Forwards: 0")
    assert [visit.head.get("Max-Forwards") for visit in origin.visits] == ["2", "0"]


async def test_a_hit_is_recorded_with_the_time_that_its_page_took(serve, origin, tmp_path):
    proxy = await serve(record=tmp_path / "recording")
    origin.always(b"page", FRESH)
    await proxy.get()
    await proxy.get()
    proxy.close_files()
    assert proxy.outcomes == {"miss": 1, "hit": 1}
    of_miss, of_hit = read_trace(tmp_path / "recording").delays
    assert of_hit == of_miss > 0


async def test_a_recording_says_which_page_each_asset_followed(serve, origin, tmp_path):
    proxy = await serve(record=tmp_path / "recording")
    origin.always(b"page", FRESH)
    await proxy.get("/page")
    for control in ("max-age=60", "max-age=60", "no-cache"):
        await proxy.get("/a.css", "Referer: https://a.test/page", f"Cache-Control: {control}")
    proxy.close_files()
    assert referring_keys(read_trace(tmp_path / "recording")) == [None] + ["/page"] * 3


async def test_a_recording_tells_sites_apart_and_marks_what_is_private(serve, origin, tmp_path):
    proxy = await serve(preserve_host=True, record=tmp_path / "recording")
    for host, control in (("a.test", FRESH), ("b.test", "Cache-Control: private")):
        origin.always(b"page", control)
        await proxy.get("/p?q", f"Host: {host}")
    proxy.close_files()
    trace = read_trace(tmp_path / "recording")
    assert trace.keys == ["http://a.test/p?q", "http://b.test/p?q"]
    assert trace.cache_statuses == [None, "uncacheable"]
