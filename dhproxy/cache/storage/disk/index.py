"""Runs the database in a thread: jobs in the order they were given, many to a transaction.

That order is what keeps the tiers alike. A read sees every change made before it, and the event
loop hears the results in the same order.
"""

import asyncio
import contextlib
import logging
import math
import sqlite3
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.body.handle import cause, remove
from dhproxy.cache.purge import Purge
from dhproxy.cache.storage.disk.database import Changes, Database
from dhproxy.cache.storage.disk.folder import Folder, is_body_name
from dhproxy.cache.storage.disk.rows import Listing, Saved
from dhproxy.errors import InputError

log = logging.getLogger("dhproxy")
T = TypeVar("T")

RETRY_SECONDS = 1.0
CHECK_SECONDS = 1.0
"""How often to look whether the folder is still there."""
_GATHER_SECONDS = 0.02
"""Changes that nobody waits for are written at most this often."""
_MOST_UNRECORDED = 100_000
_FAILURES = (sqlite3.Error, OSError, InputError, ValueError, TypeError)
_PASSING = {
    getattr(sqlite3, f"SQLITE_{name}")
    for name in [
        "FULL",
        "IOERR",
        "READONLY",
        "CANTOPEN",
        "PERM",
        "BUSY",
        "LOCKED",
        "NOMEM",
        "TOOBIG",
    ]
}
"""Failures that do not mean that the database is damaged."""


class _Job(NamedTuple):
    work: Callable[[Database], Any]
    then: Callable[[Any], None]
    voids: Iterable[str | Purge] = ()
    """The rows that it replaces or deletes, which must not come back if it fails."""


class _Batch(NamedTuple):
    results: list[Any]
    garbage: list[str]
    trouble: str | None = None
    reopened: list[str] | None = None
    """After a failure is over, the keys whose changes it lost."""


