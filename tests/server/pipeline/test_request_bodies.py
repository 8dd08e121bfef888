"""`--cache-methods`."""

import asyncio
import gzip
import json

import brotli
import pytest

from dhproxy.http.messages import ProxyError, Request
from dhproxy.http.request_body import LONGEST
from dhproxy.server.pipeline import request_bodies
from dhproxy.server.upstream.base import UpstreamRequest
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request
from tests.server.origin import Origin
from tests.server.rig import running, until

JSON = "Content-Type: application/json"
MUTATION = b'{"query": "mutation { buy }"}'
STORED = "fwd=uri-miss; stored"


def echo(origin, *fields):
    async def answer(visit):
        visit.reply(b"%b %b" % (visit.method.encode(), await visit.body()), *fields)

    origin.handler = answer


def post(proxy, body, *fields, target="/", method="POST"):
    return proxy.get(target, *fields, method=method, body=body)


async def post_in_pieces(proxy, *pieces):
    client = await proxy.open("/", CHUNKED, method="POST")
    if proxy.http2:
        for at, piece in enumerate(pieces, 1):
            client.upload(piece, last=at == len(pieces))
    else:
        client.send(b"".join(map(chunk, pieces)) + LAST_CHUNK)
    return await client.reply()


@pytest.fixture
async def proxy(serve):
    return await serve(cache_methods="POST,QUERY")


@pytest.mark.parametrize("method", ["POST", "QUERY"])
async def test_fifty_identical_requests_make_one_fetch(protocol, proxy, origin, method):
    replies = asyncio.gather(*(post(proxy, b"[1]", JSON, method=method) for _ in range(50)))
    visit = await origin.next()
    await until(lambda: proxy.waiters == 50)
    assert (visit.method, await visit.body()) == (method, b"[1]")
    assert visit.head.get("Content-Type") == "application/json"
    visit.reply(b"found", FRESH)
    assert {reply.body for reply in await replies} == {b"found"}
    assert (await post(proxy, b"[1]", JSON, method=method)).body == b"found"
    assert proxy.outcomes == {"miss": 1, "delayed_hit": 49, "hit": 1}
    assert len(origin.visits) == 1


@pytest.mark.parametrize("target", ["/", "/" + "long" * 50])
async def test_each_part_of_the_key_keeps_requests_apart(protocol, proxy, origin, target):
    origin.handler = lambda visit: visit.reply(b"%d" % len(origin.visits), FRESH)
    packed = gzip.compress(b"a")
    requests = [
        ("POST", packed),
        ("POST", packed, "Content-Encoding: gzip"),
        ("POST", b"a"),
        ("POST", b"a", JSON),
        ("QUERY", b"a"),
        ("POST", b""),
        ("QUERY", None),
        ("GET", None),
    ]
    for _ in range(2):
        for number, (method, body, *fields) in enumerate(requests, 1):
            reply = await post(proxy, body, *fields, method=method, target=target)
            assert reply.body == b"%d" % number
    assert [visit.method for visit in origin.visits] == [method for method, *_ in requests]


async def test_no_get_can_name_an_entry_for_a_body(protocol, proxy, origin):
    echo(origin, FRESH)
    await post(proxy, b"a")
    (key,) = proxy.entries
    for _ in range(3):
        assert (await proxy.get(key)).status == 400


async def test_only_the_listed_methods_are_cached(serve, origin):
    proxy = await serve(cache_methods="get head query")
    echo(origin, FRESH)
    assert (await post(proxy, b"a")).cache_status == "fwd=method; detail=method"
    assert (await post(proxy, b"a", method="QUERY")).cache_status == STORED


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        ((), ("Cache-Control: private, max-age=60",)),
        ((), (FRESH, "Set-Cookie: a=1")),
        ((), ('ETag: "a"',)),
        (("Authorization: ann",), (FRESH,)),
    ],
)
async def test_each_waiter_sends_its_own_body_if_it_may_not_share(proxy, origin, sent, answer):
    replies = asyncio.gather(*(post(proxy, b"a", *sent) for _ in range(3)))
    first = await origin.next()
    await until(lambda: proxy.waiters == 3)
    echo(origin, *answer)
    first.reply(b"first", *answer)
    assert sorted(reply.body for reply in await replies) == [b"POST a", b"POST a", b"first"]
    assert (await post(proxy, b"a", *sent)).body == b"POST a"
    assert not proxy.entries


