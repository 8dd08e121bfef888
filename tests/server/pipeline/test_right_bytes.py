"""What crosses the proxy arrives as it was sent, but for the fields that a proxy must change."""

import gzip

import pytest
import zstandard

from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request, response

TARGETS = [
    *["/a%3Ab%28c%29?x=1%2F2&y=a+b", "/a:b(c)?x=1/2&y=a%20b", "/a%3ab%28c%29?x=1%2F2&y=a+b"],
    *["/a//b", "/a/b", "//a/b", "/a/../b", "/b", "/./b", "/B", "/b/", "/b?", "/b??", "/b;x"],
    *["/a%0Ab", "/a%00b", "/%", "/%zz", "/%FF", "/b?x=1&y=2", "/b?y=2&x=1", "/a\\b", "/{a}|^"],
]
BOTH_WAYS = pytest.mark.parametrize("method", ["GET", "POST"])
"""Through the cache, and past it."""


@BOTH_WAYS
async def test_the_origin_sees_the_same_target_and_the_keys_differ(proxy, origin, method):
    origin.handler = lambda visit: visit.reply(visit.target.encode(), FRESH)
    for target in TARGETS * 2:
        assert (await proxy.get(target, method=method)).body == target.encode()
    assert [visit.target for visit in origin.visits] == TARGETS * (1 if method == "GET" else 2)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("coding", "compress"), [("gzip", gzip.compress), ("zstd", zstandard.compress), ("br", bytes)]
)
async def test_encoded_bodies_pass_unchanged_in_both_directions(
    proxy, origin, coding, compress, chunked
):
    proxy.stream_uploads()
    body = compress(bytes(range(256)) * 2000)
    fields = [f"Content-Encoding: {coding}", *[CHUNKED] * chunked]
    framed = chunk(body) + LAST_CHUNK if chunked else body
    posted = proxy.get("/form", *fields, method="POST", body=framed)
    visit = await origin.next()
    assert (await visit.body(), visit.head.get("Content-Encoding")) == (body, coding)
    assert visit.head.get("Content-Length") == (None if chunked else str(len(body)))
    visit.reply(framed, *fields)
    origin.always(framed, FRESH, *fields)
    for reply in (await posted, await proxy.get(), await proxy.get()):
        assert (reply.body, reply.get("Content-Encoding")) == (body, coding)
        assert reply.get("Content-Length") in (str(len(body)), *[None] * chunked)


@BOTH_WAYS
async def test_a_cookie_set_by_localhost_is_not_sent_for_another_client(serve, origin, method):
    proxy = await serve(origin=f"http://localhost:{origin.port}")
    origin.always(b"", "Set-Cookie: id=1; Path=/")
    await proxy.get("/a", method=method)
    await proxy.get("/b", method=method)
    assert origin.visits[1].head.get("Host") == f"localhost:{origin.port}"
    assert origin.visits[1].head.get("Cookie") is None


@BOTH_WAYS
async def test_a_request_with_only_host_gains_only_the_proxys_fields(proxy, origin, method):
    origin.always()
    await proxy.get(method=method)
    names = [name for name, _ in origin.visits[0].head.fields]
    assert names == ["Host", "Via", "X-Forwarded-For", "X-Forwarded-Proto"]


@BOTH_WAYS
async def test_a_bare_response_gains_only_the_proxys_fields(proxy, origin, method):
    origin.always(b"page")
    names = [name for name, _ in (await proxy.get(method=method)).fields]
    assert names == ["Date", "Via", "Cache-Status", "Content-Length"]


@BOTH_WAYS
async def test_a_redirect_is_not_followed_and_every_value_arrives_in_order(proxy, origin, method):
    cookies = ["a=1; Expires=Mon, 01 Jan 2035 00:00:00 GMT", "b=2", "a=3"]
    origin.always(b"", "Location: /next", *[f"Set-Cookie: {c}" for c in cookies], status=302)
    reply = await proxy.get("/", "X-Tag: a", "X-Other: \xe9\xff", "x-tag: b", method=method)
    assert (reply.status, reply.get("Location"), reply.all("Set-Cookie")) == (302, "/next", cookies)
    (visit,) = origin.visits
    assert b"\r\nX-Tag: a\r\nX-Other: \xe9\xff\r\nx-tag: b\r\n" in visit.head.raw


