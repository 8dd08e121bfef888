"""Streams of one connection, through the h2 library."""

import asyncio

import pytest
from h2.errors import ErrorCodes
from h2.events import StreamReset
from h2.settings import SettingCodes

from dhproxy.server.downstream.http2 import session
from tests.server.messages import CHUNKED, FRESH, chunk, request, response
from tests.server.rig import until

LARGE = bytes(range(256)) * 8192
START = [(":method", "GET"), (":scheme", "http"), (":path", "/")]


def by_target(visit):
    visit.reply(LARGE if "large" in visit.target else b"small", FRESH)


async def test_the_origin_and_the_log_get_an_ordinary_request(
    tcp_and_tls, serve, origin, dial, tmp_path
):
    proxy = await serve(preserve_host=True, access_log=tmp_path / "log")
    origin.always(b"page", FRESH, "Keep-Alive: timeout=5", "Connection: X-Hop", "X-Hop: 1")
    connection = await dial(proxy)
    for status in ("fwd=uri-miss; stored", "hit; ttl=60"):
        client = connection.ask(request("/a?b", "Cookie: a=1", "Accept: x", "Cookie: b=2"))
        reply = await client.reply()
        assert (reply.body, reply.cache_status) == (b"page", status)
        assert not {"connection", "keep-alive", "x-hop"} & {*dict(reply.fields)}
    (visit,) = origin.visits
    assert (visit.target, visit.head.all("Cookie")) == ("/a?b", ["a=1; b=2"])
    assert (visit.head.all("Host"), visit.head.get("Via")[:12]) == (["site.test"], "2.0 dhproxy-")
    assert visit.head.get("X-Forwarded-Proto") == ("https" if proxy.tls else "http")
    proxy.close_files()
    assert (tmp_path / "log").read_text().count('"GET /a?b HTTP/2.0" 200 4') == 2


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ([*START, ("host", "a.test")], 200),
        ([*START, (":authority", "a.test"), ("host", "A.test")], 200),
        ([*START, (":authority", "a.test"), ("host", "b.test")], 400),
        ([*START, (":authority", "a.test:x")], 400),
        ([*START[:2], (":path", "/a#b"), (":authority", "a")], 400),
        ([*START[:2], (":path", "/" + "a" * 40_000), (":authority", "a")], 414),
        ([*START, (":authority", "a"), ("x", "a" * 40_000), ("y", "a" * 40_000)], 431),
        ([*START, (":authority", "a"), *[("x", "a")] * 300], 431),
        ([*START, (":authority", "a"), *[("cookie", "a=1")] * 300], 200),
        ([(":method", "CONNECT"), (":authority", "a.test:443")], 501),
        ([(":method", "connect"), *START[1:], (":authority", "a")], 501),
    ],
)
async def test_a_head_is_held_to_the_limits_and_spares_its_connection(
    proxy, origin, dial, fields, status
):
    origin.always()
    client = (await dial(proxy)).client()
    client.send_fields(fields)
    assert (await client.reply()).status == status
    client.send(request())
    assert (await client.reply()).status == 200


async def test_a_get_that_ends_with_an_empty_frame_uses_the_cache(proxy, origin, dial):
    origin.always(b"page", FRESH)
    await proxy.get()
    client = (await dial(proxy)).client()
    client.send(request("/", CHUNKED))
    client.upload(b"")
    assert (await client.reply()).cache_status == "hit; ttl=60"


async def test_a_body_in_a_file_reaches_many_streams(serve, origin, dial, tmp_path):
    proxy = await serve(cache_dir=tmp_path / "cache", max_object_bytes="64KiB")
    origin.always(LARGE * 5, FRESH, 'ETag: "1"')
    connection = await dial(proxy)
    for _ in ("fetched", "stored"):
        replies = await asyncio.gather(*(connection.ask(request()).reply() for _ in range(2)))
        assert [reply.body == LARGE * 5 for reply in replies] == [True, True]
    assert len(origin.visits) == 1


async def test_a_stream_that_is_not_read_holds_up_no_other_and_is_reset_alone(
    manual_clock, proxy, origin, dial
):
    origin.handler = by_target
    connection = await dial(proxy)
    stalled = connection.ask(request("/large"))
    assert (await connection.ask(request("/large")).reply()).body == LARGE
    await manual_clock.run_until(lambda: proxy.drops, within=32)
    assert (await connection.ask(request()).reply()).body == b"small"
    assert not (await stalled.reply()).whole
    assert (stalled.reset_code, proxy.drops) == (ErrorCodes.CANCEL, {"stalled": 1})


async def test_a_stream_that_takes_a_little_at_a_time_is_never_dropped(
    manual_clock, serve, origin, dial
):
    proxy = await serve(client_timeout="2s")
    origin.always(LARGE[:100], FRESH)
    connection = await dial(proxy)
    connection.engine.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 10})
    client = connection.ask(request())
    await client.head()
    for count in range(10, 100, 10):
        await client.read(count)
        await until(client.events.qsize)
        await manual_clock.elapse(1.2)
    assert ((await client.finish()).body, proxy.drops) == (LARGE[:100], {})


