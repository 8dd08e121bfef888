"""Connections to the origin: reuse, the one retry, TLS, and the caps in front of them."""

import asyncio
import random
import socket
import ssl

import pytest
import trustme

from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, response
from tests.server.origin import Origin, abrupt_tls_origin
from tests.server.rig import until


@pytest.fixture
async def kept_alive(proxy, origin):
    reply = proxy.get("/first")
    (await origin.next()).reply(b"first")
    await reply


@pytest.mark.parametrize("how", ["close", "reset"])
@pytest.mark.parametrize("fields", [[], ["Cache-Control: no-store"]], ids=["cached", "passed"])
async def test_a_get_on_a_connection_that_closes_is_retried_once(
    proxy, origin, kept_alive, how, fields
):
    reply = proxy.get("/", *fields)
    getattr(await origin.next(), how)()
    (await origin.next()).reply(b"page")
    assert (await reply).body == b"page"
    assert [visit.connection for visit in origin.visits] == [1, 1, 2]


async def test_a_get_is_not_retried_twice_however_many_connections_are_kept(proxy, origin):
    replies = asyncio.gather(*(proxy.get(f"/{number}") for number in range(4)))
    for visit in await origin.take(4):
        visit.reply()
    await replies
    origin.handler = lambda visit: visit.close()
    assert (await proxy.get()).status == 502
    assert len(origin.visits) == 4 + 2


@pytest.mark.parametrize(
    ("method", "body"), [("POST", None), ("POST", b"x"), ("PUT", b"x"), ("GET", b"x")]
)
async def test_a_write_or_a_streamed_body_is_never_retried(proxy, origin, kept_alive, method, body):
    origin.handler = lambda visit: visit.close()
    assert (await proxy.get(method=method, body=body)).status == 502
    assert [visit.connection for visit in origin.visits] == [1, 1]


async def test_a_get_whose_answer_has_begun_is_not_retried(proxy, origin, kept_alive):
    client = await proxy.open()
    visit = await origin.next()
    visit.begin(FRESH, "Content-Length: 4")
    await client.head()
    visit.close()
    assert not (await client.finish()).whole
    assert len(origin.visits) == 2


@pytest.mark.parametrize("words", [None, response(b"", status=408), b"junk"])
async def test_a_connection_that_closed_or_spoke_while_idle_is_not_used(
    proxy, origin, kept_alive, words
):
    first = origin.visits[0]
    first.send(words) if words else first.close()
    await proxy.admin("/healthz")
    origin.always(b"done")
    assert (await proxy.get(method="POST", body=b"x")).body == b"done"
    assert origin.visits[1].connection == 2


async def test_an_origin_that_accepts_no_connection_gives_504(serve, manual_clock):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"https://127.0.0.1:{silent.getsockname()[1]}"
        proxy = await serve(origin=address, connect_timeout="100ms")
        assert (await manual_clock.run_until(proxy.get())).status == 504


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    ca = trustme.CA()
    ca.path = tmp_path_factory.mktemp("ca") / "ca.pem"
    ca.cert_pem.write_to_path(ca.path)
    return ca