async def test_each_body_has_its_own_variants(proxy, origin):
    echo(origin, FRESH, "Vary: Accept")
    for expected in "fwd=", "hit":
        for body in b"a", b"b":
            for accept in "Accept: x", "Accept: y":
                reply = await post(proxy, body, accept)
                assert reply.body == b"POST " + body and reply.cache_status.startswith(expected)


async def test_a_query_invalidates_nothing_and_a_mutation_all_bodies(serve, origin):
    proxy = await serve(cache_methods="POST", bypass_cookies="id")
    echo(origin, FRESH)
    await proxy.get("/")
    await post(proxy, b"a")
    await post(proxy, b"b")
    member = await post(proxy, b"a", "Cookie: id=1")
    assert (member.body, member.cache_status) == (b"POST a", "fwd=method; detail=bypass-cookie")
    assert len(proxy.entries) == 3
    await post(proxy, MUTATION)
    assert not proxy.entries


async def test_a_purge_reaches_a_fetch_under_way(proxy, origin):
    reply = post(proxy, b"a")
    visit = await origin.next()
    await proxy.purge(url="/")
    visit.reply(b"old", FRESH)
    assert (await reply).body == b"old" and not proxy.entries


@pytest.mark.parametrize("keeps", ["cache_dir", "snapshot"])
async def test_entries_outlast_a_restart_until_a_purge_and_no_file_has_a_body(
    origin, tmp_path, keeps
):
    origin.always(b"found", FRESH)
    files = {keeps: tmp_path / "c", "access_log": tmp_path / "log", "record": tmp_path / "trace"}
    settings = {"origin": origin.url, "cache_methods": "POST", "ignore_query": "x", **files}

    async def hits(proxy):
        asked = [("/a?x=1", b"secret one"), ("/a", b"secret two"), ("/ab", b"secret one")]
        replies = [await post(proxy, body, target=target) for target, body in asked]
        return [reply.cache_status.startswith("hit") for reply in replies]

    async with running(**settings) as proxy:
        assert await hits(proxy) == [False] * 3
    async with running(**settings) as proxy:
        assert await hits(proxy) == [True] * 3
    async with running(**settings) as proxy:
        await proxy.purge(url="/a")
    async with running(**settings) as proxy:
        assert await hits(proxy) == [False, False, True]
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"found" in written and b"secret" not in written
    assert "/a" not in (tmp_path / "trace").read_text()


async def test_the_admin_port_shows_the_method_and_no_digest(proxy, origin):
    echo(origin, FRESH)
    await post(proxy, b"a", target="/find")
    for path, order, name in (
        ("/list", b"{}", "entries"),
        ("/explain", b'{"url":"/find"}', "stored"),
    ):
        answer = await proxy.admin(path, JSON, method="POST", body=order)
        assert [entry["method"] for entry in json.loads(answer.body)[name]] == ["POST"]
        assert b"#" not in answer.body
    assert [*proxy.stats.costs] == ["/find"]


async def test_a_chunked_body_is_the_same_as_one_with_a_length(protocol, proxy, origin):
    echo(origin, FRESH)
    assert (await post_in_pieces(proxy, b"a", b"b")).body == b"POST ab"
    assert (await post(proxy, b"ab")).cache_status.startswith("hit")


