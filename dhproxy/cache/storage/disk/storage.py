"""Entries of every size on disk, and those in use in memory too.

The policy decides what the disk keeps. Memory holds whole entries and the heads of those that are
read from files, each by LRU. Every change acts on memory at once, and on the index in order.
"""

import asyncio
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from dhproxy.cache.entry import Entry
from dhproxy.cache.files import file_space
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.files.file_space import FileSpace
from dhproxy.cache.files.handle import room_to_grow
from dhproxy.cache.key import base_key, find_key
from dhproxy.cache.purge import Purge
from dhproxy.cache.scheduler import Scheduler
from dhproxy.cache.storage.base import Keep, Storage, coldest_first
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.catalog import Catalog
from dhproxy.cache.storage.disk.database import Database
from dhproxy.cache.storage.disk.folder import Folder
from dhproxy.cache.storage.disk.index import Index
from dhproxy.cache.storage.disk.memory_tier import MemoryTier
from dhproxy.cache.storage.disk.rows import Listing
from dhproxy.cache.storage.disk.upkeep import Upkeep
from dhproxy.cache.storage.memory_body import Budget, MemoryReader, MemoryWriter
from dhproxy.http import fields
from dhproxy.policies.base import Policy
from dhproxy.policies.capacity import Capacity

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
    settled: set[str]
    """The keys that need no more of it."""
    done: asyncio.Future[None]
    ids: list[int] | None = None

    def step(self, database: Database) -> list[str]:
        if self.ids is None:
            self.ids = database.find_covered(self.purge)
        return database.purge_some(self.ids)