def secure_origin(ca, name="127.0.0.1"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert(name).configure_cert(context)
    return Origin(tls=context)


async def test_an_https_origin_is_trusted_by_its_own_ca_file(serve, authority):
    async with secure_origin(authority) as origin:
        proxy = await serve(origin=origin.url, origin_ca=authority.path)
        origin.always(b"page", FRESH)
        replies = [await proxy.get(), await proxy.get(), await proxy.get(method="PUT", body=b"x")]
        assert [reply.body for reply in replies] == [b"page"] * 3
        assert [visit.connection for visit in origin.visits] == [1, 1]


@pytest.mark.parametrize("flaw", ["no CA file", "another CA", "another name"])
async def test_an_https_origin_that_does_not_verify_is_sent_nothing(serve, authority, caplog, flaw):
    issuer = trustme.CA() if flaw == "another CA" else authority
    name = "other.test" if flaw == "another name" else "127.0.0.1"
    async with secure_origin(issuer, name) as origin:
        ca_file = None if flaw == "no CA file" else authority.path
        proxy = await serve(origin=origin.url, origin_ca=ca_file)
        assert (await proxy.get()).status == 502
        assert not origin.visits
    assert "its certificate is " in caplog.text


@pytest.mark.parametrize("framing", ["length", "chunks", "close"])
async def test_an_https_origin_that_closes_ahead_of_a_slow_client_loses_nothing(
    serve, authority, framing
):
    block = random.Random(1).randbytes(2**16)
    async with secure_origin(authority) as origin:
        proxy = await serve(origin=origin.url, origin_ca=authority.path)
        client = await proxy.open()
        visit = await origin.next()
        field = {"length": [f"Content-Length: {200 * len(block)}"], "chunks": [CHUNKED]}
        visit.begin("Cache-Control: private", *field.get(framing, []))
        visit.send(chunk(block) * 200 + LAST_CHUNK if framing == "chunks" else block * 200)
        visit.close()
        await client.head()
        for count in range(200):
            await client.read(count * len(block))
            await asyncio.sleep(0.001)
        reply = await client.finish()
        assert (reply.whole, len(reply.body), reply.body == block * 200) == (
            True,
            200 * 2**16,
            True,
        )


@pytest.mark.parametrize("blocks", [3, 5, 7, 9])
@pytest.mark.parametrize("framing", ["length", "chunks", "close"])
async def test_an_https_origin_that_hangs_up_while_reading_is_paused_loses_nothing(
    serve, authority, framing, blocks
):
    """It does not wait for our close_notify. The slot holds the body up."""
    block = random.Random(1).randbytes(2**16)
    field = {"length": [f"Content-Length: {blocks * len(block)}"], "chunks": [CHUNKED]}
    head = response(None, "Cache-Control: private", *field.get(framing, []))
    body = chunk(block) * blocks + LAST_CHUNK if framing == "chunks" else block * blocks
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)

    with abrupt_tls_origin(context, head + body) as (address, speak):
        proxy = await serve(origin=address, origin_ca=authority.path, slot="10ms", Z=10)
        reply, _ = await asyncio.gather(proxy.get(), speak())
    assert (reply.whole, len(reply.body)) == (True, blocks * len(block))


async def test_the_cap_on_fetches_queues_in_order_and_shows_in_the_metrics(serve, origin):
    proxy = await serve(max_fetches=1)
    methods = ["GET", "POST"] * 3
    clients = [await proxy.open(f"/{n}", method=method) for n, method in enumerate(methods)]
    joiner = await proxy.open("/4")
    assert b"\ndhproxy_queued_fetches 5.0\n" in (await proxy.admin("/metrics")).body
    clients[1].reset()
    await until(lambda: proxy.queued_fetches == 4)
    for number in (0, 2, 3, 4, 5):
        visit = await origin.next()
        assert (visit.target, len(proxy.exchanges)) == (f"/{number}", 1)
        visit.reply(b"page", FRESH)
    assert (await joiner.reply()).cache_status == "fwd=uri-miss; collapsed"


@pytest.mark.parametrize(("limit", "value"), [("max_fetches", 1), ("origin_rate", 0.01)])
async def test_a_fetch_that_gets_no_turn_gives_503_and_hits_go_on(
    serve, origin, limit, value, manual_clock
):
    proxy = await serve(queue_timeout="100ms", **{limit: value})
    first = proxy.get("/first")
    visit = await origin.next()
    began = manual_clock.time()
    replies = [await manual_clock.run_until(proxy.get(method=m)) for m in ("GET", "POST")]
    manual_clock.now = began  # Or the wait would count in the first response's age.
    assert [(reply.status, reply.get("Retry-After")) for reply in replies] == [(503, "1")] * 2
    assert proxy.stats.refusals[limit] == 2
    visit.reply(b"page", FRESH)
    await first
    assert (await proxy.get("/first")).cache_status == "hit; ttl=60"


async def test_the_cap_on_waiters_refuses_the_next_until_one_leaves(serve, origin):
    proxy = await serve(max_waiters=2)
    clients = [await proxy.open() for _ in range(3)]
    assert (await proxy.get()).status == 503
    clients.pop().close()
    await until(lambda: any(flight.waiters == 2 for flight in proxy.cache.flights))
    clients.append(await proxy.open())
    (await origin.next()).reply(b"page", FRESH)
    assert [(await client.reply()).body for client in clients] == [b"page"] * 3
    assert proxy.stats.refusals["max_waiters"] == 1
