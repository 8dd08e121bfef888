"""Why requests waited for the origin. The proxy and the simulator keep the same account."""

import math
from collections.abc import Hashable
from enum import StrEnum


class Cause(StrEnum):
    FIRST_REQUEST = "first_request"
    """The page had never been stored."""
    EVICTION = "eviction"
    """The page would have been fresh, had there been room for it."""
    EXPIRY = "expiry"
    """The page's lifetime was over, so more room would not have helped."""


_FIRST_REQUEST, _EVICTION, _EXPIRY = Cause  # An enum's attributes are slow to read.


def cause_of_fetch(last_expiry: float | None, now: float) -> Cause:
    """`last_expiry` is that of the page's last copy, whether or not the cache still has it."""
    if last_expiry is None:
        return _FIRST_REQUEST
    return _EVICTION if last_expiry > now else _EXPIRY


class WaitingByCause:
    """Remembers at least the last `most_keys` evicted keys, in about 300 bytes for each.

    A request for a key that was evicted long before those counts as a first request.
    """

    def __init__(self, most_keys: float = math.inf) -> None:
        self.seconds = dict.fromkeys(Cause, 0.0)
        """Add each wait to this, a delayed hit's under the cause of the fetch that it joined."""
        self.most_keys = most_keys
        self._newer: dict[int, float] = {}
        self._older: dict[int, float] = {}
        """Expiries by the key's hash, in two generations."""

    def evicted(self, key: Hashable, expires: float) -> None:
        """The page was evicted, or refused for lack of room. For a purge, `expires` is now."""
        self._newer[hash(key)] = expires
        if len(self._newer) > self.most_keys:
            self._older, self._newer = self._newer, {}

    def cause(self, key: Hashable, now: float, *, is_stored: bool) -> Cause:
        """Why a fetch begins now. `is_stored` says that the cache has a stale entry."""
        if is_stored:
            return _EXPIRY
        expires = self._newer.get(hash(key))
        if expires is None and self._older:
            expires = self._older.get(hash(key))
        return cause_of_fetch(expires, now)
