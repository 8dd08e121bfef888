import asyncio
import time

from dhproxy.clock import Clock
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.settings import Settings
from dhproxy.server.upstream.limiter import Limiter

ORIGIN = Origin("http", "example.org", 80)


async def test_a_rate_is_kept_and_turns_go_to_those_who_came_first():
    limiter, turns = Limiter(Settings(origin_rate=100), Clock()), []

    async def fetch(number):
        await limiter.enter(ORIGIN)
        turns.append((number, time.monotonic()))
        limiter.leave(ORIGIN)

    began, tasks = time.monotonic(), []
    for number in range(40):
        tasks.append(asyncio.create_task(fetch(number)))
        await asyncio.sleep(0.001)
    await asyncio.gather(*tasks)
    assert [number for number, _ in turns] == list(range(40))
    assert all(at - began >= (number - 4) / 100 for number, at in turns)


async def test_a_newcomer_cannot_take_a_turn_that_was_freed_for_the_queue():
    limiter = Limiter(Settings(max_fetches=1), Clock())
    await limiter.enter(ORIGIN)
    queued = asyncio.create_task(limiter.enter(ORIGIN))
    await asyncio.sleep(0)
    newcomer = asyncio.create_task(limiter.enter(ORIGIN))
    limiter.leave(ORIGIN)
    await queued
    assert (newcomer.done(), limiter.active, limiter.queued) == (False, 1, 1)
    limiter.configure(Settings(max_fetches=2))
    await newcomer
    assert (limiter.active, limiter.queued) == (2, 0)
