"""What passes the cache by: uploads, event streams, WebSockets, and requests that loop."""

import asyncio
import contextlib
import random
import socket
import threading

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request, response
from tests.server.rig import until

pytestmark = pytest.mark.usefixtures("tcp_and_tls")

BLOCK = random.Random(1).randbytes(2**20)
EVENTS = "Content-Type: text/event-stream"
UPGRADE = ("Connection: Upgrade", "Upgrade: websocket")


async def test_an_upload_reaches_the_origin_as_it_arrives(proxy, origin):
    proxy.stream_uploads()
    client = await proxy.open("/", CHUNKED, method="POST")
    visit = await origin.next()
    for piece in (b"one", b"two"):
        client.send(chunk(piece))
        assert await anext(visit.upload) == piece
    client.send(LAST_CHUNK + request("/next"))
    assert await visit.body() == b""
    visit.reply(b"done")
    (await origin.next()).reply(b"next")
    assert [(await client.reply()).body for _ in range(2)] == [b"done", b"next"]
    assert origin.visits[1].connection == 1


async def test_an_origin_that_does_not_read_stops_the_client(proxy, origin):
    proxy.stream_uploads()
    client = await proxy.open("/", CHUNKED, method="PUT")
    visit = await origin.next()
    count = await client.flood(chunk(BLOCK))
    client.send(LAST_CHUNK)
    assert await visit.body() == BLOCK * count
    visit.reply(b"done")
    assert (await client.reply()).body == b"done"


async def test_an_origin_that_never_reads_gives_504(serve, origin, manual_clock):
    proxy = await serve(between_bytes_timeout="100ms")
    proxy.stream_uploads()
    client = await proxy.open("/", CHUNKED, method="PUT")
    client.send(chunk(BLOCK * 32))
    assert (await manual_clock.run_until(client.reply())).status == 504


async def test_an_upload_may_outlast_the_origins_time_limits(serve, origin, manual_clock):
    proxy = await serve(first_byte_timeout="500ms", between_bytes_timeout="500ms")
    proxy.stream_uploads()
    client = await proxy.open("/", CHUNKED, method="POST")
    visit = await origin.next()
    uploaded = b""
    for step in range(28):
        if step == 14:
            visit.begin("Content-Length: 4")
        client.send(chunk(b"."))
        uploaded += await anext(visit.upload)
        await manual_clock.elapse(0.05)
    client.send(LAST_CHUNK)
    assert uploaded + await visit.body() == b"." * 28
    visit.end(b"done")
    assert (await client.reply()).body == b"done"


@pytest.mark.parametrize("how", ["close", "reset", "stall"])
@pytest.mark.parametrize(
    ("framing", "half"), [(CHUNKED, chunk(b"half")), ("Content-Length: 8", b"half")]
)
async def test_an_upload_that_is_cut_never_looks_whole(
    serve, origin, framing, half, how, manual_clock
):
    proxy = await serve(client_timeout="300ms" if how == "stall" else None)
    proxy.stream_uploads()
    client = await proxy.open("/", framing, method="POST", body=half)
    visit = await origin.next()
    if how == "stall":
        assert (await manual_clock.run_until(client.reply())).status == 408
    else:
        getattr(client, how)()
    with pytest.raises((EOFError, ConnectionError)):
        await visit.body()


async def test_an_early_answer_ends_the_upload_and_both_connections(proxy, origin):
    client = await proxy.open("/", "Content-Length: 1000", method="POST", body=b"start")
    visit = await origin.next()
    visit.send(response(b"too large", status=413))
    reply = await client.reply()
    assert (reply.status, reply.body, reply.get("Connection")) == (413, b"too large", "close")
    assert await visit.rest() in (b"start", b"")


async def test_an_early_answer_is_not_lost_to_the_reset_that_follows_it(serve):
    """A thread of its own, so that the reset can come between two of the proxy's writes."""

    def refuse():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    connection.recv(200_000, socket.MSG_WAITALL)
                    connection.sendall(response(b"too large", status=413))

    with socket.create_server(("127.0.0.1", 0)) as server:
        proxy = await serve(origin=f"http://127.0.0.1:{server.getsockname()[1]}")
        threading.Thread(target=refuse, daemon=True).start()
        replies = [await proxy.get(method="POST", body=BLOCK * 4) for _ in range(30)]
        server.shutdown(socket.SHUT_RDWR)
    assert {(reply.status, reply.body) for reply in replies} == {(413, b"too large")}


async def test_expect_is_answered_once_and_not_passed_on(proxy, origin):
    client = await proxy.open("/", "Expect: 100-continue", "Content-Length: 4", method="PUT")
    assert (await client.reply()).status == 100
    client.send(b"body")
    visit = await origin.next()
    assert (visit.head.get("Expect"), await visit.body()) == (None, b"body")
    visit.end(response(None, status=100) + response(b"", status=201))
    assert (await client.reply()).status == 201


async def test_no_body_is_invited_while_the_origin_is_down(proxy, origin):
    await origin.stop()
    reply = await proxy.get("/", "Expect: 100-continue", "Content-Length: 4", method="PUT")
    assert (reply.status, reply.get("Connection")) == (502, "close")