class DiskStorage(Storage):
    has_disk = True

    def __init__(
        self,
        folder: Folder,
        capacity: Capacity,
        memory: MemoryTier,
        space: FileSpace,
        budget: Budget,
        scheduler: Scheduler,
    ) -> None:
        self.memory = memory
        self.get = memory.get  # type: ignore[method-assign]
        self._folder = folder
        self._space = space
        self._budget = budget
        self._max_bytes = capacity.max_bytes
        self._catalog = Catalog(capacity, scheduler, self.remove)
        space.spare = lambda: self._catalog.capacity.max_bytes - self.disk_bytes
        self._now = scheduler.now
        self._index = Index(folder, space, self._reopened)
        self._files: WeakValueDictionary[str, BodyFile] = WeakValueDictionary()
        self._upkeep = Upkeep(
            self._index,
            folder,
            space,
            self._found,
            self._recount,
            self._forget,
            self._fit_to_disk,
            self._list_memory,
        )
        self._keep: Keep = lambda url, source: source
        self._loads: dict[str, asyncio.Future[bool]] = {}
        self._purges: list[_Purging] = []

    def start(self, keep: Keep) -> None:
        self._keep = keep
        self._upkeep.scan()

    async def close(self) -> None:
        self._upkeep.stop()
        await self._space.settle_or_give_up()
        try:
            async with asyncio.timeout(file_space.STALL_SECONDS):
                await self._purges_done()
                await self._index.close()
        except TimeoutError:
            self._space.hung = True
        await self._space.settle_or_give_up()

    def __len__(self) -> int:
        return len(self._catalog.capacity.sizes)

    @property
    def used_bytes(self) -> int:
        return self.memory.used_bytes

    @property
    def reserved_bytes(self) -> int:
        return self._budget.used

    @property
    def disk_bytes(self) -> int:
        return self._catalog.capacity.bytes

    def list_keys(self) -> list[str]:
        return list(self._catalog.capacity.sizes)

    def varies(self, url: str) -> bool:
        return base_key(url) in self._catalog.variants

    def key_of(self, url: str, index: fields.Index, decodes: bool = False) -> str:
        if (variants := self._catalog.variants.get(base := base_key(url))) is None:
            return base
        return find_key(url, rows.names_in(variants.vary), index, decodes, variants.keys)

    def get(self, key: str) -> Entry | None:
        return self.memory.get(key)

    def load(self, url: str, key: str) -> asyncio.Future[bool] | None:
        if not (key in self._catalog or self._upkeep.scanning) or self.get(key) is not None:
            return None
        if key not in self._loads:
            done = self._loads[key] = asyncio.get_running_loop().create_future()
            or_variant = key not in self._catalog and key == base_key(url)
            self._index.ask(lambda d: d.find(key, or_variant), partial(self._loaded, key, done))
        return self._loads[key]

    async def with_body(self, entry: Entry) -> Entry | None:
        return await self.memory.with_body(entry)

    def reader(self, entry: Entry) -> MemoryReader:
        return MemoryReader(entry.body)

    def writer(self, length: int | None, limit: int) -> MemoryWriter:
        return MemoryWriter(self._budget, length, limit)

    def new_file(self, length: int | None) -> BodyFile | None:
        if self._index.has_failed or (length or 0) > self._catalog.capacity.max_bytes:
            return None
        return BodyFile(self._space, length, self._folder.new_body())

    def request(self, key: str) -> None:
        self._catalog.capacity.policy.request(key, self._now())
        if self.memory.request(key):
            self._upkeep.used.add(key)

    def abandon(self, key: str) -> None:
        if key not in self._catalog:
            self._catalog.capacity.remove(key)

    def land(self, entry: Entry) -> list[Entry]:
        for variant in self._catalog.conflicting_variants(entry.url, rows.vary_of(entry)):
            self.remove(variant)
        key, file = entry.key, entry.file
        if file is not None and (file.path is None or file.outdated or not file.writable):
            if entry.filed:
                return [entry]
            file = entry.file = None
        behind = self._index.unwritten_bytes + self._space.unwritten_bytes > MOST_UNWRITTEN
        behind = behind or self._space.stalled or self._space.over_budget
        needs_file = file is None and entry.length > min(INLINE_BYTES, self.memory.largest)
        if needs_file and not behind:
            file = entry.file = self.new_file(entry.length)
        in_index = rows.size_in_index(entry, 0 if file else entry.length)
        held = entry.length if needs_file else file.held if file else 0
        listing = rows.listing_of(entry, in_index + rows.in_pages(held) * bool(file))
        self._supersede(key, file)
        if not self._list(listing, True):
            self.bypasses += 1
            return [entry]
        if file is not None:
            self._keep_file(listing._replace(size=in_index), file)
            if needs_file:
                file.put_whole(entry.body)
        self.memory.add(entry)
        saved = file is not None or not (behind or needs_file)
        self._index.change(key, (listing, rows.saved_of(entry)) if saved else None)
        return []

    def resize(self, entry: Entry) -> None:
        self.memory.add(entry)

    def remove(self, key: str) -> None:
        self._forget(key)
        self._index.change(key, None)

    def covered_by(self, purge: Purge) -> list[Entry]:
        return self.memory.covered_by(purge)

    def purge(self, purge: Purge) -> int:
        keys = {entry.key for entry in self.covered_by(purge)}
        for key in keys:
            self._forget(key)
        self._purges.append(_Purging(purge, keys, asyncio.get_running_loop().create_future()))
        self._go_on_purging(self._purges[-1])
        return len(keys)

    async def load_covered(self, purge: Purge, most: int) -> None:
        keys = await self._index.result(lambda database: database.covered_by(purge, most))
        for key in keys or ():
            if (loading := self.load("", key)) is not None:
                await asyncio.shield(loading)

    async def sync(self) -> bool:
        # An entry of other routes is out of a purge's reach until the scan has removed it.
        await self._upkeep.scanned()
        await self._purges_done()
        await self._index.result(Database.sync)
        return not self._index.lacks_a_purge

    def reshape(self, policy: Policy, max_bytes: int) -> Iterator[None]:
        old = self._catalog.capacity
        for key in coldest_first(old, self._now, policy.setup.k, max_bytes):
            self.evictions += 1
            self.remove(key)
            yield
        self._catalog.capacity, self._max_bytes = Capacity(policy, max_bytes), max_bytes
        self._upkeep.scan()

    def _list_memory(self) -> Iterator[None]:
        """Tell the policy of the entries that the index lacks."""
        for entry in self.memory.entries():
            if self.get(entry.key) is entry and entry.key not in self._catalog:
                size = rows.size_in_index(entry, 0 if entry.file else entry.length)
                size += rows.in_pages(entry.file.held) if entry.file else 0
                self._list(rows.listing_of(entry, size), False)
            yield

    def sweep(self, keep: Keep) -> Iterator[None]:
        self.start(keep)
        for entry in self.memory.entries():
            if self.get(entry.key) is entry:
                self._review(entry, keep)
            yield

    def _reopened(self, lost: list[str]) -> None:
        """Rows may have been lost, and files deleted, which frees nothing while they are open."""
        self.memory.drop_file_only()
        self._upkeep.scan(self._catalog.capacity.sizes.keys() - self.memory.whole.entries.keys())
        for key in lost:
            if (entry := self.memory.whole.get(key)) and key in self._catalog:
                self.land(entry)

    def _list(self, listing: Listing, requested: bool) -> bool:
        """False if the policy refuses it."""
        left = self._catalog.add(listing, requested)
        refused = listing.key in left
        self.evictions += len(left) - refused
        return not refused

    def _supersede(self, key: str, file: BodyFile | None) -> None:
        """What the index says of the key, in answer to what it was asked before now, is void."""
        self._loads.pop(key, None)
        self._upkeep.changed(key)
        for purging in self._purges:
            purging.settled.add(key)
        if (old := self._files.get(key)) is not None and old is not file:
            del self._files[key]
            old.unlink()

    def _forget(self, key: str) -> None:
        self._supersede(key, None)
        self._catalog.remove(key)
        self.memory.remove(key)

    def _go_on_purging(self, purging: _Purging) -> None:
        self._index.ask(purging.step, partial(self._purged, purging), purging.purge)

    def _purged(self, purging: _Purging, keys: list[str] | None) -> None:
        self._purges.remove(purging)
        for key in set(keys or ()) - purging.settled:
            self.purged_later += 1
            self._forget(key)
        if keys is not None and purging.ids:
            self._purges.append(purging)
            self._go_on_purging(purging)
        else:
            purging.done.set_result(None)

    async def _purges_done(self) -> None:
        if self._purges:
            await asyncio.wait([purging.done for purging in self._purges])

    async def _fit_to_disk(self) -> None:
        """On a disk that fills before the budget does, the policy evicts for that."""
        capacity = self._catalog.capacity
        counted = not self._upkeep.scanning and not self._purges
        # Room is charged before it is filled. The index's own writes precede the measurement.
        written = capacity.bytes - sum(
            capacity.sizes.get(key, 0) - file.allocated
            for key, file in self._files.items()
            if not file.settled
        )
        room = await self._index.result(lambda _: room_to_grow(self._folder.path))
        if counted and room is not None:
            ceiling = max(written + room, self.memory.whole.capacity.max_bytes)
            capacity.max_bytes = min(ceiling, self._max_bytes)

    def _found(self, listing: Listing) -> str | None:
        """The index has it. Returns its source from now on, or None if it does not stay."""
        catalog, key = self._catalog, listing.key
        source = self._keep(listing.url, listing.source)
        any_vary = listing.vary or catalog.variants
        if source is None or (any_vary and catalog.conflicting_variants(listing.url, listing.vary)):
            self.remove(key)
            return None
        if source != listing.source:
            self._index.tell(partial(Database.set_source, key=key, source=source))
        return source if key in catalog or self._list(listing, False) else None

    def _recount(self, listing: Listing) -> None:
        if 0 < self._catalog.capacity.sizes.get(listing.key, 0) < listing.size:
            self._list(listing, False)

    def _loaded(self, key: str, done: asyncio.Future[bool], row: tuple[Any, ...] | None) -> None:
        try:
            if self._loads.get(key) is done:
                del self._loads[key]
                if row is not None:
                    self._take_row(key, row)
        finally:
            done.set_result(self.get(key) is not None)

    def _take_row(self, key: str, row: tuple[Any, ...]) -> None:
        if not row:
            self._catalog.remove(key)
        elif (saved := rows.parse(row)) is None:
            self._space.report(f"an entry in {self._folder.index_path} is damaged; dropped it")
            self.remove(key)
        elif not any(
            p.purge.covers(saved.entry.url, saved.entry.meta.groups) for p in self._purges
        ):
            self._restore(saved, saved.entry.key == key)

    def _restore(self, saved: rows.Saved, asked_for: bool) -> None:
        """Another variant than the one asked for only tells what the url varies by."""
        entry, file = saved.entry, None
        listing = rows.listing_of(entry, rows.size_in_index(entry, len(entry.body)))
        if saved.file is not None:
            file = self._files.get(entry.key)
            if file is None or os.path.basename(file.path or "") != saved.file:
                file = BodyFile(self._space, saved.length, self._folder.body(saved.file))
                file.restore_blocks(saved.blocks or b"")
                file.seekable = True
        size = listing.size + (rows.in_pages(file.held) if file else 0)
        if (source := self._found(listing._replace(size=size))) and asked_for:
            if file is not None:
                self._keep_file(listing, file)
            entry.source, entry.file = source, file
            self.memory.add(entry)

    def _keep_file(self, listing: Listing, file: BodyFile) -> None:
        self._files[listing.key] = file
        file.keep(partial(self._file_changed, _FileRecord(listing)))

    def _file_changed(self, record: _FileRecord, file: BodyFile) -> None:
        listing = record.listing
        key, seconds = listing.key, max(listing.seconds, file.seconds)
        if (whole := self.memory.whole.get(key)) is not None and whole.filed:
            whole = None
        if file.outdated or not file.writable:
            if whole is None:
                self.remove(key)
            else:
                whole.file = None
                self._supersede(key, None)
                self._index.change(key, None)
            return
        size = listing.size + rows.in_pages(held := max(file.held, file.allocated))
        if (listed := self._catalog.capacity.sizes.get(key, 0)) < size:
            room = min(2 * held, held + _LONGEST_STEP, file.length or 0)
            grown = listing._replace(size=listing.size + rows.in_pages(room), seconds=seconds)
            if not self._list(grown, False):
                return
        elif listed > size and file.settled and whole is None:
            self._catalog.capacity.resize(key, size)
        if file.settled or time.monotonic() > record.saved_at + _CHECKPOINT_SECONDS:
            record.saved_at = time.monotonic()
            name, blocks = os.path.basename(file.path or ""), file.blocks.saved()
            self._index.tell(lambda database: database.set_blocks(name, blocks, size, seconds))
        if whole is not None:
            file.close_if_idle()
