"""What a fetch does to storage: its response lands, or the entry it was to replace is reviewed."""

from dhproxy.cache import prepared_head, recoded
from dhproxy.cache.cache import Cache
from dhproxy.cache.entry import Body, Entry
from dhproxy.cache.flight.state import Flight
from dhproxy.http.failures import Failure, is_origin_trouble
from dhproxy.http.messages import has_body
from dhproxy.http.not_stored import NotStored


def land(cache: Cache, flight: Flight, source: str, requested: bool) -> bool:
    """False if the response is not offered to the policy, which has heard of it if `requested`."""
    head, store = flight.head, cache.store
    if head is None or not flight.will_store or (entry := entry_of(flight, source)) is None:
        return False
    if is_superseded(flight, store.get(head.key)):
        flight.forgo_storing(NotStored.SUPERSEDED)
        return False
    if head.file is None:
        cache.unshare(head.key)
    if head.key != flight.key:
        # The origin has changed its coding, and the old variant would still be found first.
        if (old := store.get(flight.key)) and not is_superseded(flight, old):
            store.remove(old.key)
        store.abandon(flight.key)
    if head.key != flight.key or not requested:
        store.request(head.key)
    left = store.land(entry)
    if left and left[-1] is entry:
        flight.refuse()
        return True
    flight.land(left[0] if left else None)
    flight.body.release()
    if entry.body:
        for reader in flight.body.readers:
            reader.client.pin(entry)
    return True


def share(cache: Cache, flight: Flight, source: str) -> None:
    """Let later requests read the flight's file too."""
    entry = entry_of(flight, source)
    if entry is None or flight.outdated or not entry.meta.storable:
        return
    if not is_superseded(flight, cache.get(entry.key)):
        cache.share(entry)


def entry_of(flight: Flight, source: str) -> Entry | None:
    """None until there is a body for it: a whole one, or a file to be read in parts."""
    head, arrived = flight.head, flight.body
    assert head is not None
    body: Body | None = arrived.whole
    file = None
    if head.revalidated:
        body, file = head.revalidated.body, head.revalidated.file
    elif body is None and (head.file or (arrived.complete and arrived.retained)):
        body, file = b"", head.file or arrived.file
    if body is None:
        return None
    status = head.response.status
    entry = Entry(
        flight.url,
        head.key,
        source,
        status,
        prepared_head.prepare(head.response),
        body if has_body(status) else b"",
        head.meta,
        flight.seconds,
        flight.missed_at,
    )
    entry.file = file
    if head.revalidated:
        recoded.inherit(entry, head.revalidated)
    return entry


def review_stored(cache: Cache, flight: Flight, failure: Failure | None, withdrawn: bool) -> bool:
    """The flight will not land. The entry that it was to replace stays, unless it is `withdrawn`.

    True if the entry leaves.
    """
    head = flight.head
    troubled = head is None or is_origin_trouble(head.response.status)
    old = cache.get(head.key if head and not troubled else flight.key)
    if (
        old is None
        or flight.outdated
        or (head and old.meta is head.meta)
        or is_superseded(flight, old)
    ):
        return False
    old.failure = failure
    if failure or not withdrawn:
        return False
    cache.unshare(old.key)
    if cache.store.get(old.key) is old:
        cache.store.remove(old.key)
    return True


def is_superseded(flight: Flight, stored: Entry | None) -> bool:
    return stored is not None and stored.missed_at > flight.missed_at
