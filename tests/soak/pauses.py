"""When the whole process stood still. On a busy machine, that alone can run out a time limit."""

import asyncio
import contextlib
import math
import time

EXCUSED = "failures while the process stood still"
TICK = 0.05
LONG = 0.25
"""Seconds. An answer takes some eight turns of the event loop, within a limit of two seconds."""
FREEZE, AFTERMATH = 1, 5
"""Such a pause can time out anything, and a pool takes seconds to trust its members again."""


class Pauses:
    def __init__(self):
        self.longest = 0
        self._last_long = self._last_freeze = -math.inf

    def any_since(self, moment):
        return self._last_long > moment

    def froze_around(self, moment):
        return self._last_freeze > moment - AFTERMATH

    @contextlib.asynccontextmanager
    async def watched(self):
        task = asyncio.create_task(self._watch())
        try:
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _watch(self):
        while True:
            due = time.monotonic() + TICK
            await asyncio.sleep(TICK)
            now = time.monotonic()
            self.longest = max(self.longest, now - due)
            if now - due > LONG:
                self._last_long = now
            if now - due > FREEZE:
                self._last_freeze = now
