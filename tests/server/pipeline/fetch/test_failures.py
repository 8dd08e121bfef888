"""Fetches that fail, and clients that leave. Nobody waits in turn, or gets a clean short body."""

import asyncio

import pytest

from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, response
from tests.server.rig import until

pytestmark = pytest.mark.usefixtures("tcp_and_tls")

FRAMINGS = {
    "length": (["Content-Length: 8"], b"half"),
    "chunks": ([CHUNKED], chunk(b"half")),
    "mid-chunk": ([CHUNKED], b"8\r\nhalf"),
    "no blank line": ([CHUNKED], chunk(b"half") + b"0\r\n"),
}


async def works(proxy, origin):
    await proxy.settle()
    origin.always(b"recovered", FRESH)
    reply = await proxy.get()
    return (reply.body, reply.cache_status) == (b"recovered", "fwd=uri-miss; stored")


@pytest.mark.parametrize("how", ["reset", "close"])
@pytest.mark.parametrize("sent", [b"", b"HTTP/1.1 200 OK\r\nCache-Co", b"SSH-2.0\r\n\r\n"])
async def test_a_broken_fetch_fails_all_ten_at_once(proxy, origin, how, sent):
    burst = await proxy.burst(10)
    visit = await origin.next()
    visit.send(sent)
    getattr(visit, how)()
    assert [(reply.status, reply.cache_status) for reply in await burst] == [
        (502, "detail=error")
    ] * 10
    assert (len(origin.visits), proxy.endings) == (1, {"failed": 1})
    assert await works(proxy, origin)


async def test_a_fetch_that_raises_fails_all_ten_at_once(proxy, origin, monkeypatch):
    logged = []
    burst = await proxy.burst(10)
    with monkeypatch.context() as patch:
        patch.setattr("dhproxy.server.pipeline.fetch.admission.assess", lambda *_: 1 / 0)
        patch.setattr("dhproxy.server.pipeline.fetch.fetch.log.exception", logged.append)
        (await origin.next()).reply(b"page", FRESH)
        assert [reply.status for reply in await burst] == [502] * 10
    assert len(logged) == 1
    assert await works(proxy, origin)


