"""Waiting for a node's clients and fetches to finish."""

import asyncio
import contextlib
from collections.abc import Callable

from dhproxy.server.runtime.node import Node

PATIENCE = 1.0
"""Where a client can connect again, its connection is closed only after this many idle seconds.
Until then its next request may be on its way, and the reply to that says that it is the last.
"""
_POLL_SECONDS = 0.02


def unfinished(node: Node) -> set[object]:
    """What may still need the cache: the fetches, and the connections that are not downloads."""
    connections = node.listener.connections
    return {*node.deps.cache.flights, *(each for each in connections if not each.only_sends)}


async def until(node: Node, done: Callable[[], bool], seconds: float | None) -> None:
    """Or until that time has passed."""
    clock = node.deps.clock
    with contextlib.suppress(TimeoutError):
        async with contextlib.nullcontext() if seconds is None else clock.timeout(seconds):
            await asyncio.sleep(0)  # A connection that was just accepted is not listed before.
            while not done():
                await node.listener.check_timeouts()
                await asyncio.sleep(_POLL_SECONDS)
