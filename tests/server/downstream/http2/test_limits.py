"""Limits that an ordinary client must not reach, and what must not cross between the protocols."""

import asyncio
import tracemalloc

import pytest

from dhproxy.server.downstream.http2 import session
from tests.server.messages import CHUNKED, FRESH, chunk, request, response
from tests.server.rig import until

BROWSER = [f"X-Field-{number}: {'a' * 40}" for number in range(16)]


async def test_every_stream_can_wait_with_a_browsers_fields_and_8_kib_of_cookies(
    proxy, origin, dial
):
    connection = await dial(proxy)
    cookies = [f"Cookie: name{number}={'a' * 1024}" for number in range(8)]
    asked = request("/", *BROWSER, *cookies)
    clients = [connection.ask(asked) for _ in range(session.MAX_STREAMS)]
    await until(lambda: proxy.stats.arrivals + sum(proxy.drops.values()) == len(clients))
    assert proxy.drops == {}
    visit = await origin.next()
    origin.always(b"page")
    visit.reply(b"page", "Cache-Control: public, max-age=60")
    assert {(await client.reply()).body for client in clients} == {b"page"}


async def test_an_upload_goes_on_beside_eight_that_wait(serve, origin, dial):
    proxy = await serve(max_fetches=1)
    proxy.stream_uploads()
    connection, body = await dial(proxy), bytes(3 * 2**20)
    moving = connection.ask(request("/", CHUNKED, method="PUT", body=b"a"))
    visit = await origin.next()
    waiting = [
        connection.ask(request("/", method="PUT", body=bytes(2 * session.STREAM_WINDOW)))
        for _ in range(8)
    ]
    await until(lambda: proxy.queued_fetches == len(waiting))
    moving.upload(body)
    assert await asyncio.wait_for(visit.body(), 10) == b"a" + body
    origin.always(b"done")
    visit.reply(b"done")
    assert {(await client.reply()).body for client in [moving, *waiting]} == {b"done"}


async def test_a_scroller_cancels_hundreds_of_images_and_keeps_its_connection(proxy, origin, dial):
    connection = await dial(proxy)
    kept = connection.ask(request("/image"))
    visit = await origin.next()
    for _ in range(8):
        arrivals = proxy.stats.arrivals + 100
        clients = [connection.ask(request("/image")) for _ in range(100)]
        await until(lambda wanted=arrivals: proxy.stats.arrivals == wanted)
        for client in clients:
            client.close()
    visit.reply(b"image", FRESH)
    assert ((await kept.reply()).body, connection.goaways) == (b"image", [])


@pytest.mark.parametrize(
    "field",
    ["Connection: close", "Keep-Alive: 5", "Proxy-Connection: close", "Upgrade: h2c", "TE: gzip"],
)
async def test_no_field_of_the_origins_connection_reaches_a_stream(proxy, origin, dial, field):
    """RFC 9113, 8.2.2: a client would take the whole response to be malformed."""
    client = (await dial(proxy)).ask(request("/", method="POST", body=b"a"))
    visit = await origin.next()
    await visit.body()
    visit.send(response(None, "Link: </a>", "Content-Length: 0", field, status=103))
    trailers = f"0\r\n{field}\r\nX-Sum: 1\r\n\r\n".encode()
    visit.end(response(chunk(b"page") + trailers, CHUNKED, field))
    hint, reply = await client.reply(), await client.reply()
    assert (hint.get("Link"), hint.get("Content-Length")) == ("</a>", None)
    assert (reply.body, reply.whole, reply.trailers) == (b"page", True, [("x-sum", "1")])


async def test_streams_that_stall_on_a_file_hold_little_of_it(serve, origin, dial, tmp_path):
    proxy = await serve(cache_dir=tmp_path / "cache", max_object_bytes="64KiB")
    body = bytes(range(256)) * 4096
    origin.always(body, FRESH, 'ETag: "1"')
    connection = await dial(proxy)
    for _ in ("fetched", "checked"):
        await connection.ask(request()).reply()
    tracemalloc.start()
    try:
        clients = [connection.ask(request()) for _ in range(session.MAX_STREAMS)]
        for client in clients:
            await client.head()
        held = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/dhproxy/*")])
    finally:
        tracemalloc.stop()
    assert sum(trace.size for trace in held.traces) < 16 * 2**20
    assert [(await client.finish()).body == body for client in clients[::50]] == [True] * 3
