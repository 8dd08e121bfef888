"""Storage and flights as one, so that a purge can never reach just one of them."""

import asyncio
from collections.abc import Callable

from dhproxy.cache.body.block_table import LONGEST
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.table import FlightTable
from dhproxy.cache.key import base_key, find_key
from dhproxy.cache.purge import Purge, Purged, merged
from dhproxy.cache.storage.store import Store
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

    @property
    def purged(self) -> int:
        return self._purged + self.store.purged_later

    def key_of(self, url: str, index: Index, decodes: bool = False) -> str:
        listed = self.flights.joinable
        entry = self.flights.open_entry(base) if (base := base_key(url)) in listed else None
        if entry is not None and not self.store.varies(url):
            return find_key(url, entry.meta.vary, index, decodes, listed)
        return self.store.key_of(url, index, decodes)

    def get(self, key: str) -> Entry | None:
        """The stored entry, or a newer one whose file is in use."""
        stored = self.store.get(key)
        if key not in self.flights.joinable:
            return stored
        entry = self.flights.open_entry(key)
        if entry is None or entry.key != key or (stored and stored.missed_at >= entry.missed_at):
            return stored
        return entry

    async def load(self, url: str, key: str) -> None:
        """Bring back to memory an entry that is only on the disk by now."""
        if loading := self.store.load(url, key):
            await asyncio.wait([loading], timeout=LOAD_SECONDS)

    def unlist_open(self, key: str) -> None:
        """Let no new request find that key's open file."""
        if (flight := self.flights.joinable.get(key)) and flight.open_entry:
            self.flights.unlist(flight)

    def new_file(
        self, length: int | None, room: int, restartable: bool, seekable: bool
    ) -> BodyFile | None:
        """For the store if it could keep it, and else a temporary one.

        None unless `room` bytes can be set aside for it, which it needs until it has landed.
        A restartable file for the store needs none, since it can land before it has any.
        """
        if (length or 0) > LONGEST or self.space.stalled:
            return None
        file = self.store.new_file(length) or BodyFile(self.space, length)
        file.learn_of_origin(restartable, seekable)
        return file if file.reserve(0 if restartable and file.path else room) else None

    def purge(self, *purges: Purge) -> Purged:
        """Counts the entries that were reached at once. Listeners hear of one group at a time."""
        removed = outdated = 0
        for purge in merged(purges):
            removed += self.store.purge(purge)
            outdated += self.flights.outdate(purge)
        self._purged += removed
        for listener in self.purge_listeners:
            for purge in purges:
                listener(purge)
        return Purged(removed, outdated)
