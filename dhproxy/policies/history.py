"""What policies remember of pages that are not cached, kept within `Setup.history`."""

import sys
from collections import OrderedDict

from dhproxy.policies.base import Setup


def history_limit(setup: Setup) -> int:
    return sys.maxsize if setup.history is None else setup.history


class DelayedHits:
    """Counts each page's delayed hits, so that a classic policy can credit them on landing."""

    def __init__(self, setup: Setup) -> None:
        self._counts: OrderedDict[str, int] = OrderedDict()
        self._limit = history_limit(setup)

    def request(self, key: str) -> None:
        """A request for a page that is not cached. The first is the miss."""
        self._counts[key] = self._counts.get(key, -1) + 1
        if len(self._counts) > self._limit:
            self._counts.popitem(last=False)

    def take(self, key: str) -> int:
        return self._counts.pop(key, 0)
