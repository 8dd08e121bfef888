"""The entries that are in memory, indexed so that a purge by URL or group needs no search."""

from collections import OrderedDict
from collections.abc import Iterable

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import base_key, host_name, site_and_normal_target
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.catalog import Catalog


class Memory:
    def __init__(self, catalog: Catalog) -> None:
        self.entries: OrderedDict[str, Entry] = OrderedDict()
        """Without a disk, the least recently used is first."""
        self._variants = catalog.variants
        self._named: dict[str | int, str | set[str]] = {}
        """Keys by group, and by the hash of their normal target if their url spells it otherwise.

        A lone key has no set, since a page may have a thousand tags of its own.
        """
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
            if isinstance(keys := self._named.setdefault(name, key), set):
                keys.add(key)
            elif keys != key:
                self._named[name] = {keys, key}
        if site not in self._counts:
            self._counts[site] = 0
            self._sites.setdefault(host_name(site), set()).add(site)
        self._counts[site] += 1

    def remove(self, key: str) -> Entry | None:
        if (entry := self.entries.pop(key, None)) is not None:
            site, names = _place_of(entry)
            for name in names:
                if isinstance(keys := self._named[name], set) and len(keys) > 1:
                    keys.remove(key)
                else:
                    del self._named[name]
            self._counts[site] -= 1
            if not self._counts[site]:
                del self._counts[site]
                self._sites[host := host_name(site)].remove(site)
                if not self._sites[host]:
                    del self._sites[host]
        return entry

    def covered_by(self, purge: Purge) -> list[Entry]:
        entries = filter(None, map(self.entries.get, self._candidates(purge)))
        return [entry for entry in entries if purge.covers(entry.url, entry.meta.groups)]

    def _keys_named(self, name: str | int) -> Iterable[str]:
        keys = self._named.get(name, ())
        return [keys] if isinstance(keys, str) else keys

    def _candidates(self, purge: Purge) -> Iterable[str]:
        if purge.scope is Scope.GROUP:
            return {key for group in purge.groups for key in self._keys_named(group)}
        if purge.scope is not Scope.URL:
            return self.entries
        forwarded = any(group in self._named for group in purge.host_groups)
        keys = {*self._keys_named(hash(purge.value))}
        for host in self._sites if purge.hosts is None or forwarded else purge.hosts:
            for site in self._sites.get(host, ()):
                base = base_key(site + purge.value)
                keys.update(self._variants[base][1] if base in self._variants else [base])
        return keys


def _place_of(entry: Entry) -> tuple[str, Iterable[str | int]]:
    """Its site, and the names under which it is indexed."""
    (site, normal), groups = site_and_normal_target(entry.url), entry.meta.groups
    return site, groups if site + normal == entry.url else (*groups, hash(normal))
