"""What the listener owes any HTTP/1.x client (RFC 9112)."""

import pytest

from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request

pytestmark = pytest.mark.usefixtures("tcp_and_tls")


def echo(origin):
    async def answer(visit):
        visit.reply(f"{visit.method} {visit.target} ".encode() + await visit.body(), FRESH)

    origin.handler = answer


async def test_pipelined_replies_keep_their_order_although_the_later_ones_are_hits(origin, proxy):
    warm = proxy.get("/warm")
    (await origin.next()).reply(b"warm", FRESH)
    await warm
    client = await proxy.connect(request("/cold") + request("/warm") * 2)
    (await origin.next()).reply(b"cold", FRESH)
    assert [(await client.reply()).body for _ in range(3)] == [b"cold", b"warm", b"warm"]


async def test_a_long_pipeline_is_answered_whole_after_the_client_closes_its_side(origin, proxy):
    origin.always(b"x" * 3000, FRESH)
    client = await proxy.connect(request() * 5000)
    await client.half_close()
    assert (await client.rest()).count(b"HTTP/1.1 200 OK") == 5000


@pytest.mark.parametrize(
    "stream",
    [
        request("/", "Content-Length: 5", CHUNKED, method="POST") + LAST_CHUNK,
        request("/", CHUNKED, "Content-Length: 5", method="POST") + LAST_CHUNK,
        request("/", "Content-Length: 1", "Content-Length: 2", method="POST"),
        request("/", "Content-Length: 1, 1", method="POST"),
        request("/", "Content-Length: +1", method="POST"),
        request("/", f"Content-Length: {'9' * 30}", method="POST"),
        request("/", "Transfer-Encoding: chunked, gzip", method="POST"),
        request("/", "Transfer-Encoding: xchunked", method="POST"),
        request("/", "Transfer-Encoding : chunked", method="POST"),
        request("/", "Transfer-Encoding: ", "Content-Length: 1", method="POST"),
        request("/", "A: b", " folded"),
        request("/", "A: b\0c"),
        request("/", "A: b\rc"),
        request("/", "Host: a", "Host: b"),
        request("/", "Host: a/b"),
        request("/#fragment"),
        request("*"),
        b"GET / HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\nHost: a\n\n",
        b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"\x16\x03\x01\x02\x00",
    ],
)
async def test_an_ambiguous_request_gets_400_and_nothing_after_it_is_read(origin, proxy, stream):
    client = await proxy.connect(stream + request("/smuggled"))
    reply = await client.reply()
    assert (reply.status, reply.get("Connection"), await client.rest()) == (400, "close", b"")
    assert origin.visits == []


async def test_a_bad_chunk_never_reaches_the_origin_as_a_whole_request(origin, proxy):
    client = await proxy.connect(request("/", CHUNKED, method="POST") + chunk(b"a"))
    visit = await origin.next()
    client.send(b"zz\r\n" + request("/smuggled"))
    assert (await client.reply()).status == 400
    with pytest.raises((EOFError, ConnectionError)):
        await visit.body()


@pytest.mark.parametrize(
    ("stream", "status"),
    [
        (request("/" + "a" * 16_000, f"Cookie: {'c' * 2**15}"), 200),
        (request("/" + "a" * 2**15), 414),
        (b"GET /" + b"a" * 2**20, 414),
        (request("/", f"Cookie: {'c' * 2**16}"), 431),
        (b"GET / HTTP/1.1\r\nA: " + b"a" * 2**20, 431),
        (request("/", *["A: b"] * 300), 431),
        (b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 300, 431),
        (request(method="FROB"), 501),
        (request(method="GETS"), 501),
        (request(method="PLAY"), 501),
        (request(method="G(T"), 400),
        (request("/\xc3\xb1\x7f"), 400),
        (b"GET /" + b"\xc3\xb1" * 2**16, 414),
        (request("http://\xc3\xb1/"), 400),
        (request("a:443", method="CONNECT"), 501),
        (request("/a", method="CONNECT"), 501),
        (request("/", "Transfer-Encoding: gzip, chunked", method="POST"), 501),
        (b"GET / HTTP/2.0\r\nHost: a\r\n\r\n", 505),
    ],
    ids=range(18),
)
async def test_limits(origin, proxy, stream, status):
    origin.always()
    assert (await (await proxy.connect(stream)).reply()).status == status


