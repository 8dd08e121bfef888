"""Long bodies: one fetch for all, ranges of cold ones, and fetches that break off or change."""

import asyncio
import contextlib
import email
import os
import random

import pytest

from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.rig import until

LENGTH = 12 * MIB + 345
"""More than a fetch keeps in memory with the settings below."""


@pytest.fixture
def start(serve, tmp_path):
    async def start(disk=True, **settings):
        folder = tmp_path / "cache" if disk else None
        return await serve(max_bytes="16MiB", max_object_bytes="1MiB", cache_dir=folder, **settings)

    return start


either = pytest.mark.parametrize("disk", [True, False], ids=["disk", "no disk"])


def is_whole(reply, file):
    return reply.whole and reply.status == 200 and reply.body == file.body


async def part(proxy, file, first, count, *fields):
    reply = await proxy.get("/", f"Range: bytes={first}-{first + count - 1}", *fields)
    assert (reply.status, reply.body == file.body[first : first + count]) == (206, True)
    return reply


async def begun(proxy, count=MIB, *fields):
    client = await proxy.open("/", *fields)
    await client.head()
    await client.read(count)
    return client


@either
@pytest.mark.parametrize(
    "kind", [{}, {"ranges": False}, {"etag": False}, {"chunked": True, "ranges": False}], ids=str
)
async def test_one_fetch_serves_early_late_and_stalled_clients(start, origin, disk, kind):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH, **kind)
    file.hold_at = 10 * MIB
    stalled = await proxy.open()
    early, late = await begun(proxy, 9 * MIB), await begun(proxy, 9 * MIB)
    file.release()
    assert is_whole(await early.finish(), file)
    assert (await late.finish()).cache_status.endswith("collapsed")
    assert is_whole(await late.finish(), file)
    assert is_whole(await stalled.reply(), file)
    assert (file.asked, proxy.stats.fetched_bytes) == ([None], LENGTH)

    await until(lambda: not proxy.cache.space.temp_bytes)
    assert is_whole(await proxy.get(), file)
    assert len(file.asked) == (1 if disk else 2)


async def test_a_body_in_a_file_reaches_a_client_on_either_transport(start, origin, tcp_and_tls):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    assert is_whole(await proxy.get(), file)
    client = await proxy.open()
    await asyncio.sleep(0.05)  # Lets the socket fill.
    reply = await client.reply()
    assert (is_whole(reply, file), reply.cache_status) == (True, "hit; ttl=60")
    assert (await proxy.get(method="HEAD")).get("Content-Length") == str(LENGTH)


@either
async def test_a_cold_range_is_asked_for_at_once_and_pulls_no_more(start, origin, disk):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH)
    reply = await part(proxy, file, 9 * MIB + 7, 100)
    assert reply.get("Content-Range") == f"bytes {9 * MIB + 7}-{9 * MIB + 106}/{LENGTH}"
    await proxy.settle()
    assert file.asked == [f"bytes={9 * MIB}-{10 * MIB - 1}"]
    assert (await proxy.get("/other", "Range: bytes=-5")).body == file.body[-5:]


