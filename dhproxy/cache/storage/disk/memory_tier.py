"""Which entries of a disk are in memory too: those that were used last."""

import asyncio
import math
import os
from collections import OrderedDict
from dataclasses import replace

from dhproxy.cache.body.memory import MemoryBudget
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.storage.memory import Memory

_HEAD_BYTES = 8 * 2**20
_MOST_OPEN_FILES = 4096
_FASTER_FROM_MEMORY = 512 * 1024
"""A longer body costs less to send from its file than to copy from memory."""
_HITS_TO_DISPLACE = 256
"""Reading a file in costs several hits on it, so only one this hot takes others' room."""


class _Lru:
    def __init__(self, max_bytes: int, most: float = math.inf) -> None:
        self.sizes: OrderedDict[str, int] = OrderedDict()
        self.bytes = 0
        self.max_bytes = max_bytes
        self.most = most

    def add(self, key: str, size: int) -> None:
        self.sizes[key] = size
        self.bytes += size


class MemoryTier:
    """`whole` counts entries with their bodies or with compressed copies, within `--max-bytes`.

    `_heads` counts the others, and every file that may be open.
    """

    def __init__(self, memory: Memory, max_bytes: int, largest: int, budget: MemoryBudget) -> None:
        self.largest = largest
        """The longest body to keep in memory."""
        self.whole = _Lru(max_bytes)
        open_files = min(max(os.sysconf("SC_OPEN_MAX") // 8, 16), _MOST_OPEN_FILES)
        self._heads = _Lru(_HEAD_BYTES, open_files)
        self.memory = memory
        self._budget = budget
        budget.spare = lambda: self.whole.max_bytes - self.whole.bytes
        self._reading: dict[int, asyncio.Task[Entry | None]] = {}

    def configure(self, max_bytes: int, largest: int) -> None:
        """What no longer fits is still on the disk."""
        self.largest, self.whole.max_bytes = largest, max_bytes
        self._evict(self.whole)

    def touch(self, key: str) -> None:
        """For a key that is in memory."""
        if key in self._heads.sizes:
            self._heads.sizes.move_to_end(key)
        if key in self.whole.sizes:
            self.whole.sizes.move_to_end(key)
            return
        entry = self.memory.entries[key]
        small = entry.length <= min(self.largest, _FASTER_FROM_MEMORY)
        if small and (file := entry.file) is not None and file.complete:
            file.hits += 1
            has_room = entry.size + entry.length <= self._budget.spare()
            if not self._reading and file.hits >= (2 if has_room else _HITS_TO_DISPLACE):
                file.hits = 0
                self.read_in(entry)

    def add(self, entry: Entry) -> None:
        room = 0 if self._budget.owed else self.whole.max_bytes
        fits = not entry.file_only and entry.length <= self.largest and entry.size <= room
        self.release(entry.key)
        if entry.file is not None and not fits:
            entry = entry if entry.file_only else replace(entry, body=b"")
            if fits := bool(entry.recoded) and entry.size <= room:
                self._heads.add(entry.key, 0)
            else:
                entry.recoded = None
        self.memory.add(entry)
        (self.whole if fits else self._heads).add(entry.key, entry.size)
        self._evict(self.whole)
        self._evict(self._heads)

    def release(self, key: str) -> None:
        """Stop counting it."""
        self.whole.bytes -= self.whole.sizes.pop(key, 0)
        self._heads.bytes -= self._heads.sizes.pop(key, 0)

    def drop_file_only(self) -> None:
        """Forget every entry whose body is only in a file, which closes those files."""
        for key in [*self._heads.sizes]:
            self.release(key)
            self.memory.remove(key)

    def _evict(self, lru: _Lru) -> None:
        while lru.bytes > lru.max_bytes or len(lru.sizes) > lru.most:
            self.release(key := next(iter(lru.sizes)))
            self.memory.remove(key)

    def read_in(self, entry: Entry) -> asyncio.Task[Entry | None]:
        if (name := id(entry)) not in self._reading:
            self._reading[name] = asyncio.create_task(self._read(entry))
            self._reading[name].add_done_callback(lambda _: self._reading.pop(name))
        return self._reading[name]

    async def _read(self, entry: Entry) -> Entry | None:
        file = entry.file
        if file is None or (body := await file.read_whole(self._budget)) is None:
            return None
        whole = replace(entry, body=body)
        if self.memory.entries.get(entry.key) is entry and entry.key not in self.whole.sizes:
            self.add(whole)
            file.close_if_idle()
        return whole
