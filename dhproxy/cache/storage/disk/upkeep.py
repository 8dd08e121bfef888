"""The disk tier's work in the background, while requests are served.

A *scan* goes through the index, so that the policy learns of every entry, and then through the
folder, for what a crash left: files without an entry, and blocks that the index does not count.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial

from dhproxy.cache.body.handle import remove
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.storage.catalog import Catalog
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.database import Database
from dhproxy.cache.storage.disk.index import CHECK_SECONDS, DiskIndex
from dhproxy.cache.storage.disk.rows import Listing

Keep = Callable[[str, str], str | None]
"""From an entry's url and route id: the id that it has from now on, or None if it must go."""

_LISTINGS_AT_ONCE = 500
"""As many as the event loop takes in within a few milliseconds."""
_TOUCHES_AT_ONCE = 1000
_CHECKS_A_TOUCH = 30


class Upkeep:
    def __init__(
        self,
        index: DiskIndex,
        catalog: Catalog,
        entries: Mapping[str, Entry],
        fit_to_disk: Callable[[], Awaitable[None]],
    ) -> None:
        self.max_bytes = int(catalog.capacity.max_bytes)
        """The budget. The catalog's is lower on a disk that has less room."""
        self.scanning = False
        """Whether the index may have entries that the policy has not heard of."""
        self.used: OrderedDict[str, None] = OrderedDict()
        """Keys with hits that the index has not heard of, the latest last. It orders a scan."""
        self._index = index
        self._catalog = catalog
        self._entries = entries
        self._keep: Keep = lambda url, route_id: route_id
        self._fit_to_disk = fit_to_disk
        self._unconfirmed: set[str] = set()
        self._changed: set[str] | None = None
        self._listed = asyncio.Event()
        self._scan: asyncio.Task[None] | None = None
        self._touching: asyncio.Task[None] | None = None
        self._stopped = False

    def start(self, keep: Keep) -> None:
        self._keep = keep
        self.scan()

    def scan(self, unconfirmed: Iterable[str] = ()) -> None:
        """Begin one, in place of any under way. It forgets the `unconfirmed` that it misses."""
        self._unconfirmed.update(unconfirmed)
        if self._stopped:
            return
        if self._scan is not None:
            self._scan.cancel()
        self.scanning = True
        self._listed.clear()
        self._tell_of_use()
        self._scan = asyncio.create_task(self._run_scan())
        self._touching = self._touching or asyncio.create_task(self._touch_often())

    async def scanned(self) -> None:
        await self._listed.wait()

    def found(self, listing: Listing) -> str | None:
        """The index has it. Returns its route id from now on, or None if it does not stay."""
        catalog, key = self._catalog, listing.key
        route_id = self._keep(listing.url, listing.source)
        any_vary = listing.vary or catalog.variants
        if route_id is None or (any_vary and catalog.conflicts(key, rows.names_in(listing.vary))):
            catalog.drop(key)
            return None
        if route_id != listing.source:
            self._index.tell(partial(Database.set_route_id, key=key, route_id=route_id))
        return route_id if key in catalog or self.offer(listing) else None

    def offer(self, listing: Listing) -> bool:
        """Give the policy an entry, or its new size, with no landing. False if it refuses."""
        key, _, _, size, seconds, until, revalidatable, vary = listing
        if key not in self._catalog:
            self._catalog.touch(key)
        names = rows.names_in(vary)
        return self._catalog.add(key, size, seconds, until, revalidatable, names) is not None

    def changed(self, key: str) -> None:
        self._unconfirmed.discard(key)
        if self._changed is not None:
            self._changed.add(key)

    def stop(self) -> None:
        self._stopped = True
        self._listed.set()
        for task in (self._scan, self._touching):
            if task is not None:
                task.cancel()
        self._tell_of_use()

    def _tell_of_use(self) -> None:
        while self.used:
            self._index.tell(self._next_touch())

    async def _run_scan(self) -> None:
        catalog, position = self._catalog, (0, 0)
        while True:
            changed = self._changed = set()
            ask = partial(Database.list_after, position=position, count=_LISTINGS_AT_ONCE)
            if not (page := await self._index.result(ask)) or page[1] == position:
                break
            listings, position = page
            for listing in listings:
                self._unconfirmed.discard(key := listing.key)
                if key not in changed and (key in catalog or not catalog.sheds(key, listing.size)):
                    self.found(listing)
        catalog.surplus = 0, 0
        while page is not None and self._unconfirmed:
            for _ in range(min(len(self._unconfirmed), _LISTINGS_AT_ONCE)):
                self._catalog.drop(self._unconfirmed.pop())
            await asyncio.sleep(0)
        for count, key in enumerate([*self._entries], 1):
            if key not in self._catalog and (entry := self._entries.get(key)):
                size = rows.size_on_disk(entry, entry.file.held if entry.file else None)
                self.offer(rows.listing_of(entry, size))
            if count % _LISTINGS_AT_ONCE == 0:
                await asyncio.sleep(0)
        self.scanning, self._changed = False, None
        await self._fit_to_disk()  # As any job does, it has a damaged index replaced at once.
        self._listed.set()
        if page is None:
            return
        space, folder = self._index.space, self._index.folder
        for subfolder in await space.run(folder.subfolders):
            sizes = await space.run(folder.bodies_in, subfolder)
            in_use = set(space.paths)
            self._index.ask(partial(Database.recount, sizes=sizes), self._recounted)
            unlisted = await self._index.result(partial(Database.unlisted, files=[*sizes]))
            if orphans := {*map(folder.body, unlisted or ())} - in_use:
                await asyncio.shield(space.run(remove, *orphans))

    def _recounted(self, listings: list[Listing] | None) -> None:
        for listing in listings or ():
            if 0 < self._catalog.capacity.sizes.get(listing.key, 0) < listing.size:
                self.offer(listing)

    async def _touch_often(self) -> None:
        while True:
            for _ in range(_CHECKS_A_TOUCH):
                await asyncio.sleep(CHECK_SECONDS)
                await self._fit_to_disk()  # Any job has the index check its folder, or try again.
            for _ in range(-(-len(self.used) // _TOUCHES_AT_ONCE)):
                await self._index.result(self._next_touch())

    def _next_touch(self) -> Callable[[Database], None]:
        keys = [self.used.popitem(False)[0] for _ in range(min(len(self.used), _TOUCHES_AT_ONCE))]
        return lambda database: database.touch(keys)
