"""What a snapshot holds, so that a purge that reaches none of it costs no write."""

from collections.abc import Iterator

from dhproxy.cache.entry import Entry, split_url
from dhproxy.cache.purge import Purge, Scope, host_name

_SHARDS = 251
"""One large table would hold up the event loop each time that it grew, and again when freed."""


class Contents:
    """The store cannot say this: a page may be evicted after a save, and purged after that."""

    def __init__(self) -> None:
        # Not sets: the garbage collector would walk those, but skips a dict of plain numbers.
        self._shards: list[dict[int, None]] = [{} for _ in range(_SHARDS)]

    def add(self, entry: Entry) -> None:
        site, target = split_url(entry.url)
        host = host_name(site)
        mark = hash((Scope.URL, host, target))
        self._shards[mark % _SHARDS][mark] = None
        for group in entry.terms.groups:
            mark = hash((Scope.GROUP, host, group))
            self._shards[mark % _SHARDS][mark] = None

    def strike(self, purge: Purge) -> bool:
        """Whether the purge may reach an entry that no earlier one has.

        Exact for the purges that clients can cause, so that they cannot fill the disk.
        """
        if purge.hosts is None or purge.scope not in (Scope.URL, Scope.GROUP):
            return True
        marks = {hash((purge.scope, host, purge.value)) for host in purge.hosts}
        held = [mark for mark in marks if mark in self._shards[mark % _SHARDS]]
        for mark in held:
            del self._shards[mark % _SHARDS][mark]
        return bool(held)

    def free(self) -> Iterator[None]:
        """Empty it, a little at each step."""
        for shard in self._shards:
            shard.clear()
            yield
