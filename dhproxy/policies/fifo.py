"""First in, first out: pages leave in the order in which they landed."""

from collections import OrderedDict

from dhproxy.policies.base import Setup
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Restrictable


class Fifo(Restrictable):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._queued_at: OrderedDict[str, float] = OrderedDict()

    def request(self, key: str, now: float) -> None:
        pass

    def evict(self, landing: str, now: float, size: float, delay: float) -> str:
        return self._queued_at.popitem(last=False)[0]

    def evict_among(
        self, candidates: Pool, landing: str, now: float, size: float, delay: float, refusable: bool
    ) -> str:
        victim = candidates.lowest(lambda key, _: self._queued_at[key], now)
        self.forget(victim)
        return victim

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        self._queued_at[key] = now

    def forget(self, key: str) -> None:
        self._queued_at.pop(key, None)
