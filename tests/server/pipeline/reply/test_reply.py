"""Conditions, ranges and HEAD are fitted to each client, from a fetch as from an entry."""

import email
import random

import pytest

from dhproxy.server.pipeline import lookup
from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request

TAG = 'ETag: "1"'
BODY = random.Random(1).randbytes(600_000)
SIZE = len(BODY)

CASES = {
    "matching tag": (['If-None-Match: W/"0", "1"'], 304, b""),
    "other tag": (['If-None-Match: "0"'], 200, BODY),
    "tag before range": (['If-None-Match: "1"', "Range: bytes=0-1"], 304, b""),
    "start": (["Range: bytes=0-9"], 206, BODY[:10]),
    "open end": (["Range: bytes=299990-"], 206, BODY[299990:]),
    "suffix": (["Range: bytes=-5"], 206, BODY[-5:]),
    "past the end": ([f"Range: bytes={SIZE}-"], 416, b""),
    "malformed": (["Range: bytes=9-0"], 200, BODY),
    "if-range holds": (["Range: bytes=5-6", 'If-Range: "1"'], 206, BODY[5:7]),
    "if-range fails": (["Range: bytes=5-6", 'If-Range: "0"'], 200, BODY),
    "weak if-range": (["Range: bytes=5-6", 'If-Range: W/"1"'], 200, BODY),
}


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("case", CASES)
async def test_a_selective_request_leads_joins_or_hits_and_plain_ones_get_it_all(
    proxy, origin, case, chunked
):
    fields, status, body = CASES[case]
    leader = await proxy.open("/", *fields)
    plain, joiner = await proxy.burst(1), await proxy.burst(1, "/", *fields)
    visit = await origin.next()
    # A suffix may lie anywhere, so it is asked for, with more before it.
    sent = {visit.head.get(field.partition(":")[0]) for field in fields}
    assert all(value is None or value.startswith("bytes=-104") for value in sent)
    if chunked:
        visit.reply(chunk(BODY) + LAST_CHUNK, FRESH, TAG, CHUNKED)
    else:
        visit.reply(BODY, FRESH, TAG)
    for reply in (await leader.reply(), *await joiner, await proxy.get("/", *fields)):
        assert (reply.status, reply.whole, reply.body == body) == (status, True, True)
        if status in (206, 416):
            assert reply.get("Content-Range").endswith(f"/{SIZE}")
    for reply in (*await plain, await proxy.get()):
        assert (reply.status, reply.body == BODY) == (200, True)
    assert len(origin.visits) == 1


async def test_head_on_a_cold_key_is_answered_by_the_head_and_a_get_joins_it(proxy, origin):
    client = await proxy.open(method="HEAD")
    visit = await origin.next()
    visit.begin(FRESH, "Content-Length: 4")
    assert (await client.reply("HEAD")).get("Content-Length") == "4"
    client.send(request())
    assert (await client.head()).cache_status == "fwd=uri-miss; collapsed"
    visit.end(b"page")
    assert (await client.finish()).body == b"page"
    client.send(request(method="HEAD") + request())
    assert (await client.reply("HEAD")).get("Content-Length") == "4"
    assert (await client.reply()).body == b"page"


async def test_a_range_is_sent_as_soon_as_its_bytes_are_in(proxy, origin):
    reply = proxy.get("/", "Range: bytes=2-3")
    visit = await origin.next()
    visit.begin(FRESH, "Content-Length: 8")
    visit.send(b"0123")
    assert ((await reply).body, (await reply).get("Content-Range")) == (b"23", "bytes 2-3/8")
    visit.end(b"4567")
    assert (await proxy.get()).body == b"01234567"


async def test_several_ranges_in_any_order_from_a_fetch_and_from_an_entry(proxy, origin):
    origin.always(BODY, FRESH)
    for _ in range(2):
        reply = await proxy.get("/", "Range: bytes=500000-500009,0-4")
        heading = f"Content-Type: {reply.get('Content-Type')}\r\n\r\n".encode()
        parts = email.message_from_bytes(heading + reply.body).get_payload()
        assert [part.get_payload(decode=True) for part in parts] == [BODY[500000:500010], BODY[:5]]


async def test_a_range_of_an_endless_body_is_not_kept_waiting(proxy, origin, monkeypatch):
    monkeypatch.setattr(lookup, "_LENGTH_SECONDS", 0.05)
    client = await proxy.open("/", "Range: bytes=0-")
    visit = await origin.next()
    visit.begin(FRESH, CHUNKED)
    visit.send(chunk(b"live"))
    assert (await client.head()).status == 200
    assert await client.read(4) == b"live"


async def test_a_near_range_of_a_private_page_takes_one_fetch(proxy, origin):
    origin.always(BODY, "Cache-Control: private")
    reply = await proxy.get("/", "Range: bytes=400000-")
    assert (reply.status, reply.body == BODY[400000:]) == (206, True)
    assert len(origin.visits) == 1


async def test_a_far_range_of_a_private_page_is_asked_of_the_origin(proxy, origin):
    file = FileOrigin(origin, 4 * MIB, fields=["Cache-Control: private"])
    for _ in range(2):
        reply = await proxy.get("/", "Range: bytes=3000000-3000001")
        assert (reply.status, reply.body) == (206, file.body[3000000:3000002])
    assert (file.asked[1:], proxy.entries) == (["bytes=3000000-3000001"], {})


@pytest.mark.parametrize(
    ("method", "field", "status", "body"),
    [
        ("HEAD", "Accept: */*", 200, None),
        ("GET", "Range: bytes=0-1", 206, b"pa"),
        ("GET", 'If-None-Match: "1"', 304, None),
    ],
)
async def test_a_partial_answer_for_a_key_that_was_unshareable_is_never_stored(
    proxy, origin, method, field, status, body
):
    origin.always(b"own", "Cache-Control: no-store")
    await proxy.get()
    origin.always(body, FRESH, TAG, status=status)
    reply = await proxy.get("/", field, method=method)
    assert (reply.status, reply.body) == (status, body or b"")
    assert origin.visits[1].method == method
    assert f"\r\n{field}\r\n".encode() in origin.visits[1].head.raw
    origin.always(b"page", FRESH)
    assert (await proxy.get()).body == b"page"


@pytest.mark.parametrize("status", [206, 304])
async def test_a_partial_answer_that_nobody_asked_for_is_not_shared(proxy, origin, status):
    await proxy.open()
    burst = await proxy.burst(2)
    (await origin.next()).reply(b"pa" if status == 206 else None, FRESH, status=status)
    origin.always(b"page", FRESH)
    assert [reply.body for reply in await burst] == [b"page"] * 2


async def test_ranges_and_conditions_do_not_apply_to_an_error(proxy, origin):
    origin.always(b"not here", FRESH, TAG, status=404)
    for _ in range(2):
        reply = await proxy.get("/", "Range: bytes=0-1", 'If-None-Match: "1"')
        assert (reply.status, reply.body) == (404, b"not here")
