"""The paper's LRU: the page whose last request is oldest leaves, even if it is the one landing."""

from collections import OrderedDict

from dhproxy.policies.base import Setup
from dhproxy.policies.history import history_limit
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Restrictable


class Lru(Restrictable):
    """Cached pages and pages in flight share one order, by last request.

    A page in flight that reaches the old end is older than every cached page. It drops out of
    the order, which keeps eviction amortised O(1), and is refused unless it is requested again.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._order: OrderedDict[str, None] = OrderedDict()
        self._flying: OrderedDict[str, None] = OrderedDict()
        self._most_flying = history_limit(setup)

    def request(self, key: str, now: float) -> None:
        order = self._order
        if key in order:
            order.move_to_end(key)
        else:
            order[key] = self._flying[key] = None
            if len(self._flying) > self._most_flying:
                self.forget(next(iter(self._flying)))

    def evict(self, landing: str, now: float, size: float, delay: float) -> str:
        order, flying = self._order, self._flying
        while landing in order or landing not in flying:
            oldest = order.popitem(False)[0]
            if oldest not in flying:
                return oldest
        del flying[landing]
        return landing

    def evict_among(
        self, candidates: Pool, landing: str, now: float, size: float, delay: float, refusable: bool
    ) -> str:
        # The paper proves that LRU is marking, so its own choice is always among those allowed.
        return self.evict(landing, now, size, delay)

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        self._flying.pop(key, None)
        self._order[key] = None

    def forget(self, key: str) -> None:
        self._flying.pop(key, None)
        self._order.pop(key, None)