class DiskIndex:
    def __init__(
        self, folder: Folder, space: FileSpace, reopened: Callable[[list[str]], None]
    ) -> None:
        self.unwritten_bytes = 0
        self.lacks_a_purge = False
        """Whether a restart could undo one: neither the index nor the folder could record it."""
        self.folder = folder
        self.space = space
        self._reopened = reopened
        self._jobs: list[_Job] = []
        self._changes: Changes | None = None
        """The last job's, while more can be added."""
        self._running = False
        self._urgent = False
        self._timer: asyncio.TimerHandle | None = None
        self._ran_at = self._checked_at = -math.inf
        self._thread = ThreadPoolExecutor(1, "index")
        self._database: Database | None = None
        self._failed_at: float | None = None
        self._must_delete: str | None = None
        """Why the index is to be deleted."""
        self._unrecorded: set[str | Purge] = set()
        """What the jobs that failed would have voided."""
        self._marked = False

    @property
    def has_failed(self) -> bool:
        """Also before it has first been opened, if the folder could not be claimed."""
        return self._failed_at is not None or not self.folder.is_claimed

    def ask(
        self, work: Callable[[Database], T], then: Callable[[T | None], None], *voids: Purge
    ) -> None:
        """`then` gets None if the index has failed. It acts on `voids` when it works again."""
        self._jobs.append(_Job(work, then, voids))
        self._changes, self._urgent = None, True
        self._start()

    def result(self, work: Callable[[Database], T]) -> asyncio.Future[T | None]:
        future: asyncio.Future[T | None] = asyncio.get_running_loop().create_future()
        self.ask(work, lambda result: None if future.done() else future.set_result(result))
        return future

    def tell(self, work: Callable[[Database], None]) -> None:
        self._jobs.append(_Job(work, lambda _: None))
        self._changes = None
        self._start()

    def change(self, key: str, change: tuple[Listing, Saved] | None) -> None:
        if self._changes is None:
            changes: Changes = {}
            self._jobs.append(_Job(lambda d: d.apply(changes), self._applied(changes), changes))
            self._changes = changes
        self.unwritten_bytes += _weight(change) - _weight(self._changes.get(key))
        self._changes[key] = change
        self._start()

    async def close(self) -> None:
        await self.result(Database.sync)
        await asyncio.get_running_loop().run_in_executor(self._thread, self._close_for_good)
        self._thread.shutdown(wait=False)

    def _applied(self, changes: Changes) -> Callable[[str | None], None]:
        def then(trouble: str | None) -> None:
            self.unwritten_bytes -= sum(map(_weight, changes.values()))
            if trouble:
                self.space.report(f"cannot add to {self.folder.path}: {trouble}")

        return then

    def _start(self) -> None:
        if self._running or not self._jobs:
            return
        loop = asyncio.get_running_loop()
        if self._failed_at == math.inf:  # It is closed, but requests can outlast it.
            jobs, self._jobs, self._changes = self._jobs, [], None
            for job in jobs:
                loop.call_soon(job.then, None)
            return
        wait = self._ran_at + _GATHER_SECONDS - time.monotonic()
        if wait > 0 and not self._urgent:
            self._timer = self._timer or loop.call_later(wait, self._hurry)
            return
        if self._timer is not None:
            self._timer.cancel()
        jobs, self._jobs, self._changes, self._timer = self._jobs, [], None, None
        self._running, self._urgent = True, False
        running = loop.run_in_executor(self._thread, self._run, jobs)
        running.add_done_callback(lambda done: self._finish(jobs, done.result()))

    def _hurry(self) -> None:
        self._urgent = True
        self._start()

    def _finish(self, jobs: list[_Job], batch: _Batch) -> None:
        try:
            if batch.trouble:
                self.space.report(batch.trouble)
            if paths := [self.folder.body(name) for name in batch.garbage if is_body_name(name)]:
                self.space.run(remove, *paths)
            for job, result in zip(jobs, batch.results, strict=True):
                job.then(result)
            if batch.reopened is not None:
                self._reopened(batch.reopened)
        finally:
            self._running, self._ran_at = False, time.monotonic()
            self._start()

    def _run(self, jobs: list[_Job]) -> _Batch:
        """In the thread, as are the methods below."""
        if self._database is not None and time.monotonic() > self._checked_at + CHECK_SECONDS / 2:
            self._checked_at = time.monotonic()
            if not self.folder.is_intact():
                self._close()
                self._failed_at = -math.inf
        trouble, failed_at = None, self._failed_at
        if failed_at is None or time.monotonic() >= failed_at + RETRY_SECONDS:
            try:
                database = self._database or self._open()
                lost = self._catch_up(database)
                results = [job.work(database) for job in jobs]
                garbage, self._failed_at = database.commit(), None
                self._forget_unrecorded()
                return _Batch(results, garbage, None, None if failed_at is None else lost)
            except _FAILURES as error:
                trouble = self._fail(error)
        voids = {void for job in jobs for void in job.voids}
        self._unrecorded |= voids
        if len(self._unrecorded) > _MOST_UNRECORDED:
            self._unrecorded.clear()
            self._must_delete = f"over {_MOST_UNRECORDED:,} changes could not be written"
        if self.lacks_a_purge or any(isinstance(void, Purge) for void in voids):
            self._guard_purges()
        return _Batch([None] * len(jobs), [], trouble)

    def _catch_up(self, database: Database) -> list[str]:
        """Delete the rows that failed jobs would have. Returns the keys among `_unrecorded`."""
        if not self._unrecorded:
            return []
        keys = [void for void in self._unrecorded if isinstance(void, str)]
        database.apply(dict.fromkeys(keys))
        for void in self._unrecorded:
            if isinstance(void, Purge):
                ids = database.find_covered(void)
                while ids:
                    database.purge_some(void, ids)
        database.sync()
        return keys

    def _forget_unrecorded(self) -> None:
        if self._marked:
            self.folder.unmark()
        self._unrecorded.clear()
        self._marked = self.lacks_a_purge = False

    def _guard_purges(self) -> None:
        """Mark the folder, so that a start after a crash does not trust the index."""
        with contextlib.suppress(OSError):
            if not self._marked:
                self.folder.mark_lacking_a_purge()
                self._marked = True
        self.lacks_a_purge = not self._marked

    def _open(self) -> Database:
        self.folder.claim()
        if not self._marked and self.folder.lacks_a_purge():
            self._must_delete = "the last run ended with a purge that it could not record"
        if self._must_delete:
            self._delete(self._must_delete)
            self.folder.claim()
        self._database = Database(self.folder.index_path)
        return self._database

    def _delete(self, reason: str) -> None:
        self.folder.delete_index()
        log.error("emptied the cache in %s: %s", self.folder.path, reason)
        self._must_delete = None
        self._forget_unrecorded()

    def _close_for_good(self) -> None:
        if self._failed_at is not None:
            self._failed_at = -math.inf
            self._run([])
        self._close()
        if self.lacks_a_purge:
            try:
                self._delete("a purge could not be recorded")
            except OSError:
                log.error("%s lacks a purge; empty it before any restart", self.folder.path)
        self._failed_at = math.inf  # Here, or a job that is queued behind this would open it again.

    def _fail(self, error: Exception) -> str:
        self._close()
        self._failed_at = time.monotonic()
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if isinstance(error, OSError | InputError) or code in _PASSING:
            return f"cannot use {self.folder.path}: {cause(error)}; caching in memory meanwhile"
        self._must_delete = f"its index was damaged ({cause(error)})"
        self._failed_at -= RETRY_SECONDS
        return f"{self.folder.index_path} is damaged; starting an empty one"

    def _close(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
            self._database = None


def _weight(change: tuple[Listing, Saved] | None) -> int:
    return change[1].entry.size if change else 0