async def test_a_raw_utf_8_target_is_forwarded_byte_for_byte_and_cached(origin, serve, tmp_path):
    proxy = await serve(access_log=tmp_path / "log")
    echo(origin)
    target = "/año?q=señal".encode().decode("latin-1")
    body = request(target)
    client = await proxy.connect(
        request(target, method="POST", body=body)
        + request(target, CHUNKED, method="PUT")
        + chunk(body)
        + LAST_CHUNK
        + request(target, "Connection: upgrade", "Upgrade: h2c", f"Referer: {target}")
        + request(target)
    )
    replies = [await client.reply() for _ in range(4)]
    assert [(visit.method, visit.target) for visit in origin.visits] == [
        (method, target) for method in ("POST", "PUT", "GET")
    ]
    assert [reply.body.endswith(body) for reply in replies[:2]] == [True, True]
    assert origin.visits[2].head.get("Referer") == target
    assert replies[3].cache_status.startswith("hit")


async def test_a_url_as_the_target_cannot_pick_the_upstream(origin, proxy):
    echo(origin)
    reply = await proxy.get("http://elsewhere.test:1/a?b")
    assert reply.body == b"GET /a?b "
    assert origin.visits[0].head.get("Host") == f"127.0.0.1:{origin.port}"


async def test_an_http_1_0_client_gets_no_chunks(origin, proxy):
    client = await proxy.connect(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
    visit = await origin.next()
    visit.begin(CHUNKED)
    visit.send(chunk(b"ab"))
    reply = await client.head()
    visit.end(LAST_CHUNK)
    assert (reply.get("Transfer-Encoding"), reply.get("Connection")) == (None, "close")
    assert await client.rest() == b"ab"


async def test_an_http_1_0_client_may_keep_its_connection(origin, proxy):
    echo(origin)
    kept = b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
    client = await proxy.connect(kept * 2 + b"GET / HTTP/1.0\r\n\r\n")
    told = [(await client.reply()).get("Connection") for _ in range(3)]
    assert (told, await client.rest()) == (["keep-alive", "keep-alive", "close"], b"")


async def test_an_offer_of_h2c_is_declined_without_losing_the_body(origin, proxy):
    echo(origin)
    offer = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA"]
    client = await proxy.connect(request("/a", *offer, method="POST", body=b"hi") + request("/b"))
    assert [(await client.reply()).body for _ in range(2)] == [b"POST /a hi", b"GET /b "]
    assert b"h2c" not in origin.visits[0].head.raw


async def test_many_declined_offers_and_then_a_last_request(origin, proxy):
    echo(origin)
    offer = request("/", "Connection: upgrade", "Upgrade: h2c")
    client = await proxy.connect(offer * 1000 + request("/", "Connection: close") + request())
    assert (await client.rest()).count(b"HTTP/1.1 200") == 1001


async def test_trailers_do_not_become_the_next_requests_fields(origin, proxy):
    echo(origin)
    upload = request("/a", CHUNKED, method="POST") + chunk(b"hi") + b"0\r\nCookie: x\r\n\r\n"
    client = await proxy.connect(upload + request("/b"))
    assert [(await client.reply()).body for _ in range(2)] == [b"POST /a hi", b"GET /b "]
    assert origin.visits[1].head.get("Cookie") is None


async def test_a_field_that_connection_names_cannot_select_a_variant(origin, proxy):
    origin.handler = lambda v: v.reply(str(v.head.get("A")).encode(), FRESH, "Vary: A")
    await proxy.get("/", "A: 1", "Connection: A")
    assert (await proxy.get("/", "A: 1")).body == b"1"
