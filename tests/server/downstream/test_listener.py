"""Time limits, caps and back-pressure on the public port."""

import asyncio

import pytest

from dhproxy.server.downstream import clients
from dhproxy.server.downstream.http1 import connection
from tests.server.client import Client
from tests.server.http2_client import Http2Pool
from tests.server.messages import CHUNKED, FRESH, chunk, request, response
from tests.server.rig import until

pytestmark = pytest.mark.usefixtures("tcp_and_tls")

LARGE = bytes(range(256)) * 2**16


async def test_an_idle_connection_is_closed_without_a_word(origin, serve, manual_clock):
    proxy = await serve(idle_timeout="100ms")
    origin.always(b"x")
    client = await proxy.connect(request())
    await client.reply()
    assert await manual_clock.run_until(client.rest()) == b""


async def test_a_head_that_trickles_in_gets_408(serve, manual_clock):
    proxy = await serve(client_timeout="100ms")
    client = await proxy.connect(b"GET / HTTP/1.1\r\nA: ")
    reply = asyncio.create_task(client.reply())
    await manual_clock.run_until(lambda: client.send(b"a") or reply.done())
    assert reply.result().status == 408


async def test_an_upload_that_stalls_gets_408(serve, manual_clock):
    proxy = await serve(client_timeout="100ms")
    proxy.stream_uploads()
    client = await proxy.connect(request("/", CHUNKED, method="POST") + chunk(b"a"))
    assert (await manual_clock.run_until(client.reply())).status == 408


async def test_waiting_for_the_origin_is_not_idling(origin, serve, manual_clock):
    proxy = await serve(idle_timeout="1s", client_timeout="1s")
    waiting, idle = await proxy.open(), await proxy.connect()
    await manual_clock.run_until(idle.rest())
    (await origin.next()).reply(b"late")
    assert (await waiting.reply()).body == b"late"


async def test_a_client_that_stops_reading_a_hit_is_dropped(origin, serve, manual_clock):
    proxy = await serve(client_timeout="1s")
    origin.always(LARGE, FRESH)
    await proxy.get()
    client = await proxy.open()
    await manual_clock.run_until(lambda: not proxy.connections, within=20)
    assert not (await client.reply()).whole
    assert proxy.drops == {"stalled": 1}


async def test_a_client_that_does_not_read_is_not_answered_further(origin, proxy):
    origin.always(LARGE, FRESH)
    await proxy.get()
    client = await proxy.connect(request() * 8)
    await until(lambda: proxy.stats.arrivals > 1)
    await proxy.get()
    assert proxy.stats.arrivals <= 4
    assert all([(await client.reply()).body == LARGE for _ in range(8)])


@pytest.mark.parametrize(("seconds", "dropped"), [(1, 0), (12, 1)])
async def test_only_stalled_clients_are_dropped_for_evicted_bodies_past_the_budget(
    origin, serve, manual_clock, seconds, dropped
):
    proxy = await serve(k=1, max_bytes="20MiB", client_timeout="1h")
    origin.always(LARGE, FRESH)
    slow = []
    for page in "abc":
        await proxy.get(f"/{page}")
        slow.append(await proxy.open(f"/{page}"))
    await proxy.let_clients_stall(seconds)
    assert (await proxy.get("/d")).cache_status.endswith("stored" if dropped else "no-room")
    assert [(await client.reply()).whole for client in slow].count(False) == dropped
    assert proxy.drops.get("memory", 0) == dropped


async def test_a_connection_past_the_cap_gets_503(origin, serve):
    proxy = await serve(max_connections=1)
    origin.always()
    first = await proxy.open()
    assert ((await proxy.get()).status, (await first.reply()).status) == (503, 200)
    assert proxy.stats.refusals["max_connections"] == 1


@pytest.mark.parametrize("begun", [False, True])
async def test_half_closed_waiters_give_way_to_new_clients(origin, serve, manual_clock, begun):
    proxy = await serve(max_connections=3)
    stored = proxy.get("/stored")
    (await origin.next()).reply(b"page", FRESH)
    await stored
    await until(lambda: not proxy.connections)
    waiters = [await proxy.open("/hung") for _ in range(3)]
    visit = await origin.next()
    if begun:
        visit.send(response(b"half", FRESH, "Content-Length: 8"))
        await asyncio.gather(*(waiter.head() for waiter in waiters))
    for count, waiter in enumerate(waiters[1:], 1):
        await waiter.half_close()
        await until(lambda n=count: sum(c.writer.half_closed for c in proxy.connections) == n)
    await manual_clock.elapse(2 * connection.HALF_CLOSED_SECONDS * begun)
    for dropped in (1, 2):
        assert (await (await proxy.open("/stored")).reply()).status == 200
        assert (len(proxy.connections), proxy.drops) == (3, {"half_closed": dropped})
    assert (await proxy.get("/stored")).status == 503
    visit.end(b"full") if begun else visit.reply(b"halffull")
    assert (await (waiters[0].finish() if begun else waiters[0].reply())).body == b"halffull"


@pytest.mark.parametrize("by_http2", [False, True])
async def test_a_connection_that_has_long_been_idle_gives_way_too(
    origin, serve, manual_clock, by_http2
):
    proxy = await serve(max_connections=2)
    origin.always(b"page", FRESH)
    proxy.http2 = Http2Pool(proxy.port, proxy.tls) if by_http2 else None
    woken = await proxy.open()
    proxy.http2 = Http2Pool(proxy.port, proxy.tls) if by_http2 else None
    for client in woken, await proxy.open():
        await client.reply()
    await manual_clock.elapse(clients.IDLE_SECONDS + 1)
    woken.send(request())
    await woken.reply()
    proxy.http2 = None
    assert (await (await proxy.connect(request())).reply()).status == 200
    assert (await proxy.get()).status == 503
    woken.send(request())
    assert ((await woken.reply()).body, proxy.drops) == (b"page", {})


async def test_refused_connections_take_no_place_and_are_bounded(
    origin, serve, monkeypatch, manual_clock
):
    monkeypatch.setattr(clients, "MOST_REFUSED", 2)
    proxy = await serve(max_connections=1)
    origin.always()
    first = await proxy.open()
    silent = [await Client.connect(proxy.port) for _ in range(5)]
    await until(lambda: proxy.drops == {"max_connections": 3})
    assert len(proxy.connections) == 1
    first.reset()
    await until(lambda: not proxy.connections)
    assert (await proxy.get()).status == 200
    for client in silent:
        client.reset()


async def test_a_pipeline_is_parsed_no_further_than_one_request_ahead(origin, proxy):
    await proxy.connect(request() * 2000)
    await origin.next()
    (held,) = proxy.connections
    assert len(held._queue) == 1


async def test_a_half_closed_client_outwaits_an_origin_that_pauses(origin, proxy, manual_clock):
    client = await proxy.open()
    await client.half_close()
    visit = await origin.next()
    visit.send(response(b"half", "Content-Length: 8"))
    await client.head()
    await manual_clock.elapse(3 * connection.HALF_CLOSED_SECONDS)
    visit.end(b"full")
    assert ((await client.finish()).body, proxy.drops) == (b"halffull", {})


async def test_a_reply_that_the_origin_breaks_off_is_counted_but_not_a_leaver(origin, proxy):
    (await proxy.open("/left")).reset()
    await origin.next()
    client = await proxy.open()
    visit = await origin.next()
    visit.begin(CHUNKED)
    await client.head()
    visit.reset()
    assert not (await client.finish()).whole
    assert proxy.drops == {"broken_reply": 1}
