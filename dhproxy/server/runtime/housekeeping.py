"""The work that a node does ten times a second: time limits, evicted bodies and shadows."""

import logging
from itertools import count

from dhproxy.server.pipeline.fetch import fetcher
from dhproxy.server.runtime.node import Node

log = logging.getLogger("dhproxy")

TICK = 0.1
_TICKS_A_SWEEP = 3
_SHADOW_LAG = 0.25
"""Shadows run this far behind, since they hear of a request only once it is answered."""


async def run(node: Node) -> None:
    clock, cache = node.deps.clock, node.deps.cache
    for tick in count(1):
        due = clock.monotonic() + TICK
        await clock.sleep(TICK)
        now = clock.monotonic()
        node.telemetry.stats.loop_lag.observe(max(now - due, 0))
        try:
            node.origins.check_timeouts()
            fetcher.check_timeouts(node.deps)
            if tick % _TICKS_A_SWEEP == 0:
                await node.listener.check_timeouts()
                node.budget.owed = node.listener.limit_evicted_bodies(cache.store)
            if shadows := node.telemetry.shadows:
                pending = [flight.began for flight in cache.flights if not flight.seconds]
                shadows.advance(min(pending, default=now) - _SHADOW_LAG)
        except Exception:
            log.exception("housekeeping failed")  # Every time limit depends on its going on.
