"""The entries of a disk that are in memory too."""

import asyncio
import os
from dataclasses import replace

from dhproxy.cache.entry import Entry
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.memory import lru_storage
from dhproxy.cache.storage.memory_body import Budget, MemoryWriter

_HEAD_BYTES = 8 * 2**20
_MOST_OPEN_FILES = 4096
_FASTER_FROM_MEMORY = 512 * 1024
"""A longer body costs less to send from its file than to copy from memory."""
_HITS_TO_DISPLACE = 256
"""Reading a file in costs several hits on it, so only one this hot takes others' room."""


class MemoryTier:
    """`whole` has entries with their bodies or with compressed copies, within `--max-bytes`.

    `heads` has the others that are read from open files.
    """

    def __init__(self, max_bytes: int, largest: int, budget: Budget) -> None:
        self.largest = largest
        """The longest body to keep in memory."""
        self.whole = lru_storage(max_bytes, budget=budget)
        self._open_files = min(max(os.sysconf("SC_OPEN_MAX") // 8, 16), _MOST_OPEN_FILES)
        self.heads = lru_storage(_HEAD_BYTES, self._open_files)
        self._with_copies: dict[str, None] = {}
        """The keys last put in `whole` for their copies alone. Their files may be open."""
        self._budget = budget
        self._whole = self.whole.entries
        self._heads = self.heads.entries
        self._reading: dict[int, asyncio.Task[Entry | None]] = {}

    @property
    def used_bytes(self) -> int:
        return self.whole.used_bytes

    def configure(self, max_bytes: int, largest: int) -> None:
        """What no longer fits is still on the disk."""
        self.largest, capacity = largest, self.whole.capacity
        capacity.max_bytes = max_bytes
        for entry in list(self._whole.values()):
            if capacity.bytes <= max_bytes:
                break
            self.whole.remove(entry.key)

    def get(self, key: str) -> Entry | None:
        return self._whole.get(key) or self._heads.get(key)

    def entries(self) -> list[Entry]:
        return [*self._whole.values(), *self._heads.values()]

    def request(self, key: str) -> bool:
        """Returns whether it is here."""
        if key in self._whole:
            self.whole.capacity.policy.request(key, 0)
            return True
        if (entry := self._heads.get(key)) is None:
            return False
        self.heads.capacity.policy.request(key, 0)
        small = entry.length <= min(self.largest, _FASTER_FROM_MEMORY)
        if small and (file := entry.file) is not None and file.complete:
            file.hits += 1
            capacity = self.whole.capacity
            has_room = capacity.bytes + entry.size + entry.length <= capacity.max_bytes
            if not self._reading and file.hits >= (2 if has_room else _HITS_TO_DISPLACE):
                file.hits = 0
                self._read_in(entry)
        return True

    def add(self, entry: Entry) -> None:
        room = 0 if self._budget.owed else self.whole.capacity.max_bytes
        fits = not entry.filed and entry.length <= self.largest and entry.size <= room
        if entry.file is not None and not fits:
            entry = entry if entry.filed else replace(entry, body=b"")
            fits = bool(entry.recoded) and entry.size <= room
            if fits:
                self._with_copies[entry.key] = None
                self._drop_copies(self._open_files)
            else:
                entry.recoded = None
        tier, other = (self.whole, self.heads) if fits else (self.heads, self.whole)
        if entry.key in other.entries:
            other.remove(entry.key)
        tier.request(entry.key)
        tier.land(entry)

    def remove(self, key: str) -> None:
        for tier in (self.whole, self.heads):
            if key in tier.entries:
                tier.remove(key)

    def drop_file_only(self) -> None:
        """Forget every entry whose body is only in a file, which closes those files."""
        self.heads.purge(Purge(Scope.ALL))
        self._drop_copies(0)

    def _drop_copies(self, keep: int) -> None:
        while len(self._with_copies) > keep:
            del self._with_copies[key := next(iter(self._with_copies))]
            if key in self._whole and self._whole[key].filed:
                self.whole.remove(key)

    def covered_by(self, purge: Purge) -> list[Entry]:
        return self.whole.covered_by(purge) + self.heads.covered_by(purge)

    async def with_body(self, entry: Entry) -> Entry | None:
        return await asyncio.shield(self._read_in(entry))

    def _read_in(self, entry: Entry) -> asyncio.Task[Entry | None]:
        if (name := id(entry)) not in self._reading:
            self._reading[name] = asyncio.create_task(self._read(entry))
            self._reading[name].add_done_callback(lambda _: self._reading.pop(name))
        return self._reading[name]

    async def _read(self, entry: Entry) -> Entry | None:
        file, length = entry.file, entry.length
        assert file is not None
        writer = MemoryWriter(self._budget, length, length)
        try:
            file.notice_changes()
            while writer.retained and writer.size < length:
                if (chunk := await file.read(writer.size, length)) is None:
                    return None
                writer.append(bytes(chunk))
            if (body := writer.finish()) is None:
                return None
        finally:
            writer.release()
        whole = replace(entry, body=body)
        if self._heads.get(entry.key) is entry:
            self.add(whole)
            file.close_if_idle()
        return whole
