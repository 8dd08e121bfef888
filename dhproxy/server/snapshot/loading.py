"""Plays a snapshot's records back into a node's store."""

import asyncio
import logging

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import normal_target, split_url
from dhproxy.cache.purge import Purge, Scope
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.snapshot import format
from dhproxy.server.snapshot.contents import Contents
from dhproxy.server.snapshot.disk import SnapshotFile
from dhproxy.server.snapshot.entries import restore

log = logging.getLogger("dhproxy")


async def play_back(file: SnapshotFile, deps: Dependencies, name: str) -> Contents:
    """Leaves the file ready for appends. Raises UnusableError or OSError."""
    loader, contents, routes = _Loader(deps), Contents(), None
    with open(file.descriptor, "rb", closefd=False) as stream:
        reader = format.Reader(stream, file.length)
        for item in reader:
            if isinstance(item, format.Routes):
                routes = item.digest
                await asyncio.sleep(0)  # So that a signal can end a long load.
            elif isinstance(item, Purge):
                loader.purge(item)
            else:
                # Even if left out: it stays in the file, and other settings may load it.
                contents.add(item)
                contents.routes.add(routes)
                loader.restore(item)
    if reader.end < file.length or reader.recovered:
        log.warning("%s ends in an unfinished write; kept all that came before it", name)
    file.resume(reader)
    return contents


class _Loader:
    def __init__(self, deps: Dependencies) -> None:
        self._deps = deps
        self._with_query: dict[str, list[str]] = {}
        """Targets by path. Clients can cause many purges of these, and a prefix needs a search."""

    def restore(self, entry: Entry) -> None:
        if restore(entry, self._deps) and "?" in entry.url:
            target = normal_target(split_url(entry.url)[1])
            self._with_query.setdefault(target.partition("?")[0], []).append(target)

    def purge(self, purge: Purge) -> None:
        path, query_mark, _ = purge.value.partition("?")
        if purge.scope is not Scope.PREFIX or not query_mark:
            self._deps.cache.store.purge(purge)
            return
        for target in self._with_query.get(path, ()):
            if target.startswith(purge.value):
                self._deps.cache.store.purge(Purge(Scope.URL, target, purge.hosts, purge.expire_at))