async def test_a_get_with_a_body_neither_uses_nor_fills_the_cache(proxy, origin):
    origin.always(b"page", FRESH)
    statuses = [(await proxy.get(body=body)).cache_status for body in (b"x", None, b"x")]
    assert statuses == [passed := "fwd=bypass; detail=request-body", "fwd=uri-miss; stored", passed]


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_events_arrive_one_by_one_and_may_idle_without_using_up_a_fetch(
    serve, origin, method, manual_clock
):
    proxy = await serve(between_bytes_timeout="50ms", max_fetches=1)
    streams = []
    for _ in range(2):
        client = await proxy.open(method=method)
        visit = await origin.next()
        visit.begin(EVENTS, FRESH, CHUNKED)
        await client.head()
        streams.append((client, visit))
    await manual_clock.elapse(0.3)
    for client, visit in streams:
        visit.send(chunk(b"data: 1\n\n"))
        assert await client.read(9) == b"data: 1\n\n"
        visit.end(LAST_CHUNK)
        assert (await client.finish()).whole
    assert not proxy.entries


async def test_subscribers_do_not_wait_for_each_others_first_event(proxy, origin):
    burst = await proxy.burst(3, "/", "Accept: text/event-stream")
    for visit in await origin.take(3):
        visit.reply(b"data: 1\n\n", EVENTS)
    assert [reply.body for reply in await burst] == [b"data: 1\n\n"] * 3


async def test_a_silent_stream_has_a_time_limit(serve, origin, manual_clock):
    proxy = await serve(stream_timeout="100ms")
    client = await proxy.open()
    (await origin.next()).begin(EVENTS, CHUNKED)
    await client.head()
    assert not (await manual_clock.run_until(client.finish())).whole


@pytest.mark.parametrize("closer", ["client", "server"])
async def test_a_real_websocket_passes_through(serve, closer):
    async def echo(request):
        socket = web.WebSocketResponse(protocols=["chat"])
        await socket.prepare(request)
        await socket.send_str("hello")
        async for message in socket:
            await (
                socket.close(code=4000)
                if message.data == "bye"
                else socket.send_bytes(message.data)
            )
        codes.put_nowait(socket.close_code)
        return socket

    codes, app = asyncio.Queue(), web.Application()
    app.router.add_get("/", echo)
    async with TestServer(app) as server, aiohttp.ClientSession() as session:
        proxy = await serve(origin=f"http://127.0.0.1:{server.port}")
        async with session.ws_connect(
            proxy.url, protocols=["chat"], compress=15, ssl=proxy.tls or True
        ) as ws:
            assert (ws.protocol, await ws.receive_str()) == ("chat", "hello")
            for data in (b"", b"short", BLOCK * 2):
                await ws.send_bytes(data)
                assert await ws.receive_bytes() == data
            if closer == "server":
                await ws.send_str("bye")
                assert (await ws.receive()).data == 4000
            else:
                await ws.close(code=4001)
                assert await codes.get() == 4001
        await proxy.settle()


@pytest.fixture
async def tunnel(proxy, origin):
    client = await proxy.open("/", *UPGRADE)
    visit = await origin.next()
    visit.send(response(None, *UPGRADE, status=101) + b"with the head")
    assert (await client.head()).status == 101
    assert await client.reader.readexactly(13) == b"with the head"
    return client, visit


@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
async def test_a_tunnel_has_back_pressure_and_loses_nothing_at_a_close(tunnel, way):
    sender, receiver = tunnel[::way]
    count = await sender.flood(BLOCK)
    sender.close()
    data = await receiver.rest()
    assert (len(data), data == BLOCK * count) == (len(BLOCK) * count, True)


@pytest.mark.parametrize("way", [1, -1], ids=["client", "origin"])
async def test_a_reset_at_one_end_of_a_tunnel_closes_the_other(proxy, tunnel, way):
    one, other = tunnel[::way]
    one.reset()
    assert await other.rest() == b""
    await until(lambda: not proxy.exchanges)


async def test_bytes_sent_ahead_of_a_refused_upgrade_never_reach_the_origin(proxy, origin):
    client = await proxy.connect(request("/", *UPGRADE) + request("/smuggled"))
    origin.always(b"no", FRESH)
    assert (await client.reply()).body == b"no"
    assert await client.rest() == b""
    assert (await proxy.get()).cache_status == "fwd=uri-miss; stored"
    assert [visit.target for visit in origin.visits] == ["/", "/"]


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_request_that_comes_back_gets_508(proxy, origin, method):
    async def send_back(visit):
        client = await proxy.connect(visit.head.raw)
        reply = await client.reply()
        visit.reply(reply.body, status=reply.status)

    origin.handler = send_back
    assert (await proxy.get(method=method)).status == 508
    assert len(origin.visits) == 1


async def test_two_proxies_in_a_row_are_no_loop(serve, origin):
    origin.always(b"page", FRESH)
    front = await serve(origin=(await serve(tls_cert=None)).url)
    reply = await front.get()
    assert (reply.body, len(reply.all("Cache-Status"))) == (b"page", 2)
