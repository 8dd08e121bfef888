"""The entries that are in memory, indexed so that a purge by URL or group needs no search."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import TypeVar

from dhproxy.cache.entry import Entry
from dhproxy.cache.key import base_key, host_name, normal_target
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.catalog import Catalog

_Name = TypeVar("_Name")


class Memory:
    def __init__(self, catalog: Catalog) -> None:
        self.entries: OrderedDict[str, Entry] = OrderedDict()
        """Without a disk, the least recently used is first."""
        self._variants = catalog.variants
        self._named: dict[str | int, set[str]] = {}
        """Keys by group, and by the hash of their normal target if theirs is spelt otherwise."""
        self._sites: dict[str, set[str]] = {}
        """By host name."""
        self._counts: dict[str, int] = {}
        """How many entries each site has."""

    def add(self, entry: Entry) -> None:
        key = entry.key
        if key in self.entries:
            self.remove(key)
        self.entries[key] = entry
        site, names = _place_of(entry)
        for name in names:
            self._named.setdefault(name, set()).add(key)
        if site not in self._counts:
            self._counts[site] = 0
            self._sites.setdefault(host_name(site), set()).add(site)
        self._counts[site] += 1

    def remove(self, key: str) -> Entry | None:
        if (entry := self.entries.pop(key, None)) is not None:
            site, names = _place_of(entry)
            for name in names:
                _discard(self._named, name, key)
            self._counts[site] -= 1
            if not self._counts[site]:
                del self._counts[site]
                _discard(self._sites, host_name(site), site)
        return entry

    def covered_by(self, purge: Purge) -> list[Entry]:
        entries = filter(None, map(self.entries.get, self._candidates(purge)))
        return [entry for entry in entries if purge.covers(entry.url, entry.meta.groups)]

    def _candidates(self, purge: Purge) -> Iterable[str]:
        if purge.scope is Scope.GROUP:
            return self._named.get(purge.value, ())
        if purge.scope is not Scope.URL:
            return self.entries
        forwarded = any(group in self._named for group in purge.host_groups)
        keys = {*self._named.get(hash(purge.value), ())}
        for host in self._sites if purge.hosts is None or forwarded else purge.hosts:
            for site in self._sites.get(host, ()):
                base = base_key(site + purge.value)
                keys.update(self._variants[base][1] if base in self._variants else [base])
        return keys


def _place_of(entry: Entry) -> tuple[str, Iterable[str | int]]:
    """Its site, and the names under which it is indexed."""
    slash = entry.url.index("/")
    normal = normal_target(target := entry.url[slash:])
    groups = entry.meta.groups
    return entry.url[:slash], groups if normal == target else (*groups, hash(normal))


def _discard(index: dict[_Name, set[str]], name: _Name, member: str) -> None:
    index[name].remove(member)
    if not index[name]:
        del index[name]
