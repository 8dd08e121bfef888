"""Whatever adds bytes to a body is the same version, as public, and as long as it says."""

import asyncio
import gzip

import pytest

from tests.server.file_origin import MIB, FileOrigin, content
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.origin import Origin
from tests.server.rig import until

LONG = 12 * MIB + 345
places = pytest.mark.parametrize(
    ("disk", "length"), [(False, MIB), (False, LONG), (True, MIB), (True, LONG)]
)


@pytest.fixture
def start(serve, tmp_path):
    async def start(disk=True, **settings):
        folder = tmp_path / "cache" if disk else None
        return await serve(max_object_bytes="2MiB", cache_dir=folder, **settings)

    return start


def is_whole(reply, file):
    return reply.whole and reply.status == 200 and reply.body == file.body


def answer_ranges_with(origin, file, answer):
    origin.handler = lambda v: answer(v) if v.head.get("Range") else file.answer(v)


@places
@pytest.mark.parametrize(
    ("fields", "credentials"),
    [
        (["Cache-Control: private, no-store"], []),
        ([FRESH, "Set-Cookie: id=1"], []),
        ([FRESH, "Vary: X-User"], ["X-User: ann"]),
        ([], ["Authorization: ann"]),
        ([], ["X-Api-Key: ann"]),
    ],
    ids=str,
)
async def test_a_rest_that_is_one_users_reaches_no_other(
    start, origin, disk, length, fields, credentials
):
    proxy = await start(disk)
    file = FileOrigin(origin, length, fields=["Cache-Control: public, max-age=60"])
    public, file.hold_at, file.break_at = file.body, length // 2, [length // 2]
    client = await proxy.open("/", *credentials)
    await client.head()
    before, file.body, file.fields = file.fields, public[::-1], fields
    file.release()
    await client.finish()
    assert len(file.asked) > 1

    file.body, file.fields = public, before
    assert is_whole(await proxy.get(), file)


async def test_a_private_rest_does_not_pass_under_a_public_head(serve, origin):
    proxy, file = await serve(cache=False), FileOrigin(origin, MIB)
    file.hold_at, file.break_at = MIB // 2, [MIB // 2]
    client = await proxy.open()
    await client.head()
    file.fields = ["Cache-Control: private"]
    file.release()
    assert not (await client.finish()).whole


