"""What a snapshot holds, so that a purge that reaches none of it costs no write."""

from collections.abc import Iterator

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import host_name, normal_target, split_url
from dhproxy.cache.purge import Purge, Scope
from dhproxy.http.claims import HOST_MARK

_SHARDS = 251
"""One large table would hold up the event loop each time that it grew, and again when freed."""


class Contents:
    """The store cannot say this: a page may be evicted after a save, and purged after that."""

    def __init__(self) -> None:
        self.routes: set[str | None] = set()
        """Digests of the routes under which the entries were saved."""
        # Not sets: the garbage collector would walk those, but skips a dict of plain numbers.
        self._shards: list[dict[int, None]] = [{} for _ in range(_SHARDS)]

    def add(self, entry: Entry) -> None:
        site, target = split_url(entry.url)
        host, target = host_name(site), normal_target(target)
        hosts = [host, *(group for group in entry.meta.groups if group.startswith(HOST_MARK))]
        for name in hosts:
            self._mark(Scope.URL, name, target)
        self._mark(Scope.URL, None, target.partition("?")[0])
        for group in entry.meta.groups:
            for reached_by in (*hosts, None):
                self._mark(Scope.GROUP, reached_by, group)

    def purges_to_write(self, purge: Purge, routes: str | None) -> list[Purge]:
        """What the file needs of a purge that was made under `routes`.

        For the purges that clients can cause, that is nothing unless it reaches an entry that no
        earlier one has, so that they cannot fill the disk.
        """
        if not self.routes <= {routes}:
            return self._wide_purges(purge.scope, purge.value)
        soft = purge.expire_at is not None  # The entries stay, for a later purge to reach.
        if soft or purge.hosts is None or purge.scope not in (Scope.URL, Scope.GROUP):
            return [purge]
        held = [self._unmark(purge.scope, host, purge.value) for host in purge.hosts]
        return [purge] if any(held) else []

    def _wide_purges(self, scope: Scope, value: str) -> list[Purge]:
        """Routes decide a key's host and query, so reach the path with any host and any query."""
        path, query_mark, _ = value.partition("?")
        if scope is Scope.GROUP:
            return [Purge(scope, value)] if self._unmark(scope, None, value) else []
        if scope is not Scope.URL and not query_mark:
            return [Purge(scope, value)]
        held = self._unmark(Scope.URL, None, path)
        return [Purge(Scope.URL, path), Purge(Scope.PREFIX, f"{path}?")] if held else []

    def _mark(self, *name: str | None) -> None:
        mark = hash(name)
        self._shards[mark % _SHARDS][mark] = None

    def _unmark(self, *name: str | None) -> bool:
        mark = hash(name)
        return self._shards[mark % _SHARDS].pop(mark, False) is None

    def free(self) -> Iterator[None]:
        """Empty it, a little at each step."""
        for shard in self._shards:
            shard.clear()
            yield
