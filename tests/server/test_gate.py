import asyncio
import time

from dhproxy.server.gate import Gate
from dhproxy.server.settings import Settings


async def test_a_rate_is_kept_and_turns_go_to_those_who_came_first():
    gate, turns = Gate(Settings(origin_rate=100)), []

    async def fetch(number):
        await gate.enter()
        turns.append((number, time.monotonic()))
        gate.leave()

    began, tasks = time.monotonic(), []
    for number in range(40):
        tasks.append(asyncio.create_task(fetch(number)))
        await asyncio.sleep(0.001)
    await asyncio.gather(*tasks)
    assert [number for number, _ in turns] == list(range(40))
    assert all(at - began >= (number - 4) / 100 for number, at in turns)


async def test_a_newcomer_cannot_take_a_turn_that_was_freed_for_the_queue():
    gate = Gate(Settings(max_fetches=1))
    await gate.enter()
    queued = asyncio.create_task(gate.enter())
    await asyncio.sleep(0)
    newcomer = asyncio.create_task(gate.enter())
    gate.leave()
    await queued
    assert (newcomer.done(), gate.inside, gate.queued) == (False, 1, 1)
    gate.configure(Settings(max_fetches=2))
    await newcomer
    assert (gate.inside, gate.queued) == (2, 0)
