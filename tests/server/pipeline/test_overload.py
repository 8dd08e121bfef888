"""More requests than turns at the origin: the queue's bound, and work for clients that left."""

import json

import pytest

from dhproxy.server.pipeline.fetch import fetcher
from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import FRESH
from tests.server.origin import Origin
from tests.server.rig import until

WHILE_REVALIDATING = "Cache-Control: max-age=60, stale-while-revalidate=600"


@pytest.fixture
def busy(serve, origin, manual_clock):
    """A proxy whose only turn is taken, that request's client, and its visit to the origin."""

    async def start(**settings):
        proxy = await serve(max_fetches=1, **settings)
        return proxy, await proxy.open("/first"), await origin.next()

    return start


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("how", ["close", "reset"])
async def test_queued_fetches_go_with_their_clients_and_hold_nothing(
    busy, origin, manual_clock, protocol, how, cache
):
    proxy, _, visit = await busy(cache=cache)
    for number in range(20):
        getattr(await proxy.open(f"/{number}"), how)()
    await until(lambda: proxy.waiters <= 1)
    await manual_clock.run_until(lambda: not proxy.queued_fetches, within=0.5)
    await until(lambda: len(proxy.cache.flights) <= 1 and len(proxy.connections) == 1)
    origin.always(b"page", FRESH)
    visit.reply()
    assert (await proxy.get("/calm")).body == b"page"
    assert [visit.target for visit in origin.visits] == ["/first", "/calm"]


async def test_a_queued_fetch_stays_for_its_last_client(busy, origin, manual_clock):
    proxy, _, visit = await busy()
    leaver, stayer = await proxy.open("/a"), await proxy.open("/a")
    leaver.close()
    await until(lambda: proxy.waiters == 2)
    await manual_clock.elapse(3)
    origin.always(b"page", FRESH)
    visit.reply()
    assert (await stayer.reply()).body == b"page"


async def test_a_queued_write_is_sent_though_its_client_has_closed(busy, origin, manual_clock):
    proxy, _, visit = await busy()
    client = await proxy.open("/a", method="DELETE")
    await client.half_close()
    await until(lambda: proxy.connections and proxy.waiters == 1)
    await manual_clock.elapse(3)
    origin.always(b"done")
    visit.reply()
    assert (await client.reply()).body == b"done"


async def test_a_fetch_that_all_have_left_yields_its_turn_only_to_a_queue(
    busy, origin, manual_clock
):
    proxy, client, _ = await busy()
    client.close()
    await until(lambda: proxy.waiters == 0)
    await manual_clock.elapse(3)
    assert len(proxy.exchanges) == 1
    origin.always(b"page", FRESH)
    assert (await manual_clock.run_until(proxy.get("/calm"), within=1)).body == b"page"


@pytest.mark.parametrize("protocol", ["http2"])
async def test_a_full_queue_refuses_at_once(busy, protocol):
    proxy, _, _ = await busy(max_connections=3)
    for number in range(3):
        await proxy.open(f"/{number}")
    reply = await proxy.get("/more")
    assert (reply.status, reply.get("Retry-After"), proxy.queued_fetches) == (503, "1", 3)


async def test_refreshes_keep_their_place_in_a_short_queue_and_join_no_long_one(
    serve, origin, manual_clock, monkeypatch
):
    monkeypatch.setattr(fetcher, "MOST_QUEUED_FOR_REFRESH", 2)
    proxy, pages = await serve(max_fetches=1), [f"/{number}" for number in range(6)]
    origin.always(b"v1", WHILE_REVALIDATING)
    for page in pages:
        await proxy.get(page)
    origin.handler = None
    manual_clock.advance(61)
    assert [(await proxy.get(page)).body for page in pages] == [b"v1"] * 6
    await manual_clock.elapse(3)
    assert (len(proxy.exchanges), proxy.queued_fetches) == (1, 2)


async def test_passing_requests_count_as_waiting_until_their_response(serve, origin):
    proxy = await serve(cache=False)
    burst = await proxy.burst(15)
    visits = await origin.take(15)
    assert json.loads((await proxy.admin("/status.json")).body)["waiters"] == 15
    for visit in visits:
        visit.reply()
    await burst
    assert proxy.waiters == 0


@pytest.fixture
async def two_sites(serve, origin, manual_clock, tmp_path):
    """A proxy with two turns, and the origin of its route /other/."""
    async with Origin() as other:
        file = tmp_path / "dhproxy.toml"
        file.write_text(f'[[route]]\nprefix = "/other/"\norigin = "{other.url}"\n')
        yield await serve(max_fetches=2, config_file=file), other


async def test_an_origin_that_hangs_keeps_no_turn_from_another(two_sites, origin, manual_clock):
    proxy, other = two_sites
    clients = [await proxy.open(f"/{number}") for number in range(5)]
    await origin.take(2)
    clients += [await proxy.open(f"/other/{number}") for number in range(3)]
    await manual_clock.run_until(lambda: len(other.visits) == 2, within=2)
    await manual_clock.elapse(3)
    assert (len(origin.visits), len(other.visits), proxy.queued_fetches) == (2, 2, 4)


async def test_a_free_turn_goes_to_the_origin_that_has_fewest(two_sites, origin):
    proxy, other = two_sites
    clients = [await proxy.open(f"/{number}") for number in range(5)]
    clients.append(await proxy.open("/other/"))
    other.always(b"page")
    (await origin.take(2))[0].reply()
    await until(lambda: len(origin.visits) == 3)
    assert len(other.visits) == 1


async def test_where_clients_give_up_turns_go_to_those_who_will_stay(busy, origin, manual_clock):
    proxy, _, visit = await busy()
    patient = await proxy.open("/patient")
    await manual_clock.elapse(2)
    clients = []
    for target in ("/leaving", "/next", "/newest"):
        clients.append(await proxy.open(target))
        await manual_clock.elapse(0.5)
    clients[0].close()
    await manual_clock.run_until(lambda: proxy.queued_fetches == 3, within=0.5)
    origin.always(b"page")
    visit.reply()
    await patient.reply(), await clients[1].reply(), await clients[2].reply()
    assert [visit.target for visit in origin.visits[1:]] == ["/patient", "/newest", "/next"]


async def test_a_queued_part_goes_with_its_client(serve, origin, manual_clock, tmp_path):
    proxy = await serve(max_fetches=1, cache_dir=tmp_path / "cache")
    FileOrigin(origin, 64 * MIB)
    await proxy.get("/file", "Range: bytes=0-9")
    await until(lambda: not proxy.exchanges)
    origin.handler = None
    holder = await proxy.open("/first")
    seekers = [await proxy.open("/file", f"Range: bytes={n * 8 * MIB}-") for n in range(1, 5)]
    await until(lambda: proxy.queued_fetches == 4)
    for seeker in seekers[1:]:
        seeker.close()
    await manual_clock.run_until(lambda: proxy.queued_fetches == 1, within=1)
    await manual_clock.elapse(3)
    assert proxy.queued_fetches == 1
    holder.close()


async def test_a_part_that_all_have_left_yields_its_turn(serve, origin, manual_clock, tmp_path):
    proxy = await serve(max_fetches=1, cache_dir=tmp_path / "cache")
    FileOrigin(origin, 8 * MIB)
    await proxy.get("/file", "Range: bytes=0-9")
    origin.handler = None
    seeker = await proxy.open("/file", f"Range: bytes={6 * MIB}-")
    await until(lambda: len(origin.visits) == 2)
    seeker.close()
    origin.always(b"page", FRESH)
    assert (await manual_clock.run_until(proxy.get("/calm"), within=2)).body == b"page"
