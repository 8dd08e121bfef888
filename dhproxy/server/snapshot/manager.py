"""Loads a node's snapshot, saves it now and then, and writes each purge into it at once."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import TypeVar

from dhproxy.cache.purge import Purge, Scope
from dhproxy.errors import InputError
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.snapshot import format
from dhproxy.server.snapshot.contents import Contents
from dhproxy.server.snapshot.disk import SnapshotFile, SnapshotPath
from dhproxy.server.snapshot.entries import next_batch
from dhproxy.server.snapshot.loading import play_back

log = logging.getLogger("dhproxy")
T = TypeVar("T")

_LONGEST_SLEEP = 1.0
"""So that a reload can shorten the interval."""


@dataclass(eq=False)
class _Copy:
    """A file that a restart would load, or soon will."""

    file: SnapshotFile
    contents: Contents = field(default_factory=Contents)
    backlog: list[format.Parts] | None = None
    """Purges that wait for their turn, while the thread is writing to the file."""
    failure: OSError | None = None
    """Why it lacks a purge."""
    emptied: bool = False


class SnapshotManager:
    def __init__(self, deps: Dependencies, name: str) -> None:
        self.saves = {"ok": 0, "failed": 0}
        self.saved_at = 0.0
        """The Unix time of this process's last save."""
        self._deps = deps
        self._name = name
        self._digested: tuple[object, str] = None, ""
        self._copies: list[_Copy] = []
        self._unsynced: set[_Copy] = set()
        self._syncing: asyncio.Task[None] | None = None
        # One thread, so that a file is never closed while it is being flushed.
        self._thread = ThreadPoolExecutor(1, "snapshot")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Load, save at intervals during the block, and save again if it ends well.

        Cancelling abandons a load or a save, and leaves the file as it was.
        """
        try:
            self._path = SnapshotPath(self._name)
        except OSError as error:
            raise self._unwritable(error) from None
        with closing(self._path), self._thread:
            await self._load()
            self._deps.cache.purge_listeners.append(self._write_purge)
            stop = asyncio.Event()
            saving = asyncio.create_task(self._save_until(stop))
            try:
                yield
                stop.set()
                await saving
                await self.save()
            finally:
                saving.cancel()
                await asyncio.wait([saving])
                for copy in self._copies:
                    await self._retire(copy)

    async def purges_are_safe(self) -> bool:
        """Waits until they are on the disk. False if a restart could undo one."""
        if self._syncing is not None:
            await asyncio.shield(self._syncing)
        return all(copy.emptied or not copy.failure for copy in self._copies)

    async def save(self) -> None:
        """One at a time. A failure leaves the previous snapshot in place."""
        try:
            draft = _Copy(await self._in_thread(self._path.begin_draft), backlog=[])
            previous, self._copies = self._copies, [*self._copies, draft]
            try:
                await self._fill(draft)
                await self._in_thread(self._path.publish_draft)
            except (OSError, asyncio.CancelledError):
                await self._retire(draft, self._path.drop_draft)
                raise
        except OSError as error:
            self.saves["failed"] += 1
            log.error("could not save %s: %s", self._name, _cause(error))
            return
        await self._in_thread(self._path.sync)
        for copy in previous:
            await self._retire(copy)
        self.saves["ok"] += 1
        self.saved_at = time.time()

    async def _load(self) -> None:
        store = self._deps.cache.store
        try:
            if (file := self._path.open()) is None:
                return
            try:
                if file.length:
                    self._copies.append(_Copy(file, await play_back(file, self._deps, self._name)))
                    log.info("loaded %d entries from %s", len(store), self._name)
                else:
                    log.warning("%s is empty; starting cold", self._name)
            except format.UnusableError as fault:
                store.purge(Purge(Scope.ALL))
                aside = self._path.set_aside()
                log.warning("%s %s; set it aside as %s, starting cold", self._name, fault, aside)
            finally:
                store.catalog.evictions = store.bypasses = 0
                if not self._copies:
                    file.close()
        except OSError as error:
            raise self._unwritable(error) from None

    def _routes(self) -> str:
        """A digest of the routes in force."""
        routes = self._deps.settings.routes
        if routes is not self._digested[0]:
            self._digested = routes, blake2b(repr(routes).encode(), digest_size=8).hexdigest()
        return self._digested[1]

    async def _save_until(self, stop: asyncio.Event) -> None:
        since = self._deps.clock.monotonic()
        while not stop.is_set():
            wait = since + self._deps.settings.snapshot_interval - self._deps.clock.monotonic()
            if wait <= 0:
                await self.save()
                since = self._deps.clock.monotonic()
                continue
            with suppress(TimeoutError):
                async with self._deps.clock.timeout(min(wait, _LONGEST_SLEEP)):
                    await stop.wait()

    async def _fill(self, draft: _Copy) -> None:
        # Keys, since a list of entries would keep evicted bodies in memory.
        keys = self._deps.cache.store.list_keys()[::-1]
        while keys:
            entries = next_batch(keys, self._deps)
            for entry in entries:
                draft.contents.add(entry)
            draft.contents.routes.add(routes := self._routes())
            records = [*(draft.backlog or ()), format.of_entries(entries, routes)]
            draft.backlog = []
            await self._in_thread(draft.file.append, records)
        await self._in_thread(draft.file.sync)
        # From here on the draft takes purges as the snapshot does, so either may survive a crash.
        draft.file.append(draft.backlog or ())
        draft.backlog = None
        await self._in_thread(draft.file.sync)
        if draft.failure:
            raise draft.failure

    def _write_purge(self, purge: Purge) -> None:
        """Before anyone hears that it is done. Only the flush to the disk is left for later."""
        for copy in self._copies:
            if copy.emptied or not (purges := copy.contents.purges_to_write(purge, self._routes())):
                continue
            if copy.backlog is not None:
                copy.backlog += map(format.of_purge, purges)
                continue
            try:
                copy.file.append_purges(purges)
            except OSError as error:
                self._give_up(copy, error)
            self._unsynced.add(copy)
            self._syncing = self._syncing or asyncio.create_task(self._sync())

    async def _sync(self) -> None:
        while self._unsynced:
            copy = self._unsynced.pop()
            try:
                await self._in_thread(copy.file.sync)
            except OSError as error:
                if copy in self._copies and not copy.emptied:
                    self._give_up(copy, error)
        self._syncing = None

    def _give_up(self, copy: _Copy, error: OSError) -> None:
        """A cold start is better than one that brings back what was purged."""
        with suppress(OSError):
            copy.file.empty()
            copy.emptied = True
        if copy.emptied or not copy.failure:
            remedy = "emptied it" if copy.emptied else "delete it before any restart"
            log.error("could not write a purge to %s: %s; %s", self._name, _cause(error), remedy)
        copy.failure = error

    async def _retire(
        self, copy: _Copy, close: Callable[[SnapshotFile], None] = SnapshotFile.close
    ) -> None:
        self._copies = [other for other in self._copies if other is not copy]
        self._unsynced.discard(copy)
        await self._in_thread(close, copy.file)
        for _ in copy.contents.free():
            await asyncio.sleep(0)

    async def _in_thread(self, work: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"cannot keep a snapshot in {self._name}: {_cause(error)};"
            " give --snapshot a file in a folder that the proxy may write to"
        )


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
