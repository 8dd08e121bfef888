"""Indexes that wait for their turn to be rewritten."""

import asyncio
import tracemalloc

from dhproxy.server.mirror import indexes
from tests.server.mirror.test_indexes import JSON, packument, tarballs
from tests.server.rig import until

KIB = 1024


async def take_all_room(proxy):
    """As long indexes do. Returns the function that gives it back."""
    room, taken = proxy.node.mirrors.workspace.room, 0
    while not room.locked():
        taken += await room.acquire()
    return lambda: [room.release() for _ in range(taken)]


async def test_their_memory_is_bounded(mirror, origin, monkeypatch):
    monkeypatch.setattr(indexes, "_ALL_IN_MEMORY", 256 * KIB)
    origin.always(body := packument(origin.url, 200), JSON)
    proxy = await mirror("npm", max_fetches=2)
    give_back = await take_all_room(proxy)
    tracemalloc.start()
    try:
        replies = asyncio.gather(*(proxy.get(f"/npm/a{n}") for n in range(24)))
        await until(lambda: len(origin.visits) == 24 and not proxy.exchanges)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    give_back()
    assert all(tarballs(r.body) == {"http://site.test/npm/a/-/a-1.tgz"} for r in await replies)
    assert held < 24 * len(body) * 0.7


async def test_a_short_one_does_not_wait_for_long_ones(mirror, origin):
    origin.always(packument(origin.url), JSON)
    proxy = await mirror("npm")
    give_back = await take_all_room(proxy)
    try:
        reply = await asyncio.wait_for(proxy.get("/npm/a"), 10)
    finally:
        give_back()
    assert tarballs(reply.body) == {"http://site.test/npm/a/-/a-1.tgz"}