@pytest.mark.parametrize("sent", [b"", b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200"])
async def test_an_origin_that_never_answers_gives_all_ten_a_504(serve, origin, sent, manual_clock):
    proxy = await serve(first_byte_timeout="700ms")
    burst = await proxy.burst(10)
    visit = await origin.next()
    visit.send(sent)
    assert [reply.status for reply in await manual_clock.run_until(burst)] == [504] * 10
    assert (len(origin.visits), proxy.endings) == (1, {"timed_out": 1})
    assert await visit.rest() == b""
    assert await works(proxy, origin)


async def test_an_origin_that_is_down_gives_502(proxy, origin):
    await origin.stop()
    replies = [*await (await proxy.burst(5)), await proxy.get(method="POST", body=b"x")]
    assert [reply.status for reply in replies] == [502] * 6


@pytest.mark.parametrize("how", ["reset", "close"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_a_body_that_is_cut_breaks_every_connection_and_is_not_stored(
    proxy, origin, framing, how
):
    fields, data = FRAMINGS[framing]
    clients = [await proxy.open() for _ in range(3)]
    visit = await origin.next()
    visit.send(response(data, FRESH, *fields))
    for client in clients:
        await client.head()
    getattr(visit, how)()
    assert [(await client.finish()).whole for client in clients] == [False] * 3
    assert proxy.outcomes == {"error": 3}
    assert await works(proxy, origin)


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("framing", FRAMINGS)
async def test_a_body_that_is_cut_at_once_is_never_a_clean_200(proxy, origin, framing, method):
    fields, data = FRAMINGS[framing]
    asked = proxy.get(method=method)
    visit = await origin.next()
    visit.send(response(data, FRESH, *fields))
    visit.close()
    (reply,) = await asyncio.gather(asked, return_exceptions=True)
    assert isinstance(reply, ConnectionError) or reply.status == 502 or not reply.whole
    assert await works(proxy, origin)


@pytest.mark.parametrize("control", ["max-age=60", "no-store"])
@pytest.mark.parametrize("version", [b"1.1", b"1.0"])
async def test_a_reset_is_not_the_end_of_a_body_that_a_close_would_end(
    proxy, origin, version, control
):
    client = await proxy.connect(b"GET / HTTP/%b\r\nHost: a\r\n\r\n" % version)
    visit = await origin.next()
    visit.begin(f"Cache-Control: {control}")
    visit.send(b"half")
    await client.head()
    await client.read(4)
    visit.reset()
    assert not (await client.finish()).whole
    assert await works(proxy, origin)


async def test_a_reset_that_comes_with_the_last_bytes_is_not_a_close_either(proxy, origin):
    asked = proxy.get()
    visit = await origin.next()
    visit.send(response(None, FRESH) + b"half")
    visit.reset()
    await asyncio.wait([asked])
    assert asked.exception() or asked.result().status == 502 or not asked.result().whole
    assert await works(proxy, origin)


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_bad_chunk_ends_the_reply_without_waiting_for_a_timeout(proxy, origin, method):
    client = await proxy.open(method=method)
    visit = await origin.next()
    visit.send(response(chunk(b"half"), FRESH, CHUNKED))
    await client.head()
    visit.send(b"zz\r\n")
    assert not (await client.finish()).whole
    assert proxy.endings == {"failed": 1}


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_body_that_falls_silent_is_broken_off(serve, origin, method, manual_clock):
    proxy = await serve(between_bytes_timeout="100ms")
    client = await proxy.open(method=method)
    (await origin.next()).send(response(chunk(b"half"), FRESH, CHUNKED))
    await client.head()
    assert not (await manual_clock.run_until(client.finish())).whole
    assert proxy.endings == {"timed_out": 1}
    assert not proxy.entries


@pytest.mark.parametrize("how", ["close", "reset"])
async def test_the_waiter_gauge_follows_leavers_and_an_abandoned_fetch_ends(
    serve, origin, how, manual_clock
):
    proxy = await serve(abandoned_timeout="200ms")
    clients = await asyncio.gather(*(proxy.open() for _ in range(100)))
    visit = await origin.next()
    await until(lambda: proxy.waiters == 100)
    for client in clients[:99]:
        getattr(client, how)()
    await until(lambda: proxy.waiters == 1)
    assert b"\ndhproxy_waiters 1.0\n" in (await proxy.admin("/metrics")).body
    getattr(clients[99], how)()
    await until(lambda: proxy.waiters == 0)
    assert await manual_clock.run_until(visit.rest()) == b""
    assert await works(proxy, origin)


async def test_a_fetch_that_all_have_left_can_be_joined_and_is_stored(proxy, origin):
    (await proxy.open()).reset()
    visit = await origin.next()
    await until(lambda: not proxy.connections)
    client = await proxy.open()
    visit.begin(FRESH, CHUNKED)
    assert (await client.head()).cache_status == "fwd=uri-miss; collapsed"
    client.reset()
    await until(lambda: not proxy.connections)
    visit.end(chunk(b"page") + LAST_CHUNK)
    await proxy.settle()
    assert (await proxy.get()).body == b"page"


async def test_a_client_that_only_closed_its_side_gets_its_answer(proxy, origin):
    client = await proxy.open()
    await client.half_close()
    await until(lambda: proxy.waiters == 0)
    (await origin.next()).reply(b"page", FRESH)
    assert (await client.reply()).body == b"page"


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_private_download_ends_when_its_client_leaves(proxy, origin, method):
    client = await proxy.open(method=method)
    visit = await origin.next()
    visit.begin("Cache-Control: private", CHUNKED)
    await client.head()
    client.reset()
    assert await asyncio.wait_for(visit.rest(), 20) == b""
    await proxy.settle()
