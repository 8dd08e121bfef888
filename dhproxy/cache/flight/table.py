"""The fetches under way, and which of them a request may join."""

from collections.abc import Callable, Iterable, Iterator

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight
from dhproxy.cache.key import site_and_normal_target, split_url
from dhproxy.cache.purge import Purge, Scope


class FlightTable:
    """Looking a key up and listing a new flight happen in one turn of the event loop, as do
    landing a flight and unlisting it. So no request can fall between storage and this table,
    and start a second fetch for a page that is on its way.

    A flight with an open entry stays for as long as its file is in use, stored or not.
    """

    def __init__(self) -> None:
        self.joinable: dict[str, Flight] = {}
        self._unindexed: set[Flight] = set()
        """Most flights end before any purge comes, so the next purge indexes these by target."""
        self._by_target: dict[str, set[Flight]] = {}
        self._target_of: dict[Flight, str] = {}
        self._listed_as: dict[Flight, list[str]] = {}

    def __iter__(self) -> Iterator[Flight]:
        return iter(self._listed_as)

    def __len__(self) -> int:
        return len(self._listed_as)

    def fetching(self, key: str) -> Flight | None:
        """The flight that a request for that key would wait for."""
        flight = self.joinable.get(key)
        return flight if flight is not None and flight.open_entry is None else None

    def open_entry(self, key: str) -> Entry | None:
        """That of the flight which is listed under the key. It may be another variant's."""
        entry = flight.open_entry if (flight := self.joinable.get(key)) else None
        return entry if entry and entry.file and not entry.file.outdated else None

    def add(self, flight: Flight, joinable: bool) -> None:
        self._unindexed.add(flight)
        self._listed_as[flight] = [flight.key] if joinable else []
        if joinable:
            self.joinable[flight.key] = flight

    def list_also(self, flight: Flight, key: str) -> None:
        """Let a joinable flight be found by the key of the variant that it turned out to bring."""
        if (keys := self._listed_as[flight]) and key not in self.joinable:
            self.joinable[key] = flight
            keys.append(key)

    def list_open(self, flight: Flight, entry: Entry) -> None:
        """Let every request find the flight's file, even if nobody could wait for its head."""
        flight.open(entry)
        listed = self.joinable.get(entry.key)
        if listed is None or listed.missed_at < flight.missed_at:
            self.joinable[entry.key] = flight
            self._listed_as[flight].append(entry.key)

    def unlist(self, flight: Flight) -> None:
        keys = self._listed_as[flight]
        while keys:
            if self.joinable.get(key := keys.pop()) is flight:
                del self.joinable[key]

    def remove(self, flight: Flight) -> None:
        if (entry := flight.open_entry) and entry.file:
            entry.file.when_idle(lambda: self._remove(flight))
        else:
            self._remove(flight)

    def _remove(self, flight: Flight) -> None:
        self.unlist(flight)
        del self._listed_as[flight]
        self._unindexed.discard(flight)
        if (target := self._target_of.pop(flight, None)) is not None:
            flights = self._by_target[target]
            flights.remove(flight)
            if not flights:
                del self._by_target[target]

    def _with_target(self, wanted: str) -> Iterable[Flight]:
        while self._unindexed:
            flight = self._unindexed.pop()
            self._target_of[flight] = target = site_and_normal_target(flight.url)[1]
            self._by_target.setdefault(target, set()).add(flight)
        return self._by_target.get(wanted, ())

    def outdate_unless(self, is_current: Callable[[str], bool]) -> None:
        """Outdate the flights whose urls fail the test."""
        for flight in self:
            if not is_current(flight.url):
                flight.outdate()
                self.unlist(flight)

    def outdate(self, purge: Purge) -> int:
        """Their waiters asked before the purge, and are still served. Nobody else is."""
        count = 0
        for flight in self._with_target(purge.value) if purge.scope is Scope.URL else self:
            groups = flight.head.meta.groups if flight.head else None
            if purge.covers(flight.url, groups):
                flight.outdate()
                self.unlist(flight)
                count += 1
            elif (
                purge.scope is Scope.GROUP
                and flight.head is None
                and purge.reaches(split_url(flight.url)[0], None)
            ):
                flight.outdate_if_in(purge.groups)
                self.unlist(flight)
        return count
