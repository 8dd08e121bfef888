"""An origin that speaks HTTP/1.0 is sent no chunks."""

import pytest

from dhproxy.server.upstream.http1 import uploads
from tests.server.messages import CHUNKED, LAST_CHUNK, chunk, request


async def echo(visit):
    body = await visit.body() if visit.head.get("Content-Length") else b""
    visit.send(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
    visit.close()


@pytest.fixture
async def old(proxy, origin):
    origin.handler = echo
    await proxy.get()
    return proxy


async def upload(proxy, *pieces):
    head = request("/", CHUNKED, method="POST")
    client = await proxy.connect(head + b"".join(map(chunk, pieces)) + LAST_CHUNK)
    return await client.reply()


async def test_a_chunked_upload_gets_a_length(old, origin):
    assert (await upload(old, b"one ", b"two")).body == b"one two"
    assert origin.visits[1].head.get("Transfer-Encoding") is None


async def test_one_past_the_bound_gets_411_and_frees_its_room(old, origin, monkeypatch):
    monkeypatch.setattr(uploads, "MOST_BYTES", 10)
    assert ((await upload(old, bytes(11))).status, len(origin.visits)) == (411, 1)
    assert [(await upload(old, bytes(10))).body for _ in range(2)] == [bytes(10)] * 2


async def test_so_does_one_to_an_origin_that_has_yet_to_answer(proxy, origin):
    origin.handler = echo
    assert (await upload(proxy, b"one ", b"two")).body == b"one two"


@pytest.mark.parametrize("most", [2, 100])
async def test_such_an_origin_gets_a_long_or_slow_one_in_chunks(proxy, origin, monkeypatch, most):
    monkeypatch.setattr(uploads, "MOST_BYTES", most)
    client = await proxy.connect(request("/", CHUNKED, method="POST") + chunk(b"one "))
    visit = await origin.next()
    client.send(chunk(b"two") + LAST_CHUNK)
    assert await visit.body() == b"one two"
