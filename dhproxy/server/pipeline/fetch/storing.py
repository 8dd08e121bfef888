"""What a fetch does to storage: its response lands, or the entry it was to replace is reviewed."""

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight
from dhproxy.http.failures import Failure, is_origin_trouble
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import withdraws_page
from dhproxy.http.sharing import has_credentials
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import DiscardedError, FetchRequest

_UNKEPT = NotStored.TOO_LARGE, NotStored.NO_ROOM


def land(deps: Dependencies, flight: Flight, fetch_request: FetchRequest, entry: Entry) -> None:
    """Offer the entry to the policy, unless a later fetch has landed first."""
    store, key = deps.cache.store, entry.key
    if (stored := store.get(key)) and _is_newer(stored, flight):
        flight.forgo_storing(NotStored.SUPERSEDED)
        return
    deps.cache.unlist_open(key)
    if key != flight.key:
        # The origin has changed its coding, and the old variant would still be found first.
        if (old := store.get(flight.key)) and not _is_newer(old, flight):
            store.remove(old.key)
        store.abandon(flight.key)
    if key != flight.key or fetch_request.pass_reason:  # The policy has yet to hear of it.
        store.touch(key)
    left = store.land(entry)
    if left and left[-1] is entry:
        flight.refuse()
    else:
        flight.land(entry, left[0] if left else None)
        if flight.published and entry.body:  # Any other reader will be sent the entry itself.
            for reader in flight.readers:
                if isinstance(reader.client, Stream):
                    reader.client.pin(entry)
    if key != flight.key and fetch_request.stored:
        _remove_older_matches(deps, flight, fetch_request, key)


def list_open_file(deps: Dependencies, flight: Flight, entry: Entry | None) -> None:
    """Let later requests read the flight's file too, if each can fetch what that lacks."""
    if entry is None or not (entry.file and entry.file_only and entry.file.restartable):
        return
    cache = deps.cache
    if flight.outdated or _is_newer(cache.get(entry.key), flight) or not entry.meta.storable:
        cache.flights.unlist(flight)
        flight.open(entry)
    else:
        cache.flights.list_open(flight, entry)


def review_stored(deps: Dependencies, flight: Flight, fetch_request: FetchRequest) -> None:
    """The flight will not land. The entry that it was to replace is told of any failure, and
    leaves only if the response shows that the page is withdrawn.
    """
    cache, head = deps.cache, flight.head
    failure = _note_failure(deps, flight, fetch_request)
    if fetch_request.accepts is not None:  # A fetch ahead leaves the entry as it was.
        return
    key = head.key if head and not is_origin_trouble(head.response.status) else flight.key
    old = cache.store.get(key) or cache.get(key)
    if old is None or flight.outdated or _is_newer(old, flight) or (head and old.meta is head.meta):
        return
    old.failure = failure
    if failure or head is None or fetch_request.pass_reason:
        return
    coming = flight.not_stored in _UNKEPT and not (head.revalidated or flight.body.complete)
    if coming and head.response.status == 200 and old.meta.expires <= deps.clock.time():
        return  # The new version may yet break off.
    is_own, named = fetch_request.route.overrides.own_copy, has_credentials(fetch_request.request)
    if is_own or withdraws_page(head.response.status, head.meta, named):
        cache.unlist_open(old.key)
        if cache.store.get(old.key) is old:
            cache.store.remove(old.key)
        if fetch_request.stored:
            _remove_older_matches(deps, flight, fetch_request, None)


def _note_failure(
    deps: Dependencies, flight: Flight, fetch_request: FetchRequest
) -> Failure | None:
    head, now, ended = flight.head, deps.clock.time(), deps.clock.monotonic()
    if flight.failure and not isinstance(flight.failure, DiscardedError):
        failure = Failure.of_error(flight.failure, 0 if head else ended - flight.began, now)
        if not flight.failure.limit:
            deps.outages.note_trouble(fetch_request.route, None if head is None else flight.url)
    elif head and head.failure:
        return head.failure
    else:
        return None
    deps.outages.note_failure(fetch_request.route, failure, flight.began, ended)
    return failure


def _remove_older_matches(
    deps: Dependencies, flight: Flight, fetch_request: FetchRequest, landed: str | None
) -> None:
    """With the entry that it found gone, the request must not fall through to another."""
    store, url, done = deps.cache.store, flight.url, {landed}
    while store.varies(url):
        key = store.key_of(url, fetch_request.request.index, fetch_request.recodes)
        if key in done or _is_newer(store.get(key), flight):
            return
        done.add(key)
        store.remove(key)


def _is_newer(stored: Entry | None, flight: Flight) -> bool:
    return stored is not None and stored.missed_at > flight.missed_at
