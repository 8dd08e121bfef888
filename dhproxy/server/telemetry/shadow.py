"""Shadows: caches of keys alone that live traffic feeds, to show what each policy would cost.

Under load they follow a sample of the keys, chosen by hash, in caches scaled to match. A cache
made on demand would start cold and overstate misses, so all the coarser samples are fed all the
time, for a third more work, and the finest one that is warm gives the readings.

With a budget for fetching ahead, their pages expire as the proxy's do, and they fetch ahead too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from time import thread_time

from dhproxy.cache.storage.sizing import setup_within
from dhproxy.lab.timed_cache import FetchingAhead, TimedCache
from dhproxy.outcome import Outcome
from dhproxy.policies.table import make_policy

BUDGET = 800
"""The most requests that `advance` simulates in one call, over all its caches."""
SLICE = 0.008
"""The CPU seconds that a call should take at most. Slow policies get a smaller budget."""
BUFFER = 32_768
"""The most requests that wait to be simulated."""
_THINNING = 4
_COARSEST = _THINNING**5
_FEWEST_PAGES = 4
_CALM_CALLS = 100

Link = tuple[int, int | None]
"""Hashes of the page that a request is for, and of the page that its Referer names."""


@dataclass
class Reading:
    """Estimates since the start. None ever falls."""

    requests: dict[Outcome, int]
    latency_seconds: float = 0.0


@dataclass(frozen=True)
class Readings:
    policies: dict[str, Reading]
    sample_rate: float
    """The share of keys that the readings now follow. At 1 nothing is estimated."""


class _Sample:
    """One key in `one_in`, and for each policy a cache that much smaller."""

    def __init__(
        self, names: Sequence[str], k: int, max_bytes: int, share: float | None, one_in: int
    ) -> None:
        setup = setup_within(k, max_bytes, one_in)
        self.one_in = one_in
        self.k = setup.k
        policies, room = [make_policy(name, setup) for name in names], max_bytes / one_in
        self.caches = [
            FetchingAhead(policy, share, room) if share else TimedCache(policy, room)
            for policy in policies
        ]
        self.cold_for = 0
        """How many more requests it needs, after a rest, before its results count."""


class Shadows:
    def __init__(
        self,
        names: Sequence[str],
        k: int,
        max_bytes: int,
        cpu_clock: Callable[[], float] = thread_time,
        fetch_ahead: float | None = None,
    ) -> None:
        self._cpu_clock = cpu_clock
        self._cost = 0.0
        """CPU seconds for one request in one cache, lately."""
        self._readings = {
            name: Reading(dict.fromkeys((Outcome.HIT, Outcome.DELAYED_HIT, Outcome.MISS), 0))
            for name in names
        }
        self._fed = [_Sample(list(self._readings), k, max_bytes, fetch_ahead, 1)]
        """Finest first. Each holds the keys of those after it."""
        coarsest = min(_COARSEST, self._fed[0].k / _FEWEST_PAGES)
        while (one_in := self._fed[-1].one_in * _THINNING) <= coarsest:
            self._fed.append(_Sample(list(self._readings), k, max_bytes, fetch_ahead, one_in))
        self._resting: list[_Sample] = []
        self._one_in = 1

        # A heap, since requests are added out of order.
        self._waiting: list[tuple[float, int, int, str, int, float, float, Link | None]] = []
        self._added = self._added_before = self._skipped = 0
        self._load = 0.0
        self._calm_calls = 0
        self._requests = 0
        self._now = -math.inf

    def add(
        self,
        time: float,
        key: str,
        size: int,
        fetch_seconds: float,
        lifetime: float = math.inf,
        link: Link | None = None,
    ) -> None:
        """A request that arrived at `time`, and what a fetch for it takes."""
        if hash(key) % self._one_in:
            self._skipped += 1
            return
        self._added += 1
        if len(self._waiting) < BUFFER:
            request = time, self._added, self._skipped, key, size, fetch_seconds, lifetime, link
            heappush(self._waiting, request)
        self._skipped = 0

    def advance(self, until: float) -> None:
        """Simulate some of the requests up to `until`. Call it about ten times a second."""
        budget = max(1, SLICE / self._cost) if self._cost * BUDGET > SLICE else BUDGET
        self._adjust_sampling(budget)
        waiting, work, began = self._waiting, 0, self._cpu_clock()
        # One endless fetch holds `until` back. Going on without it beats losing all the rest.
        while waiting and work < budget and (waiting[0][0] <= until or len(waiting) > BUFFER // 2):
            time, _, skipped, key, size, fetch_seconds, lifetime, link = heappop(waiting)
            self._now = max(self._now, time)
            self._requests += 1 + skipped
            work += max(1, self._simulate(key, size, fetch_seconds, lifetime, link))
        if work:
            # Weighted by work, so that one slow request in a quiet call does not thin the sample.
            cost = (self._cpu_clock() - began) / work
            self._cost += (cost - self._cost) * min(1, work / budget) / 4

    def readings(self) -> Readings:
        for reading in self._readings.values():
            # Most hits go to a few keys, which a sample has or lacks by luck. The total is known.
            counts = reading.requests
            others = counts[Outcome.DELAYED_HIT] + counts[Outcome.MISS]
            counts[Outcome.HIT] = max(counts[Outcome.HIT], self._requests - others)
        copies = {name: replace(r, requests=dict(r.requests)) for name, r in self._readings.items()}
        return Readings(copies, 1 / self._counted().one_in)

    def _counted(self) -> _Sample:
        return next(sample for sample in self._fed if sample.cold_for <= 0)

    def _simulate(
        self, key: str, size: int, fetch_seconds: float, lifetime: float, link: Link | None
    ) -> int:
        """Returns how many caches took the request."""
        counted, work = self._counted(), 0
        for sample in self._fed:
            if hash(key) % sample.one_in:
                break
            sample.cold_for -= 1
            work += len(sample.caches)
            for cache, reading in zip(sample.caches, self._readings.values(), strict=True):
                hits, misses = cache.hits, cache.misses
                if isinstance(cache, FetchingAhead):
                    latency = cache.live_request(
                        self._now, key, size, fetch_seconds, lifetime, *link or ()
                    )
                else:
                    latency = cache.request(self._now, key, size, fetch_seconds)
                if sample is counted and cache.hits == hits:
                    outcome = Outcome.DELAYED_HIT if cache.misses == misses else Outcome.MISS
                    reading.requests[outcome] += sample.one_in
                    reading.latency_seconds += latency * sample.one_in
        return work

    def _adjust_sampling(self, budget: float) -> None:
        """Thin the sample as soon as the budget falls short, and refine it after a long calm."""
        work = (self._added - self._added_before) * len(self._readings) * 4 / 3
        self._added_before = self._added
        self._load += (work - self._load) / 8
        while self._load > budget and len(self._fed) > 1:
            self._resting.append(self._fed.pop(0))
            self._load /= _THINNING
        calm = self._load * _THINNING < budget / 2
        self._calm_calls = self._calm_calls + 1 if calm else 0
        if self._calm_calls >= _CALM_CALLS and self._resting:
            self._fed.insert(0, self._resting.pop())
            self._fed[0].cold_for = 4 * self._fed[0].k
            self._load *= _THINNING
            self._calm_calls = 0
        self._one_in = self._fed[0].one_in
