"""Waiting for a moment on `time.monotonic`, which all processes of a machine share."""

import asyncio
import time

_TICK = 0.001


async def sleep_until(moment: float) -> None:
    """Never early. The event loop's timers count whole milliseconds from a cached time."""
    while (left := moment - time.monotonic()) > 0:
        await asyncio.sleep(max(left, _TICK))