@pytest.mark.parametrize("body", [b"a", MUTATION])
async def test_a_client_that_waits_is_invited_once(protocol, proxy, origin, body):
    echo(origin, FRESH)
    for _ in range(2):
        fields = "Expect: 100-continue", f"Content-Length: {len(body)}"
        client = await proxy.open("/", *fields, method="POST")
        assert (await client.reply()).status == 100
        (client.upload if proxy.http2 else client.send)(body)
        assert (await client.reply()).body == b"POST " + body
    assert origin.visits[0].head.get("Expect") is None


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("length", [LONGEST, LONGEST + 1, 5 * LONGEST])
async def test_a_body_past_the_limit_passes_whole(protocol, proxy, origin, chunked, length):
    echo(origin, FRESH)
    body = b"".join(b"%7d " % number for number in range(length // 8 + 1))[:length]
    reply = await (post_in_pieces(proxy, body[:9], body[9:]) if chunked else post(proxy, body))
    assert reply.body == b"POST " + body
    assert reply.cache_status == ("fwd=method; detail=request-body", STORED)[length == LONGEST]


async def test_all_bodies_together_have_a_bound(proxy, origin, monkeypatch):
    monkeypatch.setattr(request_bodies, "MOST_BYTES", 10)
    monkeypatch.setattr(request_bodies, "SHORT", 2)
    echo(origin, FRESH)
    slow = await proxy.open("/", "Content-Length: 9", method="POST", body=b"12345678")
    await until(lambda: proxy.node.deps.held_bytes == 8)
    crowded = await post(proxy, b"abc")
    assert (crowded.body, crowded.cache_status) == (b"POST abc", "fwd=method; detail=request-body")
    slow.reset()
    await until(lambda: not proxy.node.deps.held_bytes)
    assert (await post(proxy, b"abc")).cache_status == STORED
    assert len(origin.visits) == 2


async def test_long_bodies_crowd_out_no_short_one_and_hold_nothing_once_they_pass(
    protocol, proxy, origin, monkeypatch
):
    monkeypatch.setattr(request_bodies, "MOST_BYTES", 20_000)
    for filler in b"a", b"b", b"c":
        post(proxy, filler * 20_000)
        await (await origin.next()).body()
    assert proxy.node.deps.held_bytes == 20_000
    echo(origin, FRESH)
    assert (await post(proxy, b"short")).cache_status == STORED


async def test_a_body_that_stalls_is_refused(manual_clock, proxy, origin):
    client = await proxy.connect(request("/", "Content-Length: 9", method="POST", body=b"1"))
    await until(lambda: proxy.node.deps.held_bytes)
    await manual_clock.elapse(31)
    assert (await client.reply()).status == 408 and not origin.visits


async def test_what_may_be_a_write_passes_as_it_came(proxy, origin):
    echo(origin, FRESH)
    gzipped = "Content-Encoding: gzip"
    for reason, body, *fields in [
        ("mutation", MUTATION, JSON),
        ("mutation", gzip.compress(b"{}") + gzip.compress(MUTATION), gzipped),
        ("mutation", brotli.compress(MUTATION), "Content-Encoding: BR"),
        ("mutation", b"a", "Idempotency-Key: 1"),
        ("request-body", gzip.compress(b" " * LONGEST + MUTATION), gzipped),
        ("request-body", gzip.compress(MUTATION)[:-9], gzipped),
        ("request-body", gzip.compress(gzip.compress(MUTATION)), gzipped, gzipped),
        ("request-body", b"a", "Content-Encoding: deflate"),
        ("request-body", MUTATION.decode().encode("cp037"), f'{JSON}; Charset="IBM037"'),
        ("request-body", b"--a--", "Content-Type: multipart/form-data; boundary=a"),
        ("method", b"a=1&_method=DELETE"),
        ("method", b"a", "X-HTTP-Method-Override: DELETE"),
        ("precondition", b"a", "If-None-Match: *"),
        ("request-no-store", b"a", "Cache-Control: no-store"),
    ]:
        reply = await post(proxy, body, *fields)
        assert (reply.body, reply.cache_status) == (b"POST " + body, f"fwd=method; detail={reason}")
        assert not proxy.entries


async def test_an_expired_entry_is_fetched_for_a_client_that_waits(proxy, origin, clock):
    control = "Cache-Control: max-age=1, stale-while-revalidate=60, stale-if-error=60"
    origin.always(b"old", control, 'ETag: "a"')
    await post(proxy, b"a")
    clock.advance(2)
    origin.always(b"new", control, 'ETag: "b"')
    assert (await post(proxy, b"a")).body == b"new"
    assert origin.visits[1].head.get("If-None-Match") is None
    origin.always(status=503)
    for _ in range(2):
        clock.advance(2)
        reply = await post(proxy, b"a")
        assert reply.body == b"new" and reply.cache_status.endswith("detail=stale")
    assert len(origin.visits) == 4


@pytest.mark.parametrize("body", [b"a", b""])
@pytest.mark.parametrize("failure", ["reset", "cut", 503, 404, 307])
async def test_nothing_is_sent_twice(serve, origin, failure, body):
    def fail(visit):
        if isinstance(failure, int):
            return visit.reply(b"", "Location: /b", status=failure)
        if failure == "cut":
            visit.begin(FRESH, 'ETag: "a"', "Accept-Ranges: bytes", "Content-Length: 9")
        return visit.close()

    async with Origin() as other:
        origin.handler = other.handler = fail
        proxy = await serve(
            origin=[origin.url, other.url],
            fallback_origin=other.url,
            follow_redirects=f"127.0.0.1:{origin.port},127.0.0.1:{other.port}",
            hedge=True,
            cache_methods="QUERY",
        )
        reply = await post(proxy, body, method="QUERY")
        assert reply.status == failure or reply.status == 502 or not reply.whole
        await until(lambda: not proxy.node.deps.fetches)
        assert len(origin.visits) + len(other.visits) == 1


def test_one_clients_body_goes_into_no_second_fetch():
    asked = Request(b"POST", b"/", [], {}, body=b"a")
    request_bodies.attach(asked, UpstreamRequest(b"GET", b"/", []))
    with pytest.raises(ProxyError, match="not sent twice"):
        request_bodies.attach(asked, UpstreamRequest(b"GET", b"/", []))


async def test_a_member_that_cannot_be_reached_has_seen_nothing(serve, origin):
    async with Origin() as gone:
        pass
    echo(origin, FRESH)
    proxy = await serve(origin=[gone.url, origin.url], cache_methods="POST")
    assert [(await post(proxy, body)).body for body in (b"a", b"b")] == [b"POST a", b"POST b"]


@pytest.mark.parametrize("damage", [False, True])
async def test_a_long_response_is_never_completed_by_ranges(origin, tmp_path, damage):
    page = bytes(range(256)) * 40_000
    origin.always(page, FRESH, 'ETag: "a"', "Accept-Ranges: bytes")
    settings = {"cache_methods": "QUERY", "cache_dir": tmp_path, "max_object_bytes": "1MiB"}
    async with running(origin=origin.url, **settings) as proxy:
        assert (await post(proxy, b"a", "Range: bytes=0-9", method="QUERY")).body == page
        await until(lambda: len(proxy.store))
    (file,) = (path for path in (tmp_path / "bodies").rglob("*") if path.is_file())
    if damage:
        file.write_bytes(page[:5_000_000] + bytes(len(page) - 5_000_000))
    async with running(origin=origin.url, **settings) as proxy:
        assert (await post(proxy, b"a", method="QUERY")).body == page
    asked = [(visit.method, visit.head.get("Range")) for visit in origin.visits]
    assert asked == [("QUERY", None)] * (1 + damage)


async def test_a_response_is_compressed_for_each_client(serve, origin):
    proxy = await serve(cache_methods="POST", compress=True)
    origin.always(page := b"found " * 100, FRESH, JSON)
    assert gzip.decompress((await post(proxy, b"a", "Accept-Encoding: gzip")).body) == page
    assert (await post(proxy, b"a")).body == page and len(origin.visits) == 1


@pytest.mark.parametrize(
    ("target", "field", "invalidates"),
    [
        ("/search", JSON, False),
        ("/graphql", JSON, True),
        ("/search?_method=PUT", JSON, True),
        ("/search", "Content-Type: multipart/form-data; boundary=a", True),
    ],
)
@pytest.mark.parametrize("why", ["long", "intricate", "crowded"])
async def test_a_body_past_a_limit_invalidates_only_where_a_write_is_likely(
    proxy, origin, monkeypatch, why, target, field, invalidates
):
    echo(origin, FRESH)
    await proxy.get(target)
    body = {"long": b" " * (LONGEST + 1), "intricate": b"[]" * 20_000, "crowded": b" " * 9000}[why]
    if why == "crowded":
        monkeypatch.setattr(request_bodies, "MOST_BYTES", 1)
    reply = await post(proxy, body, field, target=target)
    assert reply.cache_status == "fwd=method; detail=request-body"
    assert len(proxy.entries) == (not invalidates)
