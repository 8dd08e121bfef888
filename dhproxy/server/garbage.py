"""Keeps the garbage collector's pauses short, however many entries are stored.

A full collection visits every object, and nearly all are entries, which reference counting frees.
So the survivors of a slow collection are frozen, which hides them from later ones.
"""

import gc
import time
from typing import Any

SLOW_SECONDS = 0.004
THAW_EVERY = 500
"""A frozen object that dies in a cycle is never freed, so one collection in this many sees all."""


class _Freezer:
    def __init__(self) -> None:
        self._began = 0.0
        self._freezes = 0

    def __call__(self, phase: str, info: dict[str, Any]) -> None:
        if info["generation"] < 2:
            return
        if phase == "start":
            self._began = time.thread_time()
        elif time.thread_time() - self._began > SLOW_SECONDS:
            self._freezes += 1
            (gc.freeze if self._freezes % THAW_EVERY else gc.unfreeze)()


def shorten_pauses() -> None:
    """For the whole process. Call it once everything is imported."""
    gc.freeze()
    # Requests in flight make thousands of objects that soon die. At 700 each would be visited.
    gc.set_threshold(10_000, 1, 2)
    gc.callbacks.append(_Freezer())
