"""Which keys are stored, in memory or on disk. The policy sees keys and sizes, never bodies."""

import math
from collections.abc import Callable

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.scheduler import Scheduler
from dhproxy.http.vary import coexist
from dhproxy.policies.capacity import Capacity

Vary = tuple[bytes, ...]


class Catalog:
    """A url has either one plain entry, or variants whose lists of fields `coexist`."""

    def __init__(
        self, capacity: Capacity, scheduler: Scheduler, drop: Callable[[str], Entry | None]
    ) -> None:
        self.capacity = capacity
        self.variants: dict[str, tuple[Vary, set[str]]] = {}
        """By base key: the fields that select one, and their keys."""
        self.drop = drop
        """Takes a key out of every part of the store, and returns what memory had of it."""
        self.on_departure: Callable[[str, float], None] = lambda key, expires: None
        """Hears of each key that is evicted, refused or purged, and until when it was fresh."""
        self.evictions = 0
        self.surplus = 0, 0.0
        """The entries and the bytes that are still to leave for lower limits."""
        self._scheduler = scheduler

    def __contains__(self, key: str) -> bool:
        return key in self.capacity.sizes

    def conflicts(self, key: str, vary: Vary) -> list[str]:
        """The keys of the same url that vary in another way."""
        base = key.partition(" ")[0]
        if (variants := self.variants.get(base)) is not None:
            return [] if coexist(variants[0], vary) else [*variants[1]]
        return [base] if vary and base in self.capacity.sizes else []

    def add(
        self, key: str, size: int, seconds: float, until: float, revalidatable: bool, vary: Vary
    ) -> list[Entry] | None:
        """List a key, or give it a new size and lifetime. None if the policy refuses it.

        Returns the entries that left memory to make room.
        """
        capacity, scheduler = self.capacity, self._scheduler
        expires = scheduler.moment(until)
        if vary:
            names, keys = self.variants.get(base := key.partition(" ")[0]) or ((), set())
            keys.add(key)
            self.variants[base] = vary if len(vary) > len(names) else names, keys
        if key in capacity.sizes:
            if capacity.resize(key, size):
                capacity.renew(key, expires, revalidatable)
                return []
            capacity.remove(key)
        delay = scheduler.delay(seconds)
        victims = capacity.land(key, scheduler.now(), size, delay, expires, revalidatable)
        left = []
        for victim in victims:
            if entry := self.drop(victim):
                left.append(entry)
            # Only the disk knows when an entry that is not in memory expires.
            unknown = until if victim == key else math.inf
            self.on_departure(victim, entry.meta.expires if entry else unknown)
        if key in victims:
            return None
        self.evictions += len(victims)
        return left

    def expire(self, entry: Entry, when: float) -> None:
        meta = entry.meta
        meta.expires = min(meta.expires, when)
        if entry.key in self:
            until = self._scheduler.moment(meta.expires + (meta.stale_while_revalidate or 0))
            self.capacity.renew(entry.key, until, meta.has_validator)

    def replace(self, capacity: Capacity) -> None:
        """Every key is to be listed again, the least recently used first, unless it `sheds` it."""
        old, self.capacity = self.capacity, capacity
        self.surplus = len(old.sizes) - capacity.k, old.bytes - capacity.max_bytes

    def sheds(self, key: str, size: int) -> bool:
        if max(self.surplus) <= 0:
            return False
        self.surplus = self.surplus[0] - 1, self.surplus[1] - size
        self.evictions += 1
        entry = self.drop(key)
        self.on_departure(key, entry.meta.expires if entry else math.inf)
        return True

    def touch(self, key: str) -> None:
        self.capacity.policy.request(key, self._scheduler.now())

    def remove(self, key: str) -> None:
        if key in self.capacity.sizes:
            self.capacity.remove(key)
        if " " in key and (variants := self.variants.get(base := key.partition(" ")[0])):
            variants[1].discard(key)
            if not variants[1]:
                del self.variants[base]
