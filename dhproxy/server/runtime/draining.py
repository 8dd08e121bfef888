"""Waiting for a node's clients and fetches to finish."""

import asyncio
import contextlib
from collections.abc import Callable

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.fill import Fill
from dhproxy.server.runtime.node import Node

PATIENCE = 1.0
"""Where a client can connect again, its connection is closed only after this many idle seconds.
Until then its next request may be on its way, and the reply to that says that it is the last.
"""
_POLL_SECONDS = 0.02


def fills(node: Node) -> set[Fill]:
    """Those that are writing to the cache folder."""
    files = [file for file in node.deps.cache.space.files if isinstance(file, BodyFile)]
    return {fill for file in files if file.path for fill in file.fills}


def fetches(node: Node) -> set[object]:
    """Those that may yet add to the cache. A flight with an open entry has its fills for that."""
    return {*fills(node), *(f for f in node.deps.cache.flights if f.open_entry is None)}


def unfinished(node: Node) -> set[object]:
    """What may still need the cache: the fetches, and the connections that are not downloads."""
    return fetches(node) | {each for each in node.listener.connections if not each.only_sends}


def ends_by(fill: Fill, now: float, deadline: float) -> bool:
    """At its pace so far."""
    done, left = fill.position - fill.start, fill.stop - fill.position
    return left * (now - fill.began) < done * (deadline - now)


async def until(node: Node, done: Callable[[], bool], seconds: float | None) -> None:
    """Or until that time has passed."""
    clock = node.deps.clock
    with contextlib.suppress(TimeoutError):
        async with contextlib.nullcontext() if seconds is None else clock.timeout(seconds):
            await asyncio.sleep(0)  # A connection that was just accepted is not listed before.
            while not done():
                await node.listener.check_timeouts()
                await asyncio.sleep(_POLL_SECONDS)
