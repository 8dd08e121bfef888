"""Holding the cache folder or the snapshot, which one process does at a time.

A purge that comes while this process does not hold it is kept until the holder has recorded it.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from typing import Literal

from dhproxy.cache.purge import Purge, Purged, Scope
from dhproxy.errors import InputError
from dhproxy.http.messages import ProxyError
from dhproxy.server.runtime import disk
from dhproxy.server.runtime.node import Node
from dhproxy.server.snapshot.manager import SnapshotManager

log = logging.getLogger("dhproxy")

Successor = Callable[[Sequence[Purge]], Awaitable[Purged | Literal[False] | None]]
"""Sends them to the process that serves now. False if it did not record them, None if none does."""

_MOST_MISSED = 10_000
"""Past this, one purge of everything stands for them."""
_RETRY_SECONDS = 0.5
_DYING_SECONDS = 0.2
"""A process that was killed may keep its lock for a moment after its channel."""


class Persistence:
    def __init__(self, node: Node) -> None:
        self.lock = asyncio.Lock()
        """Hold it around `take`, `release` and `take_back`."""
        self.snapshots: SnapshotManager | None = None
        self._node = node
        self._cache = node.deps.cache
        self._held: contextlib.AsyncExitStack | None = None
        self._keeps_nothing = False
        self._missed: list[Purge] = []
        self._reached_later = Purged(0, 0)
        """The totals of purges that were missed, and then recorded."""
        self._recording: set[asyncio.Future[None]] = set()
        self._successor: Successor | None = None
        self._passing_on: asyncio.Task[bool] | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._cache.purge_listeners.append(self._note)
        node.deps.purge_durably = self.purge

    @property
    def is_held(self) -> bool:
        return self._held is not None

    @contextlib.asynccontextmanager
    async def closing(self) -> AsyncIterator[None]:
        """Releases it after the block. An error or a cancellation skips a snapshot's last save."""
        async with contextlib.AsyncExitStack() as stack:
            try:
                yield
                if not await self._pass_on():
                    log.error("a purge could not be recorded; repeat it on the running proxy")
                async with self.lock:
                    await self.release()
            finally:
                for task in filter(None, (self._retrying, self._passing_on)):
                    task.cancel()
                if held := self._held:
                    self._held = None
                    stack.push_async_exit(held)

    async def take(self) -> None:
        """Raises InputError, as it does if another process holds it."""
        node, stack, kept_nothing = self._node, contextlib.AsyncExitStack(), self._keeps_nothing
        if kept_nothing:
            self._set_store(keeps_nothing=False)
        try:
            await stack.enter_async_context(disk.running(node))
            if node.settings.snapshot:
                snapshots = SnapshotManager(node.deps, node.settings.snapshot)
                await stack.enter_async_context(snapshots.running())
                self.snapshots = snapshots
        except InputError:
            if kept_nothing:
                self._set_store(keeps_nothing=True)
            raise
        self._held, missed, self._missed = stack, self._missed, []
        self._cache.purge(*missed)

    async def release(self) -> None:
        """Write it out and unlock it. Downloads go on, from the files that they have open."""
        held, self._held = self._held, None
        if held is None:
            return
        async with held:
            if self._node.settings.cache_dir:
                self._set_store(keeps_nothing=True)
                if self._recording:
                    await asyncio.wait(self._recording)
        if self._successor and not self._keeps_nothing:
            self._set_store(keeps_nothing=True)

    async def take_back(self) -> None:
        """After a handover that failed. The other process may have it for a while yet."""
        with contextlib.suppress(InputError):
            return await self.take()
        await asyncio.sleep(_DYING_SECONDS)
        try:
            await self.take()
        except InputError as error:
            log.warning("%s; trying again", str(error).partition(";")[0])
            self._retrying = self._retrying or asyncio.create_task(self._retry())

    def retire(self, successor: Successor) -> list[Purge]:
        """Returns the purges that it is yet to be sent.

        This process does not hear of the successor's own purges, so it stores nothing from now on.
        """
        self._successor, missed = successor, list(self._missed)
        self._cache.purge_listeners.remove(self._note)
        self._set_store(keeps_nothing=True)
        self._cache.purge(Purge(Scope.ALL))
        self._cache.purge_listeners.append(self._note)
        return missed

    async def purge(self, purges: Collection[Purge]) -> Purged:
        """Returns once no restart could undo them, and else raises ProxyError."""
        earlier = self._reached_later
        async with self._recording_purges():
            store = self._cache.store
            before, counts = store.purged_later, self._cache.purge(*purges)
            if not await store.sync():
                raise ProxyError(
                    500, "purged, but not in --cache-dir; empty that before any restart"
                )
            removed = store.purged_later - before + counts.purged
            if self.snapshots and not await self.snapshots.purges_are_safe():
                raise ProxyError(
                    500, "purged, but not in the snapshot; delete that before any restart"
                )
        # What this process still had in memory is among what the holder has counted.
        removed = max(removed, self._reached_later.purged - earlier.purged)
        outdated = self._reached_later.outdated - earlier.outdated
        return Purged(removed, outdated + counts.outdated)

    @contextlib.asynccontextmanager
    async def _recording_purges(self) -> AsyncIterator[None]:
        """Make and flush purges within it. Raises ProxyError if the holder has not got them."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._recording.add(done)
        held = self._held
        try:
            yield
        finally:
            self._recording.discard(done)
            done.set_result(None)
        if held is None and not await asyncio.shield(self._pass_on()):
            raise ProxyError(503, "another process has the cache, and did not take the purge")

    async def _sync(self) -> bool:
        """False if a restart could undo a purge."""
        if not await self._cache.store.sync():
            return False
        return self.snapshots is None or await self.snapshots.purges_are_safe()

    def _set_store(self, keeps_nothing: bool) -> None:
        self._keeps_nothing = keeps_nothing
        if keeps_nothing:
            self._node.store_nothing()
        else:
            self._node.renew_store()

    def _note(self, purge: Purge) -> None:
        if self._held is None:
            self._missed.append(purge)
            if len(self._missed) > _MOST_MISSED:
                self._missed = [Purge(Scope.ALL)]
            if self._passing_on is None or self._passing_on.done():
                self._passing_on = asyncio.create_task(self._pass_on())

    def _count_later(self, purged: int, outdated: int) -> None:
        total = self._reached_later
        self._reached_later = Purged(total.purged + purged, total.outdated + outdated)

    async def _pass_on(self) -> bool:
        """True once the purges that were missed are recorded."""
        async with self.lock:
            while self._missed:
                purges, self._missed = self._missed, []
                recorded = None
                try:
                    recorded = await self._successor(purges) if self._successor else None
                finally:
                    if recorded:
                        self._count_later(*recorded)
                    else:
                        self._missed = purges + self._missed
                if not recorded and (recorded is False or not await self._record_missed()):
                    return False
            return self._held is None or await self._sync()

    async def _record_missed(self) -> bool:
        """With no process to send them to, hold the cache for just that long."""
        before = self._cache.purged
        try:
            await self.take()
        except InputError:
            return False
        recorded = await self._sync()
        self._count_later(self._cache.purged - before, 0)
        if self._retrying is None:
            await self.release()
        return recorded

    async def _retry(self) -> None:
        while self._held is None and not (self._successor or self._node.stopping):
            await asyncio.sleep(_RETRY_SECONDS)
            async with self.lock:
                with contextlib.suppress(InputError):
                    if self._held is None and self._successor is None:
                        await self.take()
        self._retrying = None
