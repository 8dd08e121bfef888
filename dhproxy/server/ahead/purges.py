"""Purges that the planner has yet to act on.

Every POST purges a URL, and a pass over all of the planner's keys for each would be too slow. So
a key is held against these when it falls due, and one pass deals with many of them.
"""

from dhproxy.cache.key import normal_target, split_url
from dhproxy.cache.purge import Purge, Scope
from dhproxy.server.ahead.anonymous import MOST_BYTES, AnonymousRequest

_MOST_PENDING = 1024
_MOST_BROAD = 8


class PendingPurges:
    def __init__(self) -> None:
        self.count = 0
        """Of all purges since the start."""
        self._cleared_at = 0
        self._by_value: dict[str, dict[Purge, int]] = {}
        """By target or group, each with its number."""
        self._broad: dict[Purge, int] = {}

    @property
    def is_full(self) -> bool:
        return self.count - self._cleared_at >= _MOST_PENDING or len(self._broad) >= _MOST_BROAD

    def add(self, purge: Purge) -> None:
        if len(purge.value) > 3 * MOST_BYTES:  # Even in escapes, nothing so long is remembered.
            return
        self.count += 1
        exact = purge.scope in (Scope.URL, Scope.GROUP)
        (self._by_value.setdefault(purge.value, {}) if exact else self._broad)[purge] = self.count

    def cover(self, request: AnonymousRequest) -> bool:
        """Whether one has reached that entry since it was stored."""
        if request.purges == self.count:
            return False
        values = normal_target(split_url(request.url)[1]), *request.groups
        for purges in (self._broad, *filter(None, map(self._by_value.get, values))):
            for purge, number in purges.items():
                if number > request.purges and purge.covers(request.url, request.groups):
                    return True
        return False

    def clear(self) -> None:
        self._cleared_at, self._by_value, self._broad = self.count, {}, {}