@pytest.mark.parametrize("settings", [{"cache": False}, {}], ids=str)
async def test_a_download_for_one_client_is_resumed_too(serve, origin, settings):
    proxy = await serve(**settings)
    file = FileOrigin(origin, MIB, fields=["Cache-Control: private"])
    file.break_at = [MIB // 2]
    assert is_whole(await proxy.get(), file)
    assert file.asked == [None, f"bytes={MIB // 2}-{MIB - 1}"]


@places
@pytest.mark.parametrize("status", [400, 403, 404, 405, 500, 501])
async def test_an_error_for_a_range_is_not_the_urls(start, origin, clock, disk, length, status):
    proxy, file = await start(disk, preset="mirror"), FileOrigin(origin, length)
    answer_ranges_with(origin, file, lambda visit: visit.reply(b"no", FRESH, status=status))
    for _ in range(2):
        reply = await proxy.get("/", "Range: bytes=-10000")
        assert (reply.status, reply.body) == (206, file.body[-10000:])
        assert is_whole(await proxy.get(), file)
        clock.advance(61)


@pytest.mark.parametrize("field", ["Range: bytes=-5", 'If-None-Match: "x"'])
@pytest.mark.parametrize("status", [404, 501, 503])
async def test_an_error_for_a_clients_own_range_or_condition_is_not_stored(
    serve, origin, field, status
):
    proxy = await serve(preset="mirror")
    origin.always(b"mine", "Cache-Control: private")
    await proxy.get()  # So that the next request goes to the origin as it is.
    origin.always(b"no", FRESH, status=status)
    assert (await proxy.get("/", field)).status == status
    origin.always(b"page", FRESH)
    assert (await proxy.get()).body == b"page"


async def test_a_waiter_does_not_get_the_failure_of_anothers_range(start, origin):
    proxy = await start()
    ranged, visit = await proxy.open("/", "Range: bytes=-5"), await origin.next()
    plain = await proxy.open()
    origin.always(b"page", FRESH)
    visit.reply(b"no", FRESH, status=503)
    assert ((await ranged.reply()).status, (await plain.reply()).body) == (503, b"page")


@pytest.mark.parametrize("status", [400, 405, 501])
async def test_a_missing_part_comes_with_the_whole_if_its_range_is_refused(start, origin, status):
    proxy, file = await start(), FileOrigin(origin, LONG)
    await proxy.get("/", "Range: bytes=0-9")
    answer_ranges_with(origin, file, lambda visit: visit.reply(b"no", status=status))
    assert is_whole(await proxy.get(), file)


@places
@pytest.mark.parametrize("cold", [True, False])
async def test_a_part_that_is_compressed_after_it_was_cut_is_not_used(
    start, origin, disk, length, cold
):
    proxy, file = await start(disk), FileOrigin(origin, length)

    def in_gzip(visit):
        first, last = visit.head.get("Range").removeprefix("bytes=").split("-")
        first, last = (int(first), int(last)) if first else (max(length - int(last), 0), length - 1)
        span = f"Content-Range: bytes {first}-{last}/{length}"
        body = chunk(gzip.compress(file.body[first : last + 1], 1)) + LAST_CHUNK
        fields = FRESH, 'ETag: "v0"', "Content-Encoding: gzip", CHUNKED, span
        visit.reply(body, *fields, status=206)

    answer_ranges_with(origin, file, in_gzip)
    if cold:
        reply = await proxy.get("/", "Range: bytes=-100", "Accept-Encoding: gzip")
        assert (reply.status, reply.body) == (206, file.body[-100:])
    else:
        file.break_at = [length // 2]
    for _ in range(2):
        assert is_whole(await proxy.get("/", "Accept-Encoding: gzip"), file)


async def test_an_origin_that_sends_right_parts_in_chunks_is_asked_for_no_more(start, origin):
    proxy, file = await start(), FileOrigin(origin, LONG, chunked=True)
    reply = await proxy.get("/", f"Range: bytes={9 * MIB}-{9 * MIB + 9}")
    assert reply.body == file.body[9 * MIB : 9 * MIB + 10]
    assert is_whole(await proxy.get(), file)
    assert file.sent == LONG


@pytest.mark.parametrize("surplus", [-1, 1])
async def test_a_long_part_with_the_wrong_count_is_not_kept(start, origin, surplus):
    proxy, file = await start(), FileOrigin(origin, LONG)
    body = chunk(bytes(MIB + surplus)) + LAST_CHUNK
    span = f"Content-Range: bytes {5 * MIB}-{6 * MIB - 1}/{LONG}"
    fields = FRESH, 'ETag: "v0"', CHUNKED, span
    answer_ranges_with(origin, file, lambda visit: visit.reply(body, *fields, status=206))
    client = await proxy.open("/", f"Range: bytes={5 * MIB}-{6 * MIB - 1}")
    await client.head()
    assert not (await client.finish()).whole
    origin.handler = file.answer
    assert is_whole(await proxy.get(), file)


@pytest.mark.parametrize("status", [429, 503])
async def test_the_error_for_a_missing_part_keeps_retry_after(start, origin, status):
    proxy = await start()
    FileOrigin(origin, LONG)
    await proxy.get("/", "Range: bytes=0-9")
    origin.always(b"later", "Retry-After: 60", status=status)
    reply = await proxy.get()
    assert (reply.status, reply.get("Retry-After")) == (status, "60")


async def test_a_whole_file_stays_until_a_whole_one_replaces_it(start, origin, clock):
    proxy, file = await start(stale_if_error="1h"), FileOrigin(origin, LONG)
    old = (await proxy.get()).body
    clock.advance(61)
    file.change()
    file.hold_at, file.break_at = 3 * MIB, [3 * MIB]
    client = await proxy.open()
    await client.head()
    origin.handler = lambda visit: visit.reply(b"down", status=503)
    # The new version is being read, and cannot give this request its bytes.
    assert (await proxy.get("/", f"Range: bytes={LONG - 5}-")).body == old[-5:]
    file.release()
    assert not (await client.finish()).whole
    await until(lambda: not proxy.cache.flights)
    assert (await proxy.get()).body == old

    origin.handler = file.answer
    clock.advance(5)
    await until(lambda: not proxy.cache.flights)
    assert (await proxy.get("/", "Range: bytes=0-4", "Cache-Control: no-cache")).body == file.body[
        :5
    ]
    await until(lambda: not proxy.cache.flights)
    asked = len(file.asked)
    assert (is_whole(await proxy.get(), file), len(file.asked)) == (True, asked)


async def test_clients_share_a_new_version_that_has_yet_to_replace_the_old(start, origin, clock):
    proxy, file = await start(stale_if_error="1h"), FileOrigin(origin, LONG)
    await proxy.get()
    clock.advance(61)
    file.change()
    file.hold_at = 3 * MIB
    clients = [await proxy.open(), await proxy.open()]
    await clients[0].head()
    clients.append(await proxy.open())
    file.release()
    replies = await asyncio.gather(clients[0].finish(), *(c.reply() for c in clients[1:]))
    assert ([is_whole(reply, file) for reply in replies], file.sent) == ([True] * 3, 2 * LONG)


@pytest.mark.parametrize(
    ("status", "fields"), [(404, []), (200, ['ETag: "ann"', "Cache-Control: private"])], ids=str
)
async def test_one_users_answer_for_a_part_leaves_the_parts_of_others(
    start, origin, status, fields
):
    proxy, file = await start(), FileOrigin(origin, LONG)
    await proxy.get("/", f"Range: bytes=0-{4 * MIB - 1}")
    origin.always(b"ann's", *fields, status=status)
    assert (await proxy.get("/", "Authorization: ann")).body == b"ann's"
    origin.handler = file.answer
    assert (is_whole(await proxy.get(), file), file.sent) == (True, LONG)


@pytest.mark.parametrize("disk", [False, True])
@pytest.mark.parametrize(
    ("target", "login"),
    [
        (
            "/",
            ["Authorization: AWS4-HMAC-SHA256 Credential=a, SignedHeaders=host;range, Signature=1"],
        ),
        ("/", ["Authorization: SharedKey account:1"]),
        ("/?X-Amz-SignedHeaders=host%3Brange&X-Amz-Signature=1", []),
    ],
    ids=["header", "azure", "query"],
)
async def test_a_range_that_a_signature_covers_is_sent_as_it_is(start, origin, disk, target, login):
    proxy, file = await start(disk), FileOrigin(origin, LONG, fields=[])
    origin.handler = lambda visit: (
        file.answer(visit) if visit.head.get("Range") == "bytes=5-9" else visit.reply(status=403)
    )
    reply = await proxy.get(target, "Range: bytes=5-9", *login)
    assert (reply.status, reply.body, len(origin.visits)) == (206, file.body[5:10], 1)


@pytest.mark.parametrize("same", [True, False])
@pytest.mark.parametrize("cut", [8 * MIB + 1, 10 * MIB])
async def test_a_body_that_has_moved_to_a_file_goes_on_only_from_an_equal_member(
    start, origin, same, cut
):
    body = content(LONG)

    async def break_off(visit):
        origin.handler = second.handler = lambda visit: visit.reply(
            chunk(body if same else b"x" + body[1:]) + LAST_CHUNK, FRESH, CHUNKED
        )
        visit.begin(FRESH, CHUNKED)
        await visit.write(chunk(body[:cut]))
        visit.close()

    async with Origin() as second:
        origin.handler = second.handler = break_off
        client = await (await start(origin=[origin.url, second.url])).open()
        await client.head()
        reply = await client.finish()
    assert (reply.whole, reply.body == body) == (same, same)


@pytest.mark.parametrize("kind", [{}, {"etag": False}, {"chunked": True, "etag": False}], ids=str)
@pytest.mark.parametrize("breaks", [True, False])
async def test_a_version_too_large_to_store_removes_the_old_one_only_once_it_is_whole(
    start, origin, clock, kind, breaks
):
    proxy = await start(False, stale_if_error="1h")
    origin.always(b"old", FRESH)
    await proxy.get()
    clock.advance(61)
    file = FileOrigin(origin, LONG, **kind)
    file.hold_at, file.break_at = 10 * MIB, [10 * MIB] * breaks
    client = await proxy.open()
    await client.head()
    origin.always(b"down", status=503)
    file.release()
    assert (await client.finish()).whole != breaks
    await until(lambda: not proxy.cache.flights)
    assert (await proxy.get()).body == (b"old" if breaks else b"down")
