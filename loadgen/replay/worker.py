"""A process that only sends, so that drawing progress or writing records adds no lag.

It reads its pickled job from standard input, prints an empty line when ready, reads the start
time, and then prints a line a record. It stops early when its input closes.
"""

import asyncio
import pickle
import sys
from contextlib import suppress

from dhproxy import eventloop
from loadgen.clock import short_collections
from loadgen.records import record_line
from loadgen.replay.plan import Planned
from loadgen.replay.sender import Settings, send_plan

_FLUSH_SECONDS = 0.02
"""Small batches, so that the parent never holds a core for long while it reads one."""


async def _work(plan: list[Planned], settings: Settings) -> None:
    _write(b"\n")
    start = float(sys.stdin.buffer.readline())
    lines: list[bytes] = []
    sending = asyncio.create_task(
        send_plan(plan, settings, start, lambda record: lines.append(record_line(record)))
    )
    loop = asyncio.get_running_loop()
    loop.add_reader(0, lambda: (loop.remove_reader(0), sending.cancel()))
    while lines or not sending.done():
        await asyncio.wait([sending], timeout=_FLUSH_SECONDS)
        batch = b"".join(lines)
        lines.clear()
        await asyncio.to_thread(_write, batch)
    with suppress(asyncio.CancelledError):
        sending.result()


def _write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    job = pickle.load(sys.stdin.buffer)
    with short_collections():
        eventloop.run(_work(*job))
