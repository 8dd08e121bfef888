"""ARC (Megiddo and Modha): pages seen once against pages seen again, in a balance that adapts.

Each side keeps ghosts of the pages it evicted. A ghost that lands again wins room for its side.
"""

from collections import OrderedDict

from dhproxy.policies.base import Policy, Setup
from dhproxy.policies.history import DelayedHits, history_limit

Queue = OrderedDict[str, None]


class Arc(Policy):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        # T1, T2, B1, B2 and p in the authors' notation.
        self._once, self._again = Queue(), Queue()
        self._once_ghosts, self._again_ghosts = Queue(), Queue()
        self._once_target = 0.0
        self._returned_from: Queue | None = None
        """The ghosts that the landing page was among, from its first `evict` to its `admit`."""
        self._delayed = DelayedHits(setup)

    def request(self, key: str, now: float) -> None:
        if key in self._again:
            self._again.move_to_end(key)
        elif key in self._once:
            self._again[key] = self._once.pop(key)
        else:
            self._delayed.request(key)

    def evict(self, landing: str, now: float, size: float, delay: float) -> str:
        self._adapt(landing)
        excess = len(self._once) - self._once_target
        over = excess > 0 or (excess == 0 and self._returned_from is self._again_ghosts)
        if self._once and (over or not self._again):
            pages, ghosts = self._once, self._once_ghosts
        else:
            pages, ghosts = self._again, self._again_ghosts
        victim = pages.popitem(last=False)[0]
        ghosts[victim] = None
        return victim

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        self._adapt(key)
        seen_again = self._delayed.take(key) > 0 or self._returned_from is not None
        (self._again if seen_again else self._once)[key] = None
        self._returned_from = None

        # The pages held stand in for k, since the byte ceiling may be what fills the cache.
        while len(self._once_ghosts) > len(self._again):
            self._once_ghosts.popitem(last=False)
        most_ghosts = min(len(self._once) + len(self._again), history_limit(self.setup))
        while len(self._once_ghosts) + len(self._again_ghosts) > most_ghosts:
            (self._again_ghosts or self._once_ghosts).popitem(last=False)

    def forget(self, key: str) -> None:
        self._delayed.take(key)
        self._once.pop(key, None)
        self._again.pop(key, None)

    def _adapt(self, landing: str) -> None:
        if landing in self._once_ghosts:
            ghosts, others, direction = self._once_ghosts, self._again_ghosts, 1
        elif landing in self._again_ghosts:
            ghosts, others, direction = self._again_ghosts, self._once_ghosts, -1
        else:
            return
        target = self._once_target + direction * max(1, len(others) / len(ghosts))
        self._once_target = min(max(0, target), len(self._once) + len(self._again))
        self._returned_from = ghosts
        del ghosts[landing]
