"""Entries of every size on disk, and those in use in memory too.

The policy decides what the disk keeps. Every change acts on memory at once, and on the index in
order.
"""

import asyncio
import math
import os
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from dhproxy.cache.body import file_space
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.body.handle import room_to_grow
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import base_key
from dhproxy.cache.purge import Purge
from dhproxy.cache.storage.catalog import Catalog
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.database import Database
from dhproxy.cache.storage.disk.folder import Folder
from dhproxy.cache.storage.disk.index import DiskIndex
from dhproxy.cache.storage.disk.memory_tier import MemoryTier
from dhproxy.cache.storage.disk.rows import Listing
from dhproxy.cache.storage.disk.upkeep import Upkeep

INLINE_BYTES = 128 * 1024
"""The longest body that is kept in the index, and not in a file."""
MOST_UNWRITTEN = 32 * 2**20
"""With the disk this far behind, new entries are kept in memory alone."""
_LONGEST_STEP = 64 * 2**20
"""A growing file is given twice the room that it has, or this much more."""
_CHECKPOINT_SECONDS = 1.0


@dataclass(slots=True)
class _FileRecord:
    listing: Listing
    """Its size leaves the file out."""
    saved_at: float = -math.inf


@dataclass(eq=False)
class _Purging:
    """A purge that the index is acting on, a few rows at a time so that lookups go on."""

    purge: Purge
    in_memory: set[str]
    """The keys that it has reached there."""
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)
    settled: set[str] = field(default_factory=set)
    """The keys that have changed since it began."""
    ids: list[int] | None = None
    reached_any: bool = False

    def step(self, database: Database) -> list[str]:
        if self.ids is None:
            self.ids = database.find_covered(self.purge)
            self.reached_any = bool(self.ids or self.in_memory)
        keys = database.purge_some(self.purge, self.ids)
        if self.reached_any and not self.ids:
            database.sync()
        return keys


