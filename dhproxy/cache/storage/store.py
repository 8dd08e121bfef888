"""At most k entries under a byte ceiling: in memory, or on a disk with those in use in memory."""

import asyncio
from collections.abc import Callable, Iterator

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.memory import MemoryBudget
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import base_key, find_key
from dhproxy.cache.purge import Purge
from dhproxy.cache.scheduler import Scheduler
from dhproxy.cache.storage.catalog import Catalog
from dhproxy.cache.storage.disk.disk import Disk
from dhproxy.cache.storage.disk.upkeep import Keep
from dhproxy.cache.storage.memory import Memory
from dhproxy.http.fields import Index
from dhproxy.policies.base import Policy
from dhproxy.policies.capacity import Capacity


class Store:
    """`get` sees only what is in memory, so that looking up and joining a flight stay one step.

    `load` brings an entry there first. Every method works with a disk and without.
    """

    def __init__(
        self, policy: Policy, max_bytes: int, budget: MemoryBudget, scheduler: Scheduler
    ) -> None:
        self.catalog = Catalog(Capacity(policy, max_bytes), scheduler, self.remove)
        self.memory = Memory(self.catalog)
        self.disk: Disk | None = None
        self.get: Callable[[str], Entry | None] = self.memory.entries.get
        self.budget = budget
        budget.spare = lambda: self.catalog.capacity.max_bytes - self.catalog.capacity.bytes
        self.bypasses = 0
        """Landing entries that the policy refused."""
        self._now = scheduler.now

    def __len__(self) -> int:
        return len(self.catalog.capacity.sizes if self.disk else self.memory.entries)

    @property
    def used_bytes(self) -> int:
        """The memory that entries take."""
        return self.disk.tier.whole.bytes if self.disk else self.catalog.capacity.bytes

    @property
    def disk_bytes(self) -> int:
        return self.catalog.capacity.bytes if self.disk else 0

    @property
    def evictions(self) -> int:
        return self.catalog.evictions

    @property
    def purged_later(self) -> int:
        """Entries that a purge removed after it had returned, since they were only on the disk."""
        return self.disk.purged if self.disk else 0

    @property
    def keeps_parts(self) -> bool:
        """Whether a part of a body can be stored without the rest."""
        return self.disk is not None

    def list_keys(self) -> list[str]:
        return list(self.catalog.capacity.sizes if self.disk else self.memory.entries)

    def varies(self, url: str) -> bool:
        return base_key(url) in self.catalog.variants

    def key_of(self, url: str, index: Index, decodes: bool = False) -> str:
        """The key that a request with these fields selects."""
        if (variants := self.catalog.variants.get(base := base_key(url))) is None:
            return base
        return find_key(url, variants[0], index, decodes, variants[1])

    def load(self, url: str, key: str) -> asyncio.Future[bool] | None:
        """What to wait for before `get`, if anything. It says whether the entry came. After it,
        `key_of` may know better.
        """
        return self.disk.load(url, key) if self.disk else None

    async def with_body(self, entry: Entry) -> Entry | None:
        """A file-only entry with its body in memory. None if it lacks parts or room."""
        return await asyncio.shield(self.disk.tier.read_in(entry)) if self.disk else None

    def new_file(self, length: int | None) -> BodyFile | None:
        """For a body that can land as a file. None if it cannot."""
        return self.disk.new_file(length) if self.disk else None

    def touch(self, key: str) -> None:
        """Tell the policy of a hit, a delayed hit or a miss."""
        self.catalog.capacity.policy.request(key, self._now())
        if self.disk:
            self.disk.touch(key)
        elif key in self.memory.entries:
            self.memory.entries.move_to_end(key)

    def abandon(self, key: str) -> None:
        """A fetch for `key` will not land."""
        if key not in self.catalog.capacity.sizes:
            self.catalog.capacity.remove(key)

    def land(self, entry: Entry) -> list[Entry]:
        """Returns who left memory to make room, or `entry` itself if it was refused."""
        catalog, disk, meta = self.catalog, self.disk, entry.meta
        if meta.vary or entry.key in catalog.variants:
            for key in catalog.conflicts(entry.key, meta.vary):
                self.remove(key)
        if (size := disk.prepare(entry) if disk else entry.size) is None:
            return [entry]
        until = meta.expires + (meta.stale_while_revalidate or 0)
        left = catalog.add(
            entry.key, size, entry.fetch_seconds, until, meta.has_validator, meta.vary
        )
        if left is None:
            self.bypasses += 1
            return [entry]
        if disk:
            disk.write(entry, size)
            return []
        self.memory.add(entry)
        return left

    def resize(self, entry: Entry) -> None:
        """A stored entry has gained a copy in another coding, which takes memory."""
        if self.disk:
            self.disk.tier.add(entry)
        else:
            self.land(entry)

    def remove(self, key: str) -> Entry | None:
        """The key need not be stored. Returns what memory had of it."""
        if self.disk:
            self.disk.remove(key)
        self.catalog.remove(key)
        return self.memory.remove(key)

    def purge(self, purge: Purge) -> int:
        """Returns how many entries it reached at once."""
        entries = self.memory.covered_by(purge)
        for entry in entries:
            if purge.expire_at is None:
                self.remove(entry.key)
                self.catalog.on_departure(entry.key, 0)
            else:
                self.catalog.expire(entry, purge.expire_at)
        if self.disk:
            self.disk.purge(purge, {entry.key for entry in entries})
        return len(entries)

    async def sync(self) -> bool:
        """Wait until every purge would outlast a crash. False if one would not."""
        return not self.disk or await self.disk.sync()

    def reshape(self, policy: Policy, max_bytes: int) -> Iterator[None]:
        """Hand the entries to another policy, but for the least recently used beyond its limits.

        Each step deals with one entry. They are all served meanwhile.
        """
        catalog = self.catalog
        catalog.replace(Capacity(policy, max_bytes))
        if self.disk:
            self.disk.upkeep.max_bytes = max_bytes
            self.disk.upkeep.scan()
            return
        for key in list(self.memory.entries):
            if (
                (entry := self.get(key))
                and key not in catalog
                and not catalog.sheds(key, entry.size)
            ):
                catalog.touch(key)
                self.land(entry)
            yield

    def sweep(self, keep: Keep) -> Iterator[None]:
        """Keep only the entries that new routes would make. Each step looks at one."""
        if self.disk:
            self.disk.upkeep.start(keep)
        for key in list(self.memory.entries):
            if (entry := self.get(key)) is not None:
                if (route_id := keep(entry.url, entry.route_id)) is None:
                    self.remove(key)
                else:
                    entry.route_id = route_id
            yield