async def test_parts_are_joined_and_only_missing_ones_are_fetched(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    await part(proxy, file, 0, 10)
    await until(lambda: not proxy.cache.flights)
    assert (await part(proxy, file, 4 * MIB, 2 * MIB)).cache_status == "fwd=partial; stored"
    assert (await part(proxy, file, 5 * MIB, 10)).cache_status == "hit; ttl=60"
    assert is_whole(await proxy.get(), file)
    assert file.asked[2:] == [f"bytes={MIB}-{4 * MIB - 1}", f"bytes={6 * MIB}-{LENGTH - 1}"]
    assert file.sent == LENGTH


async def test_several_cold_ranges_in_one_request(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    reply = await proxy.get("/", "Range: bytes=9000000-9000009,0-4")
    heading = f"Content-Type: {reply.get('Content-Type')}\r\n\r\n".encode()
    got = [
        p.get_payload(decode=True) for p in email.message_from_bytes(heading + reply.body).walk()
    ]
    assert got[1:] == [file.body[9000000:9000010], file.body[:5]]
    assert file.sent <= 2 * MIB


@either
async def test_a_seek_does_not_wait_for_a_fetch_that_is_far_behind(start, origin, disk):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH)
    file.hold_at = 2 * MIB
    whole = await begun(proxy)
    await asyncio.gather(*(part(proxy, file, 8 * MIB + n, 4 * MIB + 300) for n in range(4)))
    file.release()
    assert is_whole(await whole.finish(), file)
    assert len(file.asked) == 2
    assert proxy.stats.fetched_bytes < LENGTH + MIB


@pytest.mark.parametrize("kind", [{"ranges": False}, {"etag": False}], ids=str)
async def test_a_far_range_takes_one_fetch_where_parts_cannot_be_joined(start, origin, kind):
    proxy, file = await start(), FileOrigin(origin, LENGTH, **kind)
    await part(proxy, file, 9 * MIB + 7, 100)
    assert len(file.asked) == 1
    assert is_whole(await proxy.get(), file)
    assert len(file.asked) == (2 if file.ranges else 1)


async def test_a_short_body_that_began_as_a_part_is_completed_for_memory(serve, origin):
    proxy, file = await serve(), FileOrigin(origin, 4 * MIB)
    await part(proxy, file, 3 * MIB, 10)
    await until(lambda: proxy.entries)
    assert (is_whole(await proxy.get(), file), file.sent) == (True, 4 * MIB)


@pytest.mark.parametrize(("disk", "length"), [(True, LENGTH), (False, LENGTH), (False, MIB)])
async def test_a_fetch_that_breaks_off_is_resumed_unseen(start, origin, disk, length):
    proxy, file = await start(disk), FileOrigin(origin, length)
    file.break_at = [length // 3, length // 3 + 50, length - 1]
    assert all(is_whole(reply, file) for reply in await (await proxy.burst(3)))
    assert not file.break_at
    assert {visit.head.get("If-Range") for visit in origin.visits[1:]} == {'"v0"'}
    assert file.sent < length + MIB


@either
async def test_a_change_midway_cuts_the_reply_and_never_mixes_versions(start, origin, disk):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH)
    old, file.hold_at, file.break_at = file.body, 3 * MIB, [3 * MIB]
    client = await begun(proxy)
    file.change()
    file.release()
    reply = await client.finish()
    assert (reply.whole, old.startswith(reply.body)) == (False, True)
    assert is_whole(await proxy.get(), file)


async def test_a_change_between_requests_is_found_before_any_byte_is_sent(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    await part(proxy, file, 0, MIB)
    file.change()
    assert is_whole(await proxy.get(), file)


async def test_an_origin_whose_every_answer_is_a_new_version_still_serves(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    origin.handler = lambda visit: (file.change(), file.answer(visit))[1]
    await part(proxy, file, 0, MIB)
    reply = await proxy.get("/", "Range: bytes=9000000-9000009", 'If-Range: "old"')
    assert (is_whole(reply, file), len(file.asked) <= 5) == (True, True)


@either
async def test_a_latecomer_to_an_expired_fill_revalidates_and_shares_it(start, origin, clock, disk):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH)
    file.hold_at = 2 * MIB
    first = await begun(proxy)
    clock.advance(100)
    late = await begun(proxy)
    file.release()
    replies = [await first.finish(), await late.finish()]
    assert [is_whole(reply, file) for reply in replies] == [True, True]
    assert ("fwd-status=304" in replies[1].cache_status, file.sent) == (True, LENGTH)


@either
async def test_a_purge_lets_readers_finish_and_nobody_join(start, origin, disk):
    proxy, file = await start(disk), FileOrigin(origin, LENGTH)
    old, file.hold_at = file.body, 2 * MIB
    first = await begun(proxy)
    await proxy.purge(url="/")
    file.change()
    second = await begun(proxy)
    file.release()
    assert (await first.finish()).body == old
    assert is_whole(await second.finish(), file)


async def test_each_part_is_fetched_with_its_own_readers_credentials(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH, fields=["Cache-Control: s-maxage=60"])
    await part(proxy, file, 0, MIB, "Authorization: first")
    await part(proxy, file, 5 * MIB, MIB, "Authorization: second")
    origin.always(b"who are you?", status=401)
    assert (await proxy.get("/", "Range: bytes=9000000-")).status == 401
    assert [v.head.get("Authorization") for v in origin.visits] == ["first", "second", None, None]
    assert proxy.entries


@pytest.mark.parametrize("field", ["Cache-Control: private", "Set-Cookie: a=1"])
async def test_a_part_that_may_not_be_shared_is_not_kept(start, origin, field):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    await part(proxy, file, 0, MIB)
    file.fields = [FRESH, field]
    await part(proxy, file, 5 * MIB, MIB)
    assert proxy.entries["/"].file.held == MIB
    assert (await proxy.get("/private", "Range: bytes=9000000-9000001")).status == 206
    assert list(proxy.entries) == ["/"]


async def test_a_part_that_is_missing_is_not_fetched_for_only_if_cached(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    await part(proxy, file, 0, MIB)
    await part(proxy, file, 5, 5, "Cache-Control: only-if-cached")
    assert (await proxy.get("/", "Cache-Control: only-if-cached")).status == 504


async def test_a_range_past_the_end_and_a_stale_if_range_of_a_cold_body(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    assert (await proxy.get("/a", f"Range: bytes={2 * LENGTH}-")).status == 416
    assert is_whole(await proxy.get("/b", "Range: bytes=9000000-", 'If-Range: "old"'), file)


@pytest.mark.parametrize("kind", [{}, {"etag": False}, {"chunked": True, "ranges": False}], ids=str)
async def test_past_the_bound_on_temporary_files_every_client_still_finishes(start, origin, kind):
    proxy = await start(False, max_temp_bytes="9MiB")
    file = FileOrigin(origin, 2 * LENGTH, **kind)
    replies = await proxy.burst(3)
    while not replies.done():
        assert proxy.cache.space.temp_bytes <= 9 * MIB
        await asyncio.sleep(0.002)
    assert [is_whole(reply, file) for reply in await replies] == [True] * 3


async def test_a_fill_ends_with_its_last_reader(start, origin):
    proxy, file = await start(), FileOrigin(origin, 4 * LENGTH)
    file.hold_at = 2 * MIB
    (await begun(proxy)).reset()
    await until(lambda: not proxy.connections)
    file.release()
    await proxy.settle()
    assert proxy.stats.fetched_bytes < 4 * MIB


@pytest.mark.parametrize("seed", range(3))
async def test_any_ranges_amid_breaks_purges_and_evictions_get_the_right_bytes(start, origin, seed):
    proxy, dice = (
        await start(seed > 0, **{"max_disk_bytes": "20MiB"} if seed else {}),
        random.Random(seed),
    )
    file = FileOrigin(origin, LENGTH, ranges=seed != 2)

    async def read():
        for _ in range(3):
            first = dice.randrange(LENGTH)
            last = min(first + dice.choice([0, 1000, MIB, 3 * MIB]), LENGTH - 1)
            reply = await proxy.get(f"/{dice.randrange(3)}", f"Range: bytes={first}-{last}")
            assert (reply.status, reply.body == file.body[first : last + 1]) == (206, True)
            if dice.random() < 0.1:
                await proxy.purge(url=f"/{dice.randrange(3)}")
            file.break_at = [dice.randrange(LENGTH)]
            assert proxy.store.disk_bytes <= 20 * MIB

    await asyncio.gather(*(read() for _ in range(4)))


@pytest.mark.parametrize("sent", [b"0123", b"0123456789"])
async def test_a_chunked_part_must_be_as_long_as_it_says(start, origin, sent):
    proxy = await start()
    body = chunk(sent) + LAST_CHUNK
    origin.always(body, FRESH, CHUNKED, "Content-Range: bytes 0-4/5", status=206)
    with contextlib.suppress(EOFError, ConnectionError):
        await proxy.get("/", "Range: bytes=-5")
    await proxy.settle()
    assert not proxy.entries


@pytest.mark.parametrize(
    ("fields", "credentials"),
    [([], "Authorization: mine"), ([], "Cookie: mine=1"), ([FRESH, "Vary: X-User"], "X-User: me")],
    ids=str,
)
async def test_a_part_is_not_shared_on_the_word_of_another_response(
    start, origin, fields, credentials
):
    proxy = await start()
    file = FileOrigin(origin, LENGTH, fields=["Cache-Control: public, max-age=60"])
    await part(proxy, file, 0, MIB)
    # The user's own copy, which has the same date and length.
    public, file.body, file.fields = file.body, file.body[::-1], fields
    await part(proxy, file, 5 * MIB, MIB, credentials)
    file.body, file.fields = public, ["Cache-Control: public, max-age=60"]
    await part(proxy, file, 5 * MIB, MIB)


async def test_a_hole_is_mended_from_an_origin_that_states_no_length(start, origin, tmp_path):
    proxy, file = await start(), FileOrigin(origin, LENGTH, chunked=True, ranges=False)
    await proxy.get()
    await proxy.cache.space.settle()
    os.truncate(*tmp_path.glob("cache/bodies/*/*"), 7 * MIB)
    assert is_whole(await proxy.get(), file)


async def test_a_request_that_passes_the_cache_is_resumed_with_one_range(start, origin):
    proxy, file = await start(False), FileOrigin(origin, MIB, fields=["Cache-Control: private"])
    await proxy.get()
    file.fields, file.break_at = [FRESH], [MIB // 2]
    assert is_whole(await proxy.get("/", "Range: bytes=5-", 'If-Range: "old"'), file)
    assert file.asked[2:] == [f"bytes={MIB // 2}-{MIB - 1}"]
    assert origin.visits[-1].head.get("If-Range") == '"v0"'


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_long_body_is_stored_though_a_refusal_came_before_it(start, origin, chunked):
    proxy = await start()
    origin.always(b"log in", status=401)
    assert (await proxy.get()).status == 401
    file = FileOrigin(origin, LENGTH, chunked=chunked, fields=["Cache-Control: s-maxage=60"])
    for _ in range(2):
        assert is_whole(await proxy.get("/", "Authorization: a"), file)
    assert file.asked == [None]


@pytest.mark.parametrize(("method", "fields"), [("HEAD", []), ("GET", ["Range: bytes=0-99"])])
async def test_a_file_stays_whole_when_the_origin_sends_its_version_again(
    start, origin, clock, method, fields
):
    proxy, file = await start(), FileOrigin(origin, LENGTH, conditions=False)
    await proxy.get()
    clock.advance(61)
    assert (await proxy.get("/", *fields, method=method)).status in (200, 206)
    assert is_whole(await proxy.get(), file)
    assert (len(file.asked), proxy.stats.fetched_bytes) == (2, LENGTH)
    clock.advance(61)
    file.change()
    assert is_whole(await proxy.get(), file)


@pytest.mark.parametrize(("status", "told"), [(429, 429), (503, 503), (500, 502)])
async def test_an_origin_that_is_too_busy_for_a_missing_part(start, origin, status, told):
    proxy, file = await start(), FileOrigin(origin, LENGTH)
    await part(proxy, file, 5 * MIB, 100)
    origin.always(b"later", status=status)
    assert (await proxy.get()).status == told


async def test_one_clients_rate_limit_is_not_anothers(start, origin):
    proxy, file = await start(), FileOrigin(origin, LENGTH, fields=["Cache-Control: s-maxage=60"])
    await part(proxy, file, 5 * MIB, 100)
    limited = asyncio.Queue()
    origin.handler = limited.put
    first, visit = await proxy.open("/", "Authorization: a"), await limited.get()
    origin.handler = file.answer
    second = await proxy.open("/", "Authorization: b")
    await until(lambda: proxy.waiters == 2)
    visit.reply(b"slow down", status=429)
    assert (await first.reply()).status == 429
    assert is_whole(await second.reply(), file)
