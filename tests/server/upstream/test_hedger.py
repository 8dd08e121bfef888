"""With --hedge, a slow fetch races a second request."""

import pytest

from dhproxy.errors import InputError
from dhproxy.server.config.loading import load
from tests.server.messages import FRESH
from tests.server.origin import Origin
from tests.server.rig import until


@pytest.fixture
def warmed(manual_clock, serve, origin):
    async def start(*others, **settings):
        members = [origin, *others]
        proxy = await serve(origin=[one.url for one in members], hedge=True, **settings)
        for one in members:
            one.always()
        for number in range(20):
            await proxy.get(f"/{number}")
        for one in members:
            one.handler, one.visits = None, []
        return proxy

    return start


@pytest.mark.parametrize(("winner", "result"), [(0, "lost"), (1, "won")])
async def test_the_first_head_serves_every_waiter_and_the_other_is_cancelled(
    warmed, origin, manual_clock, winner, result
):
    proxy = await warmed()
    replies, first = await proxy.burst(3), await origin.next()
    await manual_clock.elapse(0.02)
    visits = [first, await origin.next()]
    visits[winner].reply(b"page", FRESH)
    assert [reply.body for reply in await replies] == [b"page"] * 3
    await until(visits[1 - winner].reader.at_eof)
    assert (
        f'dhproxy_hedges_total{{result="{result}"}} 1.0'
        in (await proxy.admin("/metrics")).body.decode()
    )


async def test_the_second_request_goes_to_another_member_even_a_busier_one(
    warmed, origin, manual_clock
):
    async with Origin() as other:
        proxy = await warmed(other)
        posts = [await proxy.open(method="POST") for _ in range(4)]
        for visit in await origin.take(2):
            visit.reply()
        await other.take(2), await posts[0].reply(), await posts[2].reply()
        asked, _ = proxy.get("/slow"), await origin.next()
        await manual_clock.elapse(0.02)
        (await other.next()).reply(b"other")
        assert (await asked).body == b"other"
        await other.stop()


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("how", [b"HTTP/1.1 503 No\r\nContent-Length: 0\r\n\r\n", b"junk"])
async def test_a_quick_failure_beats_no_slow_success(warmed, origin, manual_clock, failing, how):
    proxy = await warmed()
    asked, first = proxy.get(), await origin.next()
    await manual_clock.elapse(0.02)
    visits = [first, await origin.next()]
    visits[failing].end(how)
    await proxy.admin("/healthz")
    visits[1 - failing].reply(b"page")
    assert (await asked).body == b"page"


@pytest.mark.parametrize(
    ("settings", "method", "body"),
    [({}, "POST", None), ({}, "GET", b"x"), ({"max_fetches": 1}, "GET", None)],
)
async def test_what_is_unsafe_or_past_the_cap_is_not_hedged(
    warmed, origin, manual_clock, settings, method, body
):
    proxy = await warmed(**settings)
    asked, visit = proxy.get(method=method, body=body), await origin.next()
    await manual_clock.elapse(1)
    assert (len(proxy.exchanges), proxy.queued_fetches) == (1, 0)
    visit.reply()
    assert (await asked).status == 200


@pytest.mark.parametrize("field", ["X-HTTP-Method-Override: DELETE", "Accept: text/event-stream"])
async def test_a_get_that_is_no_download_is_not_hedged(warmed, origin, manual_clock, field):
    proxy = await warmed()
    asked, visit = proxy.get("/", field), await origin.next()
    await manual_clock.elapse(1)
    assert proxy.node.origins.limiter.active == 1
    visit.reply()
    assert (await asked).status == 200


async def test_the_second_request_avoids_a_member_that_hangs(warmed, origin, manual_clock):
    async with Origin() as other:
        proxy = await warmed(other)
        hung = proxy.health_of(other.url).origin
        proxy.node.origins.health.failed(hung, "it timed out", unreached=False, hangs=True)
        asked, _ = proxy.get("/slow"), await origin.next()
        origin.always(b"page")
        await manual_clock.elapse(0.02)
        await until(lambda: asked.done() or other.visits)
        assert not other.visits
        assert (await asked).body == b"page"


async def test_a_client_that_leaves_ends_both_requests(warmed, origin, manual_clock):
    proxy = await warmed(cache=False)
    client, _ = await proxy.open(), await origin.next()
    await manual_clock.elapse(0.02)
    await origin.next()
    client.reset()
    await until(lambda: not proxy.exchanges)


def test_it_is_refused_with_slotted_time():
    with pytest.raises(InputError, match="--hedge"):
        load({"origin": "http://a.test", "hedge": "true", "slot": "1ms", "Z": "2"}, {}, None)
