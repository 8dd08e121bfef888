"""A dead or hanging member costs no request that is safe to repeat. No other is sent twice."""

import asyncio
import socket
from dataclasses import replace
from functools import partial

import pytest

from dhproxy.server.config.loading import load
from dhproxy.server.upstream.base import UpstreamRequest
from loadgen.processes import start_origin
from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.origin import Origin
from tests.server.rig import until

LONG = bytes(range(256)) * 1024


@pytest.fixture
async def second():
    async with Origin() as scripted:
        yield scripted


@pytest.fixture
def dead():
    """The URL of a port that refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


@pytest.fixture
async def pool(serve, origin, second):
    """Its first request goes to `origin`."""
    return await serve(origin=[origin.url, second.url])


def member(proxy, url):
    return proxy.health_of(url)


async def test_members_take_turns_each_under_its_own_name_and_path(serve, origin, second):
    proxy = await serve(origin=[f"{origin.url}/a", f"{second.url}/b/"])
    origin.always(), second.always()
    for number in range(4):
        await proxy.get(f"/{number}")
    assert [visit.target for visit in origin.visits] == ["/a/0", "/a/2"]
    assert [visit.target for visit in second.visits] == ["/b/1", "/b/3"]
    assert second.visits[0].head.fields[0] == ("Host", f"127.0.0.1:{second.port}")


@pytest.mark.parametrize(("method", "body"), [("GET", None), ("POST", b"form")])
async def test_a_member_that_cannot_be_reached_costs_no_request(serve, origin, dead, method, body):
    proxy = await serve(origin=[dead, origin.url])

    async def echo(visit):
        visit.reply(await visit.body())

    origin.handler = echo
    replies = [await proxy.get(f"/{n}", method=method, body=body) for n in range(4)]
    assert [(reply.status, reply.body) for reply in replies] == [(200, body or b"")] * 4
    assert len(origin.visits) == 4


@pytest.mark.parametrize("how", ["close", "reset"])
@pytest.mark.parametrize(
    ("method", "body", "status"),
    [("GET", None, 200), ("POST", None, 502), ("DELETE", None, 502), ("GET", b"x", 502)],
)
async def test_only_a_safe_request_goes_to_a_second_member(
    pool, origin, second, how, method, body, status
):
    origin.handler = lambda visit: getattr(visit, how)()
    second.always()
    assert (await pool.get(method=method, body=body)).status == status
    assert len(second.visits) == (status == 200)


async def test_a_member_that_hangs_is_passed_over_until_it_answers_a_check(
    manual_clock, serve, origin, second
):
    proxy = await serve(origin=[origin.url, second.url], first_byte_timeout="1s")
    second.always(b"second")
    asked, hanging = proxy.get("/first"), await origin.next()
    assert (await manual_clock.run_until(asked)).body == b"second"
    await manual_clock.run_until(lambda: len(origin.visits) == 2)
    check = await origin.next()
    assert (check.method, check.target) == ("HEAD", "/")
    assert [(await proxy.get(f"/{n}")).body for n in range(4)] == [b"second"] * 4

    origin.always(b"first")
    hanging.close(), check.reply()
    await until(lambda: member(proxy, origin.url).up)
    assert {(await proxy.get(f"/again/{n}")).body for n in range(2)} == {b"first", b"second"}


async def test_a_member_with_one_slow_page_still_covers_anothers_503(
    manual_clock, serve, origin, second
):
    proxy = await serve(origin=[origin.url, second.url], first_byte_timeout="1s")
    slow, _ = proxy.get("/slow", method="POST"), await origin.next()
    origin.always(b"first"), second.always(b"", status=503)
    assert (await proxy.get("/meanwhile")).body == b"first"
    assert (await manual_clock.run_until(slow)).status == 504
    assert [(await proxy.get(f"/{n}")).body for n in range(3)] == [b"first"] * 3


async def test_a_member_that_is_slow_to_answer_gets_no_more_requests(pool, origin, second):
    second.always(b"second")
    slow, visit = pool.get("/slow"), await origin.next()
    assert [(await pool.get(f"/{n}")).body for n in range(4)] == [b"second"] * 4
    visit.reply(b"first")
    assert (await slow).body == b"first"


async def test_a_post_to_a_member_that_hangs_is_not_sent_again(manual_clock, serve, origin, second):
    proxy = await serve(origin=[origin.url, second.url], first_byte_timeout="1s")
    asked, _ = proxy.get(method="POST"), await origin.next()
    assert (await manual_clock.run_until(asked)).status == 504
    assert not second.visits


async def test_members_that_are_all_down_are_all_tried(pool, origin, second):
    origin.handler = second.handler = lambda visit: visit.close()
    assert (await pool.get()).status == 502
    second.always(b"back")
    assert (await pool.get()).body == b"back"


@pytest.mark.parametrize("status", [404, 429, 500])
async def test_an_error_of_the_page_is_an_answer(pool, origin, second, status):
    origin.always(b"", status=status)
    assert (await pool.get()).status == status
    assert member(pool, origin.url).up and not second.visits


@pytest.mark.parametrize("status", [502, 503, 504])
async def test_a_member_that_fails_at_once_costs_none_of_200_requests(pool, origin, second, status):
    origin.always(b"", status=status), second.always(b"page")
    replies = await asyncio.gather(*(pool.get(f"/{n}") for n in range(200)))
    assert {reply.status for reply in replies} == {200}
    assert not member(pool, origin.url).up
    assert [(await pool.get(method="POST")).status for _ in range(2)] == [200, 200]


async def test_a_post_that_gets_503_is_not_repeated_and_leaves_half_the_pool_up(
    pool, origin, second
):
    origin.always(b"", status=503), second.always(b"", status=503)
    assert [(await pool.get(method="POST")).status for _ in range(3)] == [503] * 3
    assert (len(origin.visits), len(second.visits)) == (1, 2)
    assert [member(pool, one.url).up for one in (origin, second)] == [False, True]


async def test_one_url_that_fails_everywhere_takes_no_member_down(serve, origin, second):
    pool = await serve(origin=[origin.url, second.url], max_fetches=1)
    for one in (origin, second):
        one.always(b"later", "Retry-After: 7", status=503)
    for _ in range(5):
        reply = await pool.get()
        assert (reply.status, reply.get("Retry-After"), reply.body) == (503, "7", b"later")
    assert member(pool, origin.url).up and member(pool, second.url).up


async def test_members_that_fail_every_url_are_down_and_are_still_asked(pool, origin, second):
    origin.always(b"", status=503), second.always(b"", status=503)
    assert {(await pool.get(f"/{n}")).status for n in range(4)} == {503}
    assert not (member(pool, origin.url).up or member(pool, second.url).up)
    second.always()
    assert (await pool.get()).status == 200


async def test_a_503_is_passed_on_if_no_other_member_answers(serve, origin, dead):
    pool = await serve(origin=[origin.url, dead])
    origin.always(b"later", status=503)
    assert (await pool.get()).body == b"later"


@pytest.mark.parametrize("home_page", [200, 503])
async def test_a_member_is_back_only_when_it_serves_again(
    manual_clock, serve, origin, second, home_page
):
    pool = await serve(origin=[origin.url, second.url])
    origin.always(b"", status=503), second.always()
    await pool.get()
    await manual_clock.run_until(lambda: len(origin.visits) >= 3)
    assert not member(pool, origin.url).up
    origin.handler = lambda visit: visit.reply(status=home_page if visit.target == "/" else 200)
    sick = member(pool, origin.url)
    await manual_clock.run_until(lambda: sick.up or sick.on_trial, within=30)
    assert ((await pool.get("/page")).status, sick.up) == (200, True)


async def test_a_part_comes_from_the_member_that_has_its_version(serve, origin, second, tmp_path):
    """Copies of one file have different entity tags where their file times differ."""
    pool = await serve(origin=[origin.url, second.url], cache_dir=tmp_path, max_object_bytes="1MiB")
    file, copy = FileOrigin(origin, 8 * MIB), FileOrigin(second, 8 * MIB)
    copy.version = 1
    for first in (2 * MIB, 6 * MIB, 2 * MIB):
        reply = await pool.get("/", f"Range: bytes={first}-{first + 9}")
        assert (reply.body, reply.get("ETag")) == (file.body[first:][:10], '"v0"')
    assert len(file.asked) == 2
    file.change(), await second.stop()
    assert (await pool.get("/", "Range: bytes=0-9")).body == file.body[:10]


async def test_a_short_response_that_breaks_off_is_replaced_whole(pool, origin, second):
    second.always(b"another page", 'ETag: "2"')
    asked, visit = pool.get(), await origin.next()
    visit.begin("Content-Length: 8", 'ETag: "1"')
    visit.send(b"half")
    visit.close()
    reply = await asked
    assert (reply.body, reply.get("ETag")) == (b"another page", '"2"')


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("sent", [0, 100_000])
@pytest.mark.parametrize("other", ["the same", "another tag", "other bytes"])
async def test_a_long_body_goes_on_from_a_member_that_has_the_same_one(
    pool, origin, second, chunked, sent, other
):
    framing = CHUNKED if chunked else f"Content-Length: {len(LONG)}"
    body = LONG[::-1] if other == "other bytes" else LONG
    tag = 'ETag: "2"' if other == "another tag" else 'ETag: "1"'
    second.always(chunk(body) + LAST_CHUNK if chunked else body, FRESH, framing, tag)
    client, visit = await pool.open(), await origin.next()
    visit.begin(FRESH, framing, 'ETag: "1"')
    visit.send(chunk(LONG[:sent]) if chunked and sent else LONG[:sent])
    await client.head()
    await client.read(sent)
    visit.close()
    reply = await client.finish()
    whole = other == "the same" or (other == "other bytes" and not sent)
    assert (reply.whole, reply.body == body, len(pool.entries)) == (whole, whole, whole)


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("first", [0, 2 * MIB])
async def test_the_next_member_is_asked_only_for_the_rest_of_a_long_body(
    serve, origin, second, cache, first
):
    pool = await serve(origin=[origin.url, second.url], cache=cache, max_object_bytes="1MiB")
    broken, other = FileOrigin(origin, 8 * MIB), FileOrigin(second, 8 * MIB)
    broken.break_at = [6 * MIB]
    reply = await pool.get("/", *[f"Range: bytes={first}-"] * bool(first))
    assert (reply.whole, reply.body == other.body[first:]) == (True, True)
    assert other.asked == [f"bytes={6 * MIB}-{8 * MIB - 1}"]


@pytest.mark.parametrize(
    ("framing", "tags"), [(CHUNKED, ['ETag: "v0"']), (f"Content-Length: {MIB}", [])]
)
async def test_a_rest_that_does_not_state_its_length_and_its_tag_is_not_taken(
    pool, origin, second, framing, tags
):
    FileOrigin(origin, 3 * MIB, ranges=False).break_at = [2 * MIB]
    rest = chunk(b"short") + LAST_CHUNK if framing == CHUNKED else bytes(MIB)
    span = f"Content-Range: bytes {2 * MIB}-{3 * MIB - 1}/{3 * MIB}"
    second.always(rest, FRESH, framing, span, *tags, status=206)
    assert ((await pool.get()).whole, len(pool.entries)) == (False, 0)


@pytest.mark.parametrize("other", ["no ranges", "another version", "private"])
async def test_the_rest_of_a_long_body_is_taken_only_if_it_fits(serve, origin, second, other):
    pool = await serve(origin=[origin.url, second.url], cache=False)
    broken, file = FileOrigin(origin, 4 * MIB), FileOrigin(second, 4 * MIB)
    broken.break_at, file.ranges = [2 * MIB], other != "no ranges"
    if other == "another version":
        file.change()
    elif other == "private":
        file.fields = ["Cache-Control: private"]
    reply = await pool.get()
    assert (reply.whole, broken.body.startswith(reply.body)) == (other == "no ranges", True)


async def test_the_cache_outlasts_members_but_not_a_move_to_another_site(pool, origin, second):
    def reload(*urls):
        routes = load({"origin": list(urls)}, {}, None).routes
        pool.reload(partial(replace, pool.settings, routes=routes))
        return routes[0].id

    origin.always(b"page", FRESH), second.always(b"new", FRESH)
    await pool.get()
    for urls in [(second.url,), (f"{second.url}/v2", second.url), (f"{second.url}/v2",)]:
        source = reload(*urls)
        assert (await pool.get()).body == b"page"
        await until(lambda source=source: pool.entries["/"].route_id == source)
    reload(second.url)
    assert (await pool.get()).body == b"new"


async def test_killing_one_of_two_origins_under_load_fails_no_get(serve):
    flags = ("--delay", "5ms", "--size", "200KiB")
    with start_origin(*flags) as doomed, start_origin(*flags) as other:
        proxy, replies = await serve(origin=[doomed.url, other.url]), []

        async def browse(client):
            for number in range(15):
                reply = await proxy.get(f"/{client}/{number}")
                replies.append((reply.status, reply.whole, len(reply.body)))
                if len(replies) == 80:
                    doomed.process.kill()

        await asyncio.gather(*map(browse, range(16)))
        assert replies == [(200, True, 200 * 1024)] * 240
        assert member(proxy, doomed.url).responses and not member(proxy, doomed.url).up


async def test_a_member_to_avoid_is_asked_last(pool, origin, second):
    origin.always(), second.always()
    route = pool.settings.routes[0]
    first, other = route.origins
    asked = []
    for avoid in ({first}, {first}, {other}, {first, other}):
        request = UpstreamRequest(b"GET", b"/", [], avoid=frozenset(avoid))
        response = await pool.node.origins.send(route, request)
        asked.append(response.member)
        response.close()
    assert asked[:3] == [other, other, first]


async def test_a_member_that_answers_500_at_once_gets_no_more_than_its_turns(pool, origin, second):
    origin.always(b"", status=500)
    for number in range(12):
        await pool.open(method="POST")
        await until(lambda: len(origin.visits) + len(second.visits) > number)  # noqa: B023
        await until(lambda: pool.waiters == len(second.visits))
    assert len(origin.visits) == 6


async def test_a_member_that_answers_500_for_every_page_is_down(pool, origin, second):
    origin.always(b"", status=500), second.always(b"page")
    statuses = [(await pool.get(f"/{n}")).status for n in range(20)]
    assert (statuses.count(500), member(pool, origin.url).up) == (3, False)
