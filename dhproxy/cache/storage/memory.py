"""At most k entries under a byte ceiling. The policy sees keys and sizes, never bodies."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from dhproxy.cache.entry import Entry
from dhproxy.cache.key import base_key, find_key, host_name, normal_target, split_url
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.scheduler import Scheduler
from dhproxy.cache.storage.base import Storage, coldest_first
from dhproxy.cache.storage.memory_body import Budget, MemoryReader, MemoryWriter
from dhproxy.clock import Clock
from dhproxy.http import vary
from dhproxy.http.fields import Index
from dhproxy.policies.base import Policy, Setup
from dhproxy.policies.capacity import Capacity
from dhproxy.policies.lru import Lru

_Name = TypeVar("_Name")


class _Variants(NamedTuple):
    names: tuple[bytes, ...]
    keys: set[str]


class MemoryStorage(Storage):
    """A url has either one plain entry, or variants whose lists of fields `coexist`."""

    def __init__(
        self, policy: Policy, max_bytes: int, budget: Budget, scheduler: Scheduler
    ) -> None:
        self.capacity = Capacity(policy, max_bytes)
        self.budget = budget
        budget.spare = lambda: self.capacity.max_bytes - self.capacity.bytes
        self._scheduler = scheduler
        self._entries: dict[str, Entry] = {}
        self.entries: Mapping[str, Entry] = self._entries
        self._variants: dict[str, _Variants] = {}
        self._groups: dict[str, set[str]] = {}
        self._respelled: dict[int, set[str]] = {}
        """Keys whose target is not in its normal spelling, by the hash of that."""
        self._sites: dict[str, set[str]] = {}
        """By host name."""
        self._counts: dict[str, int] = {}
        """How many entries each site has."""

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def used_bytes(self) -> int:
        return self.capacity.bytes

    @property
    def reserved_bytes(self) -> int:
        return self.budget.used

    def list_keys(self) -> list[str]:
        return list(self._entries)

    def get(self, key: str) -> Entry | None:
        return self._entries.get(key)

    def reader(self, entry: Entry) -> MemoryReader:
        return MemoryReader(entry.body)

    def writer(self, length: int | None, limit: int) -> MemoryWriter:
        return MemoryWriter(self.budget, length, limit)

    def varies(self, url: str) -> bool:
        return url in self._variants

    def key_of(self, url: str, index: Index, decodes: bool = False) -> str:
        variants = self._variants.get(url)
        return find_key(url, variants.names if variants else (), index, decodes, self._entries)

    def request(self, key: str) -> None:
        self.capacity.policy.request(key, self._scheduler.now())

    def abandon(self, key: str) -> None:
        if key not in self._entries:
            self.capacity.remove(key)

    def land(self, entry: Entry) -> list[Entry]:
        key = entry.key
        for other in self._keys_of(entry.url):
            if vary.coexist(self._entries[other].meta.vary, entry.meta.vary):
                break
            self.remove(other)
        meta = entry.meta
        expires = self._scheduler.moment(meta.expires + (meta.stale_while_revalidate or 0))
        if key in self._entries:
            if key in self.capacity.sizes and self.capacity.resize(key, entry.size):
                self._unlink(key)
                self._link(entry)
                self.capacity.renew(key, expires, meta.has_validator)
                return []
            self.remove(key)
        delay = self._scheduler.delay(entry.fetch_seconds)
        victims = self.capacity.land(
            key, self._scheduler.now(), entry.size, delay, expires, meta.has_validator
        )
        left = [entry if victim == key else self._unlink(victim) for victim in victims]
        refused = key in victims
        self.evictions += len(victims) - refused
        self.bypasses += refused
        if not refused:
            self._link(entry)
        return left

    def remove(self, key: str) -> None:
        self._unlink(key)
        self.capacity.remove(key)

    def covered_by(self, purge: Purge) -> list[Entry]:
        entries = map(self._entries.__getitem__, self._candidates(purge))
        return [entry for entry in entries if purge.covers(entry.url, entry.meta.groups)]

    def purge(self, purge: Purge) -> int:
        entries = self.covered_by(purge)
        for entry in entries:
            self.remove(entry.key)
        return len(entries)

    def reshape(self, policy: Policy, max_bytes: int) -> Iterator[None]:
        old, now = self.capacity, self._scheduler.now
        for key in coldest_first(old, now, policy.setup.k, max_bytes):
            self.evictions += 1
            self.remove(key)
            yield
        self.capacity = Capacity(policy, max_bytes)
        for key in coldest_first(old, now):
            if key in self._entries and key not in self.capacity.sizes:
                entry = self._unlink(key)
                self.request(key)
                self.land(entry)
            yield

    def _candidates(self, purge: Purge) -> Iterable[str]:
        if purge.scope is Scope.GROUP:
            return self._groups.get(purge.value, ())
        if purge.scope is not Scope.URL:
            return self._entries
        forwarded = any(group in self._groups for group in purge.host_groups)
        hosts = self._sites if purge.hosts is None or forwarded else purge.hosts
        sites = [site for host in hosts for site in self._sites.get(host, ())]
        keys = [key for site in sites for key in self._keys_of(site + purge.value)]
        return {*keys, *self._respelled.get(hash(purge.value), ())}

    def _keys_of(self, url: str) -> Iterable[str]:
        """Lazily, since a url can have many variants. The caller may remove each in turn."""
        if (key := base_key(url)) in self._entries:
            yield key
        elif variants := self._variants.get(url):
            yield (first := next(iter(variants.keys)))
            yield from variants.keys - {first}

    def _link(self, entry: Entry) -> None:
        self._entries[entry.key] = entry
        if entry.meta.vary:
            names, keys = self._variants.get(entry.url) or ((), set())
            keys.add(entry.key)
            self._variants[entry.url] = _Variants(max(names, entry.meta.vary, key=len), keys)
        for group in entry.meta.groups:
            self._groups.setdefault(group, set()).add(entry.key)
        self._count(entry, 1)

    def _unlink(self, key: str) -> Entry:
        entry = self._entries.pop(key)
        if entry.meta.vary:
            keys = self._variants[entry.url].keys
            keys.remove(key)
            if not keys:
                del self._variants[entry.url]
        for group in entry.meta.groups:
            _discard(self._groups, group, key)
        self._count(entry, -1)
        return entry

    def _count(self, entry: Entry, change: int) -> None:
        site, target = split_url(entry.url)
        if (normal := normal_target(target)) != target:
            if change > 0:
                self._respelled.setdefault(hash(normal), set()).add(entry.key)
            else:
                _discard(self._respelled, hash(normal), entry.key)
        before = self._counts.get(site, 0)
        self._counts[site] = before + change
        if not before:
            self._sites.setdefault(host_name(site), set()).add(site)
        elif not before + change:
            del self._counts[site]
            _discard(self._sites, host_name(site), site)


def lru_storage(
    max_bytes: int = sys.maxsize, k: int = sys.maxsize, budget: Budget | None = None
) -> MemoryStorage:
    """For entries that are not the operator's policy's to keep."""
    policy = Lru(Setup(k=k, history=1))
    return MemoryStorage(policy, max_bytes, budget or Budget(0), Scheduler(Clock()))


def _discard(index: dict[_Name, set[str]], name: _Name, member: str) -> None:
    index[name].remove(member)
    if not index[name]:
        del index[name]