class Disk:
    def __init__(
        self, folder: Folder, space: FileSpace, catalog: Catalog, tier: MemoryTier
    ) -> None:
        self.folder = folder
        self.tier = tier
        self.purged = 0
        self._space = space
        space.spare = lambda: catalog.capacity.max_bytes - catalog.capacity.bytes
        self._catalog = catalog
        self._entries = tier.memory.entries
        self.index = DiskIndex(folder, space, self._reopened)
        space.begin_deletions = lambda: self.index.result(lambda _: None)
        self.upkeep = Upkeep(self.index, catalog, self._entries, self._fit_to_disk)
        self._files: WeakValueDictionary[str, BodyFile] = WeakValueDictionary()
        self._loads: dict[str, asyncio.Future[bool]] = {}
        self._purges: list[_Purging] = []

    async def close(self) -> None:
        """Requests may outlast it. They change nothing in the folder afterwards."""
        self.upkeep.stop()
        await self._space.leave_folder()
        try:
            async with asyncio.timeout(file_space.STALL_SECONDS):
                await self._purges_done()
                await self.index.close()
        except TimeoutError:
            self._space.hung = True
        await self._space.leave_folder()

    def load(self, url: str, key: str) -> asyncio.Future[bool] | None:
        if not (key in self._catalog or self.upkeep.scanning) or key in self._entries:
            return None
        if key not in self._loads:
            done = self._loads[key] = asyncio.get_running_loop().create_future()
            or_variant = key not in self._catalog and key == base_key(url)
            self.index.ask(lambda d: d.find(key, or_variant), partial(self._loaded, key, done))
        return self._loads[key]

    def new_file(self, length: int | None) -> BodyFile | None:
        if self.index.has_failed or (length or 0) > self._catalog.capacity.max_bytes:
            return None
        return BodyFile(self._space, length, self.folder.new_body())

    def touch(self, key: str) -> None:
        if key in self._entries:
            self.tier.touch(key)
            self.upkeep.used[key] = None
            self.upkeep.used.move_to_end(key)

    def prepare(self, entry: Entry) -> int | None:
        """Give a landing entry the file that it needs. Returns its room, or None if it is lost."""
        file = entry.file
        if file is not None and (file.path is None or file.outdated or not file.writable):
            if entry.file_only:
                return None
            file = entry.file = None
        if file is not None:
            return rows.size_on_disk(entry, file.held)
        if self._needs_file(entry) and not self._is_behind():
            entry.file = self.new_file(entry.length)
        return rows.size_on_disk(entry, entry.length if entry.file else None)

    def write(self, entry: Entry, size: int) -> None:
        """For an entry that `prepare` has seen and the policy keeps."""
        key, file, listing = entry.key, entry.file, rows.listing_of(entry, size)
        self._supersede(key, file)
        if file is not None:
            self._keep_file(entry, file)
            if entry.body and not file.held:
                file.put_whole(entry.body)
        self.tier.add(entry)
        saved = file is not None or not (self._needs_file(entry) or self._is_behind())
        self.index.change(key, (listing, rows.saved_of(entry)) if saved else None)

    def remove(self, key: str) -> None:
        self._supersede(key, None)
        self.tier.release(key)
        self.index.change(key, None)

    def purge(self, purge: Purge, in_memory: set[str]) -> None:
        """After it has acted on what it covers in memory."""
        self._go_on_purging(_Purging(purge, in_memory))

    async def load_covered(self, purge: Purge, most: int) -> None:
        keys = await self.index.result(lambda database: database.covered_by(purge, most))
        for key in keys or ():
            if (loading := self.load("", key)) is not None:
                await asyncio.shield(loading)

    async def sync(self) -> bool:
        # An entry of other routes is out of a purge's reach until the scan has removed it.
        await self.upkeep.scanned()
        await self._purges_done()
        await self.index.result(Database.sync)
        return not self.index.lacks_a_purge

    def _needs_file(self, entry: Entry) -> bool:
        return entry.length > min(INLINE_BYTES, self.tier.largest)

    def _is_behind(self) -> bool:
        unwritten = self.index.unwritten_bytes + self._space.unwritten_bytes
        return unwritten > MOST_UNWRITTEN or self._space.stalled or self._space.over_budget

    def _reopened(self, lost: list[str]) -> None:
        """Rows may have been lost, and files deleted, which frees nothing while they are open."""
        self.tier.drop_file_only()
        sizes = self._catalog.capacity.sizes
        self.upkeep.scan(sizes.keys() - self._entries.keys())
        for key in lost:
            if (entry := self._entries.get(key)) and key in sizes:
                self.write(entry, sizes[key])

    def _supersede(self, key: str, file: BodyFile | None) -> None:
        """What the index says of the key, in answer to what it was asked before now, is void."""
        self._loads.pop(key, None)
        self.upkeep.changed(key)
        for purging in self._purges:
            purging.settled.add(key)
        if (old := self._files.get(key)) is not None and old is not file:
            del self._files[key]
            old.unlink()

    def _go_on_purging(self, purging: _Purging) -> None:
        self._purges.append(purging)
        self.index.ask(purging.step, partial(self._purged, purging), purging.purge)

    def _purged(self, purging: _Purging, keys: list[str] | None) -> None:
        self._purges.remove(purging)
        for key in set(keys or ()) - purging.settled:
            self.purged += key not in purging.in_memory
            if purging.purge.expire_at is None:
                self._catalog.drop(key)
        if keys is not None and purging.ids:
            self._go_on_purging(purging)
        else:
            purging.done.set_result(None)

    async def _purges_done(self) -> None:
        if self._purges:
            await asyncio.wait([purging.done for purging in self._purges])

    async def _fit_to_disk(self) -> None:
        """On a disk that fills before the budget does, the policy evicts for that."""
        room = await self.index.result(lambda _: room_to_grow(self.folder.path))
        if room is None or self.upkeep.scanning:  # A scan has yet to count entries that take room.
            return
        capacity, files = self._catalog.capacity, self._files.items()
        charged_ahead = self.index.unwritten_bytes + sum(
            capacity.sizes.get(key, 0) - file.allocated for key, file in files if not file.settled
        )
        ceiling = max(capacity.bytes - charged_ahead + room, self.tier.whole.max_bytes)
        capacity.max_bytes = min(ceiling, self.upkeep.max_bytes)

    def _loaded(self, key: str, done: asyncio.Future[bool], row: tuple[Any, ...] | None) -> None:
        try:
            if self._loads.get(key) is done:
                del self._loads[key]
                if row is not None:
                    self._take_row(key, row)
        finally:
            done.set_result(key in self._entries)

    def _take_row(self, key: str, row: tuple[Any, ...]) -> None:
        if not row:
            self._catalog.remove(key)
        elif (saved := rows.parse(row)) is None:
            self._space.report(f"an entry in {self.folder.index_path} is damaged; dropped it")
            self._catalog.drop(key)
        else:
            entry = saved.entry
            for purge in (purging.purge for purging in self._purges):
                if purge.covers(entry.url, entry.meta.groups):
                    if purge.expire_at is None:
                        return
                    self._catalog.expire(entry, purge.expire_at)
            self._restore(saved, entry.key == key)

    def _restore(self, saved: rows.Saved, asked_for: bool) -> None:
        """Another variant than the one asked for only tells what the url varies by."""
        entry, file = saved.entry, None
        if saved.file is not None:
            file = self._files.get(entry.key)
            if file is None or os.path.basename(file.path or "") != saved.file:
                file = BodyFile(self._space, saved.length, self.folder.body(saved.file))
                file.restore_blocks(saved.blocks or b"")
                file.learn_of_origin(restartable=True, seekable=True)
        listing = rows.listing_of(entry, rows.size_on_disk(entry, file.held if file else None))
        if (route_id := self.upkeep.found(listing)) and asked_for:
            entry.route_id, entry.file = route_id, file
            if file is not None:
                self._keep_file(entry, file)
            self.tier.add(entry)

    def _keep_file(self, entry: Entry, file: BodyFile) -> None:
        self._files[entry.key] = file
        record = _FileRecord(rows.listing_of(entry, rows.size_on_disk(entry, 0)))
        file.keep(partial(self._file_changed, record))

    def _file_changed(self, record: _FileRecord, file: BodyFile) -> None:
        listing = record.listing
        key, seconds = listing.key, max(listing.seconds, file.seconds)
        if (whole := self._entries.get(key)) is not None and whole.file_only:
            whole = None
        if file.outdated or not file.writable:
            if whole is None:
                self._catalog.drop(key)
            else:
                whole.file = None
                self._supersede(key, None)
                self.index.change(key, None)
            return
        size = listing.size + rows.in_pages(held := max(file.held, file.allocated))
        if (listed := self._catalog.capacity.sizes.get(key, 0)) < size:
            room = min(2 * held, held + _LONGEST_STEP, file.length or 0)
            grown = listing._replace(size=listing.size + rows.in_pages(room), seconds=seconds)
            if not self.upkeep.offer(grown):
                return
        elif listed > size and file.settled and whole is None:
            self._catalog.capacity.resize(key, size)
        if file.settled or time.monotonic() > record.saved_at + _CHECKPOINT_SECONDS:
            record.saved_at = time.monotonic()
            name, blocks = os.path.basename(file.path or ""), file.blocks.saved()
            self.index.tell(lambda database: database.set_blocks(name, blocks, size, seconds))
        if whole is not None:
            file.close_if_idle()
