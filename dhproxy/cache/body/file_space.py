"""What all body files share: the threads that do their I/O, and the room for temporary ones."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar
from weakref import WeakSet

from dhproxy.cache.body.handle import Handle

log = logging.getLogger("dhproxy")
T = TypeVar("T")

_THREADS = 4
_QUIET_SECONDS = 60
LAST_SECONDS = 2.0
STALL_SECONDS = 10.0
"""A disk that takes this long over one job is done without, until it has finished it."""


class FolderFile(Protocol):
    path: str | None

    def stop_filling(self) -> None: ...

    def leave_folder(self) -> None: ...


class FileSpace:
    def __init__(self, max_temp_bytes: int) -> None:
        self.max_temp_bytes = max_temp_bytes
        self.temp_bytes = 0
        """In files that belong to no stored entry."""
        self.spare: Callable[[], float] = lambda: 0
        """What stored entries leave of the disk's budget."""
        self.begin_deletions: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0)
        """Wait until the threads have been told of every file that has been evicted."""
        self.unwritten_bytes = 0
        self.errors = 0
        self.hung = False
        """Whether a thread was left waiting for the disk at the end, and may never finish."""
        self.paths: set[str | None] = set()
        """Of the files that are in use."""
        self.files: WeakSet[FolderFile] = WeakSet()
        self._incidental: WeakSet[asyncio.Future[Any]] = WeakSet()
        self._threads = ThreadPoolExecutor(_THREADS, "files")
        self._jobs: dict[asyncio.Future[Any], Future[Any]] = {}
        self._overdue: set[asyncio.Future[Any]] = set()
        self._finished = 0
        self._warned_at = -math.inf

    @property
    def stalled(self) -> bool:
        return bool(self._overdue)

    @property
    def over_budget(self) -> bool:
        """Evicted files stay for their readers, and may take more than the room for temporary ones.
        Until they go, entries have that much less.
        """
        return self.temp_bytes > self.max_temp_bytes + self.spare()

    def has_room(self, size: int) -> bool:
        return self.temp_bytes + size <= self.max_temp_bytes

    def run(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        submitted = self._threads.submit(work, *arguments)
        job = asyncio.wrap_future(submitted)
        self._jobs[job] = submitted
        job.add_done_callback(self._finish)
        return job

    def run_for_readers(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        """A job that changes nothing in the cache's folder. Downloads can bring them for ever."""
        self._incidental.add(job := self.run(work, *arguments))
        return job

    def run_after_deletions(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        """For a write that may have come before the room that evictions were making for it."""

        async def wait_and_run() -> T:
            await self.begin_deletions()
            for _ in range(2):  # An open file's room comes back only with the job that closes it.
                await asyncio.sleep(0)
                if jobs := [job for job in self._jobs if not isinstance(job, asyncio.Task)]:
                    await asyncio.wait(jobs)
            return await self.run(work, *arguments)

        self._jobs[task := asyncio.create_task(wait_and_run())] = Future()
        task.add_done_callback(self._finish)
        return task

    async def finishes(self, job: asyncio.Future[Any]) -> bool:
        """Wait for it, however long a moving queue takes. False if the disk hangs."""
        while True:
            finished, was_running = self._finished, job in self._jobs and self._jobs[job].running()
            await asyncio.wait([job], timeout=STALL_SECONDS)
            if job.done():
                return True
            if was_running or self._finished == finished:
                self._overdue.add(job)
                return False

    def release(self, handle: Handle, path: str | None, keep: bool, temp_bytes: int) -> None:
        """Freeing a long file's blocks takes time, so even closing is for a thread."""
        self.temp_bytes -= temp_bytes
        self.paths.discard(path)
        if handle.descriptor >= 0:
            self.run(handle.close, keep)

    def report(self, trouble: str) -> None:
        self.errors += 1
        if time.monotonic() > self._warned_at + _QUIET_SECONDS:
            self._warned_at = time.monotonic()
            log.warning("%s", trouble)

    async def settle(self) -> None:
        """Wait until the threads have nothing to do."""
        await asyncio.sleep(0)
        while self._jobs:
            await asyncio.wait(self._jobs)
            await asyncio.sleep(0)

    async def settle_or_give_up(self, only_folder: bool = False) -> None:
        """For the end. It waits only while jobs are finishing: an unwritten block is a miss."""
        await asyncio.sleep(0)
        ignored = self._incidental if only_folder else ()
        while (jobs := [job for job in self._jobs if job not in ignored]) and not self.hung:
            done, _ = await asyncio.wait(jobs, timeout=LAST_SECONDS)
            self.hung = not done
            await asyncio.sleep(0)

    async def leave_folder(self) -> None:
        """Finish with the cache's folder, which another process may use next. Downloads go on."""
        for file in [file for file in self.files if file.path]:
            file.stop_filling()
        await self.settle_or_give_up(only_folder=True)
        for file in [file for file in self.files if file.path]:
            file.leave_folder()
        await self.settle_or_give_up(only_folder=True)

    def _finish(self, job: asyncio.Future[Any]) -> None:
        del self._jobs[job]
        self._overdue.discard(job)
        self._finished += 1
