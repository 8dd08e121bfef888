"""Why requests waited for the origin. The proxy and the simulator keep the same account."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from enum import StrEnum


class Cause(StrEnum):
    FIRST_REQUEST = "first_request"
    """The page had never been stored."""
    EVICTION = "eviction"
    """The page would have been fresh, had there been room for it."""
    EXPIRY = "expiry"
    """The page's lifetime was over, so more room would not have helped."""


class WaitingByCause:
    """Remembers the last `most_keys` evicted keys, at about 150 bytes each.

    A request for a key that was evicted before those counts as a first request.
    """

    def __init__(self, most_keys: float = math.inf) -> None:
        self.seconds = dict.fromkeys(Cause, 0.0)
        """Add each wait to this, a delayed hit's under the cause of the fetch that it joined."""
        self._most_keys = most_keys
        self._expiries: OrderedDict[int, float] = OrderedDict()

    def evicted(self, key: Hashable, expires: float) -> None:
        """The page was evicted, or refused for lack of room. For a purge, `expires` is now."""
        digest = hash(key)
        self._expiries[digest] = expires
        self._expiries.move_to_end(digest)
        if len(self._expiries) > self._most_keys:
            self._expiries.popitem(last=False)

    def cause(self, key: Hashable, now: float, *, is_stored: bool) -> Cause:
        """Why a fetch begins now. `is_stored` says that the cache has a stale entry."""
        if is_stored:
            return Cause.EXPIRY
        expires = self._expiries.get(hash(key))
        if expires is None:
            return Cause.FIRST_REQUEST
        return Cause.EVICTION if expires > now else Cause.EXPIRY
