"""Belady-MAD (Atre, Sherry, Wang and Berger): Belady's rule weighted by aggregate delay.

A page ranks by what its next request would cost if it missed, delayed hits included, over the
time until that request.
"""

from bisect import bisect_left
from itertools import accumulate

from dhproxy.policies.aggregate import INSTANT
from dhproxy.policies.base import Setup
from dhproxy.policies.belady import Belady


class BeladyMad(Belady):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sums = {key: [0, *accumulate(times)] for key, times in self.times.items()}
        self._fetches: dict[str, tuple[float, float]] = {}

    def landing(self, key: str, now: float, size: float, delay: float) -> None:
        self._fetches[key] = size, delay

    def left(self, key: str) -> None:
        self._fetches.pop(key, None)

    def rank(self, key: str, now: float) -> float:
        times, first = self.times[key], self.seen[key]
        if first == len(times):
            return 0
        size, delay = self._fetches[key]
        lands = times[first] + delay
        end = bisect_left(times, lands, first)
        aggregate = (end - first) * lands - (self._sums[key][end] - self._sums[key][first])
        return aggregate / size / max(times[first] - now, INSTANT)
