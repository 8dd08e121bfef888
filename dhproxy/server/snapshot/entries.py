"""Which of a store's entries are worth saving, and which saved ones a store takes."""

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.partition import is_for_user
from dhproxy.http.reuse import worth_storing
from dhproxy.server.pipeline.context import Dependencies

_BATCH_ENTRIES = 100
"""As many as the event loop describes in about half a millisecond."""
_BATCH_BYTES = 2**20


def next_batch(keys: list[str], deps: Dependencies) -> list[Entry]:
    """Takes keys off the end of the list, and returns their entries."""
    entries, size = [], 0
    for _ in range(min(_BATCH_ENTRIES, len(keys))):
        entry = deps.cache.store.get(keys.pop())
        if entry is None or is_for_user(entry.url):  # No later run could find a user's copy.
            continue
        if deps.router.leads_to(entry.url, entry.route_id):
            entries.append(entry)
            if (size := size + entry.size) >= _BATCH_BYTES:
                break
    return entries


def restore(entry: Entry, deps: Dependencies) -> bool:
    """False if today's routes and limits would not store it."""
    route = deps.router.route_of(entry.url, entry.route_id)
    if (
        route is None
        or entry.length > deps.settings.max_object_bytes
        or not worth_storing(entry.meta, deps.clock.time() - deps.settings.grace, route.overrides)
    ):
        return False
    entry.route_id = route.id
    deps.cache.store.touch(entry.key)
    deps.cache.store.land(entry)
    return True