async def test_odd_but_valid_fields_survive_the_store(proxy, origin):
    lines = b"X-A: 1\r\nEmpty: \r\nx-a: \xff: 2\r\nLong: " + b"x" * 20_000 + b"\r\n"
    head = b"HTTP/1.1 200 \xc9lan\r\n" + lines + b"Cache-Control: max-age=60\r\n"
    origin.handler = lambda visit: visit.end(head + b"Content-Length: 2\r\n\r\nok")
    assert [(await proxy.get()).raw.startswith(head) for _ in range(2)] == [True] * 2
    assert lines in (await proxy.get("/", "Range: bytes=0-0")).raw


@BOTH_WAYS
async def test_fields_that_connection_names_are_removed_in_both_directions(proxy, origin, method):
    hop = ["Connection: x-hop, X-Two", "X-Hop: 1", "x-two: 2", "Keep-Alive: timeout=5", "X-End: 1"]
    origin.always(b"page", FRESH, *hop)
    replies = [await proxy.get("/", *hop, method=method) for _ in range(2)]
    for head in (origin.visits[0].head, *replies):
        assert head.get("X-End") == "1"
        assert not any(map(head.get, ["Connection", "X-Hop", "X-Two", "Keep-Alive"]))


async def test_a_body_that_a_close_ends_is_stored_with_its_length(proxy, origin):
    reply = proxy.get()
    visit = await origin.next()
    visit.send(b"HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\npage")
    visit.close()
    assert ((await reply).body, (await reply).whole) == (b"page", True)
    assert (await proxy.get()).get("Content-Length") == "4"


@pytest.mark.parametrize("surplus", [b"junk", response(b"evil", FRESH), b"\r\n"])
@pytest.mark.parametrize(
    ("method", "answer", "body"),
    [
        ("GET", response(b"page", FRESH), b"page"),
        ("GET", response(chunk(b"page") + LAST_CHUNK, FRESH, CHUNKED), b"page"),
        ("GET", response(None, FRESH, status=204), b""),
        ("POST", response(b"page"), b"page"),
        ("HEAD", response(None, "Content-Length: 4"), b""),
    ],
    ids=["length", "chunks", "204", "POST", "HEAD"],
)
async def test_bytes_after_a_response_are_nobodys_answer(
    proxy, origin, method, answer, body, surplus
):
    asked = proxy.get("/", *["Cache-Control: no-store"] * (method == "HEAD"), method=method)
    (await origin.next()).end(answer + surplus)
    reply = await asked
    assert (reply.status < 300, reply.whole, reply.body) == (True, True, body)
    assert len(proxy.entries) == (method == "GET")
    origin.always(b"next")
    assert (await proxy.get("/next")).body == b"next"
    assert origin.visits[1].connection == 2 or surplus.isspace()


@BOTH_WAYS
@pytest.mark.parametrize(
    "answer",
    [
        response(chunk(b"abc") + LAST_CHUNK, FRESH, "Content-Length: 1", CHUNKED),
        response(b"abc", FRESH, "Content-Length: 3", "Content-Length: 2"),
        response(b"abc", FRESH, "Content-Length: -3"),
        response(b"abc", FRESH, "Content-Length : 3"),
        response(chunk(b"abc") + LAST_CHUNK, FRESH, "Transfer-Encoding: gzip, chunked"),
        response(b"abc", FRESH, "X: a\0b"),
        response(b"abc", FRESH, "X: " + "x" * 70_000),
        response(None, "Connection: Upgrade", "Upgrade: websocket", status=101),
        response(None, status=102) * 20_000,
    ],
    ids=range(9),
)
async def test_an_answer_that_cannot_be_trusted_gives_502(proxy, origin, method, answer):
    origin.handler = lambda visit: visit.end(answer)
    assert (await proxy.get(method=method)).status == 502
    assert not proxy.entries


async def test_a_response_that_arrives_a_byte_at_a_time_is_the_same(proxy, origin):
    client = await proxy.open()
    visit = await origin.next()
    body = b"2;x=y\r\n\n\n\r\n" + chunk(b"\r\n\r\n") + b"0\r\nTrailer: 1\r\n\r\n"
    for byte in response(None, "Link: </a>", status=103) + response(body, FRESH, CHUNKED):
        visit.send(bytes([byte]))
        await proxy.admin("/healthz")
    assert (await client.reply()).body == b"\n\n\r\n\r\n"
    client.send(request())
    assert (await client.reply()).cache_status == "hit; ttl=60"
