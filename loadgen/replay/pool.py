"""Deals a plan out to worker processes, starts them together and gathers their records."""

import asyncio
import pickle
import signal
import sys
import time
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from dhproxy.errors import DhproxyError
from loadgen.records import LONGEST_LINE, Record, parse_record
from loadgen.replay.plan import Planned
from loadgen.replay.sender import Settings

_HEAD_START = 0.05


async def run_workers(
    plan: list[Planned], settings: Settings, count: int, emit: Callable[[Record], object]
) -> bool:
    """Returns whether SIGINT or SIGTERM stopped the run. What was sent is recorded even so."""
    workers = [await _Worker.spawn() for _ in range(count)]
    interrupted = asyncio.Event()

    def interrupt() -> None:
        interrupted.set()
        for worker in workers:
            worker.stop()

    try:
        for i, worker in enumerate(workers):
            await worker.brief(plan[i::count], _share(settings, i, count))
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, interrupt)
        start = time.monotonic() + _HEAD_START
        for worker in workers:
            worker.begin(start)
        await asyncio.gather(*(worker.collect(emit) for worker in workers))
    finally:
        for worker in workers:
            await worker.end()
    return interrupted.is_set()


def _share(settings: Settings, i: int, count: int) -> Settings:
    return replace(
        settings,
        max_in_flight=len(range(i, settings.max_in_flight, count)),
        max_rate=settings.max_rate and settings.max_rate / count,
    )


class _Worker:
    def __init__(self, process: Process) -> None:
        assert process.stdin and process.stdout and process.stderr
        self._process = process
        self._input, self._output = process.stdin, process.stdout
        self._complaints = asyncio.create_task(process.stderr.read())

    @classmethod
    async def spawn(cls) -> "_Worker":
        # A session of its own keeps the terminal's Ctrl-C for the parent to handle.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "loadgen.replay.worker"),
            stdin=PIPE,
            stdout=PIPE,
            stderr=PIPE,
            limit=LONGEST_LINE,
            start_new_session=True,
        )
        return cls(process)

    async def brief(self, plan: list[Planned], settings: Settings) -> None:
        self._input.write(pickle.dumps((plan, settings)))
        if not await self._output.readline():
            raise await self._failure()

    def begin(self, start: float) -> None:
        self._input.write(f"{start}\n".encode())

    def stop(self) -> None:
        self._input.close()

    async def collect(self, emit: Callable[[Record], object]) -> None:
        async for line in self._output:
            if line.endswith(b"\n"):
                emit(parse_record(line))
        if await self._process.wait():
            raise await self._failure()

    async def end(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()
        await self._complaints

    async def _failure(self) -> DhproxyError:
        said = (await self._complaints).decode(errors="replace").strip().rpartition("\n")[2]
        return DhproxyError(f"a worker ended early: {said or f'code {await self._process.wait()}'}")
