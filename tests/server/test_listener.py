"""Time limits, caps, back-pressure and TLS on the public port."""

import asyncio
import ssl

import pytest
import trustme

from dhproxy.errors import InputError
from dhproxy.server import connection, listener
from tests.server.messages import CHUNKED, FRESH, chunk, request
from tests.server.rig import until

LARGE = bytes(range(256)) * 2**16


async def test_an_idle_connection_is_closed_without_a_word(origin, serve):
    proxy = await serve(idle_timeout="100ms")
    origin.always(b"x")
    client = await proxy.connect(request())
    await client.reply()
    assert await client.rest() == b""


async def test_a_head_that_trickles_in_gets_408(serve):
    proxy = await serve(client_timeout="100ms")
    client = await proxy.connect(b"GET / HTTP/1.1\r\nA: ")
    reply = asyncio.create_task(client.reply())
    await until(lambda: client.send(b"a") or reply.done())
    assert reply.result().status == 408


async def test_an_upload_that_stalls_gets_408(serve):
    proxy = await serve(client_timeout="100ms")
    client = await proxy.connect(request("/", CHUNKED, method="POST") + chunk(b"a"))
    assert (await client.reply()).status == 408


async def test_waiting_for_the_origin_is_not_idling(origin, serve):
    proxy = await serve(idle_timeout="1s", client_timeout="1s")
    waiting, idle = await proxy.open(), await proxy.connect()
    await idle.rest()
    (await origin.next()).reply(b"late")
    assert (await waiting.reply()).body == b"late"


async def test_a_client_that_stops_reading_a_hit_is_dropped(origin, serve):
    proxy = await serve(client_timeout="1s")
    origin.always(LARGE, FRESH)
    await proxy.get()
    client = await proxy.open()
    await until(lambda: not proxy.node.listener.connections)
    assert not (await client.reply()).whole


async def test_a_client_that_does_not_read_is_not_answered_further(origin, proxy):
    origin.always(LARGE, FRESH)
    await proxy.get()
    client = await proxy.connect(request() * 20)
    await until(lambda: proxy.outcomes.get("hit"))
    await proxy.get()
    assert proxy.outcomes["hit"] <= 3
    assert all([(await client.reply()).body == LARGE for _ in range(20)])


async def test_slow_clients_cannot_keep_evicted_bodies_past_the_budget(origin, serve):
    proxy = await serve(k=1, max_bytes="20MiB")
    origin.always(LARGE, FRESH)
    slow = []
    for page in "abc":
        await proxy.get(f"/{page}")
        slow.append(await proxy.open(f"/{page}"))
    await until(lambda: len(proxy.node.listener.connections) == 2)
    assert [(await client.reply()).whole for client in slow].count(False) == 1


async def test_nor_can_they_keep_streams_buffered_past_it(origin, serve, monkeypatch):
    monkeypatch.setattr(connection, "STALLED_SECONDS", 0.2)
    monkeypatch.setattr(listener, "STREAM_BYTES", 2**25)
    proxy = await serve()
    origin.always(LARGE * 2, "Cache-Control: no-store")
    slow = [await proxy.open(f"/{page}") for page in "abc"]
    await until(lambda: len(proxy.node.listener.connections) == 2)
    assert [(await client.reply()).whole for client in slow].count(False) == 1


async def test_a_connection_past_the_cap_gets_503(origin, serve):
    proxy = await serve(max_connections=1)
    origin.always()
    first = await proxy.open()
    assert ((await proxy.get()).status, (await first.reply()).status) == (503, 200)
    assert proxy.node.stats.refusals["max_connections"] == 1


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "a.pem"
    )
    return authority


async def test_tls_serves_misses_and_hits_and_tells_the_origin(origin, serve, authority, tmp_path):
    proxy = await serve(tls_cert=tmp_path / "a.pem")
    proxy.tls = ssl.create_default_context()
    authority.configure_trust(proxy.tls)
    origin.always(LARGE, FRESH)
    replies = [await proxy.get(), await proxy.get(), await proxy.get("/", "Connection: close")]
    assert [(r.body == LARGE, r.cache_status[:3]) for r in replies] == [
        (True, "fwd"),
        (True, "hit"),
        (True, "hit"),
    ]
    assert origin.visits[0].head.get("X-Forwarded-Proto") == "https"


async def test_a_certificate_without_its_key_is_a_clear_error(serve, authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "alone.pem")
    with pytest.raises(InputError, match="its own private key"):
        await serve(tls_cert=tmp_path / "alone.pem")
