"""The store and the flights as one, so that a purge can never reach just one of them."""

from collections.abc import Callable

from dhproxy.cache.feed import Budget
from dhproxy.cache.flights import Flights
from dhproxy.cache.hints import Hints
from dhproxy.cache.purge import Purge
from dhproxy.cache.store import Store


class Cache:
    def __init__(self, store: Store, budget: Budget) -> None:
        self.store = store
        self.budget = budget
        budget.spare = lambda: store.room.max_bytes - store.room.bytes
        self.flights = Flights()
        self.hints = Hints()
        self.purged = 0
        self.on_purge: Callable[[Purge], None] = lambda purge: None

    def purge(self, purge: Purge) -> tuple[int, int]:
        """Returns how many entries were removed and how many flights were outdated."""
        removed, outdated = self.store.purge(purge), self.flights.outdate(purge)
        self.purged += removed
        self.on_purge(purge)
        return removed, outdated