async def test_a_reply_that_breaks_off_resets_only_its_stream(proxy, origin, dial):
    connection = await dial(proxy)
    broken, first = connection.ask(request("/a")), await origin.next()
    sound, second = connection.ask(request("/b")), await origin.next()
    first.send(response(chunk(b"half"), FRESH, CHUNKED))
    await broken.head()
    await broken.read(4)
    first.reset()
    assert not (await broken.finish()).whole
    second.reply(b"whole")
    assert (await sound.reply()).body == b"whole"
    assert (broken.reset_code, proxy.drops) == (ErrorCodes.INTERNAL_ERROR, {"broken_reply": 1})


@pytest.mark.parametrize("framing", [f"Content-Length: {len(LARGE)}", CHUNKED])
async def test_an_upload_arrives_whole(tcp_and_tls, proxy, origin, dial, framing):
    client = (await dial(proxy)).client()
    client.send(request("/", framing, "Expect: 100-continue", method="PUT"))
    assert (await client.head()).status == 100
    client.upload(LARGE)
    visit = await origin.next()
    assert await visit.body() == LARGE
    visit.reply(b"done")
    assert (await client.reply()).body == b"done"


async def test_an_upload_that_waits_takes_one_window_and_holds_up_no_other(serve, origin, dial):
    proxy = await serve(max_fetches=1)
    await proxy.open("/in-the-way")
    blocker = await origin.next()
    connection = await dial(proxy)
    waiting = connection.ask(request(method="PUT", body=LARGE))
    await until(lambda: len(LARGE) - len(waiting.unsent) == session.STREAM_WINDOW)
    assert connection.engine.outbound_flow_control_window > session.STREAM_WINDOW
    origin.always(b"done")
    blocker.reply()
    assert (await waiting.reply()).body == b"done"


async def test_uploads_that_are_answered_early_are_stopped_and_give_their_window_back(
    serve, manual_clock, origin, dial
):
    proxy = await serve()
    proxy.stream_uploads()
    origin.handler = lambda visit: visit.reply(b"no", "Connection: close", status=413)
    connection = await dial(proxy)
    refused = []
    for _ in range(20):
        refused.append(connection.ask(request("/", CHUNKED, method="PUT") + LARGE))
        assert (await refused[-1].reply()).whole
        await until(lambda: not refused[-1].unsent)  # So there was no reset with the reply.
    await manual_clock.elapse(2)
    for client in refused:
        while not isinstance(event := await client.events.get(), StreamReset):
            pass
        assert event.error_code == ErrorCodes.NO_ERROR
    origin.always(b"yes")
    assert (await connection.ask(request(method="PUT", body=LARGE)).reply()).body == b"yes"


async def test_a_cancelled_upload_never_looks_whole_to_the_origin(proxy, origin, dial):
    connection = await dial(proxy)
    connection.client()
    client = connection.ask(request("/", CHUNKED, method="PUT") + b"part")
    visit = await origin.next()
    assert await anext(visit.upload) == b"part"
    client.close()
    with pytest.raises((EOFError, ConnectionError)):
        await visit.body()


async def test_a_drain_says_goaway_finishes_replies_and_ends_event_streams(
    tcp_and_tls, proxy, origin, dial
):
    connection = await dial(proxy)
    page, visit = connection.ask(request("/a")), await origin.next()
    events = connection.ask(request("/b"))
    (await origin.next()).begin("Content-Type: text/event-stream", CHUNKED)
    await events.head()
    draining = asyncio.create_task(proxy.drain())
    await until(lambda: len(connection.goaways) == 2)
    assert connection.goaways == [(2**31 - 1, 0), (events.stream_id, 0)]
    assert (await events.finish()).whole
    visit.reply(LARGE)
    assert (await page.reply()).body == LARGE
    await draining
    assert proxy.drops == {}


async def test_an_idle_connection_gets_goaway_though_it_pings(manual_clock, serve, dial):
    proxy = await serve(idle_timeout="2s")
    connection = await dial(proxy)

    def ping():
        connection.engine.ping(bytes(8))
        connection.flush()
        return connection.listening.done()

    await manual_clock.run_until(ping)
    assert (connection.goaways, proxy.drops) == ([(0, 0)], {})


async def test_a_connection_past_the_cap_gets_503_and_goaway(tcp_and_tls, serve, dial):
    proxy = await serve(max_connections=1)
    await proxy.open()
    connection = await dial(proxy)
    assert (await connection.ask(request()).reply()).status == 503
    await connection.listening
    assert connection.goaways == [(1, 0)]


async def test_stalled_streams_cannot_keep_unstored_bodies_past_the_budget(
    manual_clock, serve, origin, dial
):
    proxy = await serve(max_bytes="1MiB")
    origin.always(LARGE[:60_000], "Cache-Control: no-store")
    for _ in range(2):
        connection = await dial(proxy)
        connection.engine.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 0})
        for client in [connection.ask(request(method="POST")) for _ in range(100)]:
            await client.head()
    await until(lambda: proxy.outcomes == {"pass": 200})
    await manual_clock.elapse(1)
    assert proxy.drops == {"memory": 200 - proxy.settings.flight_bytes // 60_000}


async def test_without_http2_the_preface_is_refused_and_alpn_gives_http1(
    tcp_and_tls, serve, origin, dial
):
    proxy = await serve(http2=False)
    origin.always()
    if proxy.tls:
        tls = (await dial(proxy)).writer.get_extra_info("ssl_object")
        assert tls.selected_alpn_protocol() is None
    assert (await (await proxy.connect(session.PREFACE)).reply()).status >= 400
    assert (await proxy.get()).status == 200
