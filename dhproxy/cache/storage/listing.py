"""A page of the stored entries. Making one never holds up the event loop for long."""

import asyncio
from collections.abc import Collection
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from dhproxy.cache.partition import plain_url
from dhproxy.cache.purge import Purge
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.database import Database
from dhproxy.cache.storage.disk.rows import Summary
from dhproxy.cache.storage.store import Store
from dhproxy.http.keyed_digest import KeyedDigest

_KEYS_A_TURN = 1000
_ROWS_A_STEP = 50
"""Hits from the disk wait for every step."""


class ListingPage(NamedTuple):
    entries: list[Summary]
    """It may be short, or even empty, before the last page."""
    next: str | None
    """What to list after, for the next page. None on the last."""


async def list_page(
    store: Store, purges: Collection[Purge], after: str, most: int, digest: KeyedDigest
) -> ListingPage | None:
    """Of what these purges, which differ only in hosts, would remove. None if the disk fails."""
    if store.disk is None:
        return await _from_memory(store, purges, after, most, digest)
    one, page = next(iter(purges)), ListingPage([], after)
    for done in range(0, most, _ROWS_A_STEP):
        if page.next is None:
            break
        count = min(most - done, _ROWS_A_STEP)
        step = partial(Database.page, purge=one, after=page.next, most=count)
        if (found := await store.disk.index.result(step)) is None:
            return None
        covered = [entry for entry in found[0] if _is_covered(entry, purges)]
        page = ListingPage(page.entries + covered, found[1])
    return page


async def _from_memory(
    store: Store, purges: Collection[Purge], after: str, most: int, digest: KeyedDigest
) -> ListingPage:
    """In a fixed order, so that entries which come and go do not shift the pages."""
    keys = list(store.catalog.capacity.sizes)
    best: list[tuple[str, Summary]] = []
    for start in range(0, len(keys), _KEYS_A_TURN):
        last = best[-1][0] if len(best) > most else None
        for key in keys[start : start + _KEYS_A_TURN]:
            place = _position(key, digest)
            if after < place and (last is None or place < last) and (entry := store.get(key)):
                summary = rows.summary_of(entry)
                if _is_covered(summary, purges):
                    best.append((place, summary))
        best.sort(key=itemgetter(0))
        del best[most + 1 :]
        await asyncio.sleep(0)
    summaries = [summary for _, summary in best[:most]]
    return ListingPage(summaries, best[most - 1][0] if len(best) > most else None)


def _position(key: str, digest: KeyedDigest) -> str:
    """Without the key's own digests, which could confirm a guess at a body or a cookie."""
    plain = plain_url(key.partition(" ")[0])
    return key if plain == key else f"{plain} {digest.of(key.encode())}"


def _is_covered(entry: Summary, purges: Collection[Purge]) -> bool:
    return any(purge.covers(entry.url, entry.meta.groups) for purge in purges)
