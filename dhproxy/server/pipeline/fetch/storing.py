"""What a fetch does to storage: its response lands, or the entry it was to replace is reviewed."""

from dhproxy.cache.cache import Cache
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight
from dhproxy.http.failures import Failure, is_origin_trouble
from dhproxy.http.not_stored import NotStored
from dhproxy.server.downstream.stream import Stream


def land(cache: Cache, flight: Flight, entry: Entry | None, requested: bool) -> bool:
    """False if the entry is not offered to the policy, which has heard of it if `requested`."""
    head, store = flight.head, cache.store
    if head is None or entry is None or not flight.will_store:
        return False
    if is_superseded(flight, store.get(head.key)):
        flight.forgo_storing(NotStored.SUPERSEDED)
        return False
    cache.unlist_open(head.key)
    if head.key != flight.key:
        # The origin has changed its coding, and the old variant would still be found first.
        if (old := store.get(flight.key)) and not is_superseded(flight, old):
            store.remove(old.key)
        store.abandon(flight.key)
    if head.key != flight.key or not requested:
        store.touch(head.key)
    left = store.land(entry)
    if left and left[-1] is entry:
        flight.refuse()
        return True
    flight.land(left[0] if left else None)
    if entry.body:
        for reader in flight.body.readers:
            if isinstance(reader.client, Stream):
                reader.client.pin(entry)
    return True


def list_open_file(cache: Cache, flight: Flight, entry: Entry | None) -> None:
    """Let later requests read the flight's file too, if each can fetch what that lacks."""
    if entry is None or not (entry.file_only and entry.file and entry.file.restartable):
        return
    if flight.outdated or is_superseded(flight, cache.get(entry.key)) or not entry.meta.storable:
        cache.flights.unlist(flight)
        flight.open(entry)
    else:
        cache.flights.list_open(flight, entry)


def review_stored(cache: Cache, flight: Flight, failure: Failure | None, withdrawn: bool) -> bool:
    """The flight will not land. The entry that it was to replace stays, unless it is `withdrawn`.

    True if the entry leaves.
    """
    head = flight.head
    troubled = head is None or is_origin_trouble(head.response.status)
    key = head.key if head and not troubled else flight.key
    old = cache.store.get(key) or cache.get(key)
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
    cache.unlist_open(old.key)
    if cache.store.get(old.key) is old:
        cache.store.remove(old.key)
    return True


def is_superseded(flight: Flight, stored: Entry | None) -> bool:
    return stored is not None and stored.missed_at > flight.missed_at
