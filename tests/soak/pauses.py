"""When the whole process stood still. On a busy machine, that alone can run out a time limit."""

import asyncio
import contextlib
import math
import time

from tests.soak.ways import LIMIT_SECONDS

EXCUSED = "failures while the process stood still"
TICK, LONG = 0.05, 0.25
FREEZE = LIMIT_SECONDS / 2
"""Seconds of long pauses within one time limit. An answer takes several turns of the event loop."""
AFTERMATH = 5
"""Seconds that a pool may take to trust a member that has timed out."""


class Pauses:
    def __init__(self):
        self.longest = 0
        self._last_freeze = -math.inf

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
        recent = {}
        while True:
            due = time.monotonic() + TICK
            await asyncio.sleep(TICK)
            now = time.monotonic()
            self.longest = max(self.longest, now - due)
            if now - due > LONG:
                recent = {end: pause for end, pause in recent.items() if end > now - LIMIT_SECONDS}
                recent[now] = now - due
                if sum(recent.values()) > FREEZE:
                    self._last_freeze = now
