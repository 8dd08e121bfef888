"""Storage and flights as one, so that a purge can never reach just one of them."""

import asyncio
from collections.abc import Callable

from dhproxy.cache.entry import Entry
from dhproxy.cache.files.block_table import LONGEST
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.files.file_space import FileSpace
from dhproxy.cache.flight.table import FlightTable
from dhproxy.cache.purge import Purge
from dhproxy.cache.storage.store import Store, unlimited_store
from dhproxy.cache.uncacheable import UncacheableKeys
from dhproxy.http.fields import Index

LOAD_SECONDS = 2.0
"""A disk that takes longer to find an entry is taken not to have it."""


class Cache:
    def __init__(self, store: Store, space: FileSpace) -> None:
        self.store = store
        self.space = space
        self.flights = FlightTable()
        self.uncacheable = UncacheableKeys()
        self.purge_listeners: list[Callable[[Purge], None]] = []
        self._purged = 0
        self._shared = unlimited_store()
        self._shared_entries = self._shared.memory.entries

    @property
    def purged(self) -> int:
        return self._purged + self.store.purged_later

    def key_of(self, url: str, index: Index, decodes: bool = False) -> str:
        shared = self._shared_entries and self._shared.varies(url) and not self.store.varies(url)
        return (self._shared if shared else self.store).key_of(url, index, decodes)

    def get(self, key: str) -> Entry | None:
        entry = self.store.get(key)
        if entry is None and (entry := self._shared_entries.get(key)) and not _is_in_use(entry):
            return None
        return entry

    async def load(self, url: str, key: str) -> None:
        """Bring back to memory an entry that is only on the disk by now."""
        if loading := self.store.load(url, key):
            await asyncio.wait([loading], timeout=LOAD_SECONDS)

    def share(self, entry: Entry) -> None:
        """Let requests find a filed entry for as long as its file is in use, stored or not."""
        self._shared.land(entry)

    def unshare(self, key: str) -> None:
        if key in self._shared_entries:
            self._shared.remove(key)

    def unshare_idle(self) -> None:
        """Call it now and then, so that temporary files are freed."""
        for entry in list(self._shared_entries.values()):
            if not _is_in_use(entry):
                self._shared.remove(entry.key)

    def new_file(self, length: int | None, room: int) -> BodyFile | None:
        """For the store if it could keep it, and else a temporary one.

        None unless `room` bytes can be set aside for it, which it needs until it has landed.
        """
        if (length or 0) > LONGEST or self.space.stalled:
            return None
        file = self.store.new_file(length) or BodyFile(self.space, length)
        return file if file.reserve(room) else None

    def purge(self, purge: Purge) -> tuple[int, int]:
        """Returns how many entries were removed at once and how many flights were outdated."""
        removed, outdated = self.store.purge(purge), self.flights.outdate(purge)
        self._shared.purge(purge)
        self._purged += removed
        for listener in self.purge_listeners:
            listener(purge)
        return removed, outdated


def _is_in_use(entry: Entry) -> bool:
    return entry.file is not None and entry.file.in_use and not entry.file.outdated
