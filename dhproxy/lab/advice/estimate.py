"""Timed results for a long trace, from a sample of its pages in a cache scaled to match.

What a cache with room for everything would wait is simulated once, on every page. Only the waiting
that evictions add to that is sampled, so a rush on one page counts whether or not it is drawn.
So is the waiting that stale use and fetching ahead save.
The sample is every n-th page in order of popularity and fetch time, which keeps it balanced.
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

from dhproxy.cache.storage.sizing import setup_within
from dhproxy.lab.timed import Limits, TimedResult, p99, run_timeline, run_without_eviction
from dhproxy.lab.timeline import Timeline
from dhproxy.policies.base import Policy
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy

FEWEST_ENTRIES = 50
"""A scaled cache smaller than this behaves unlike the one that it stands for."""
SAMPLE_REQUESTS = 150_000
_MOST_ERROR = 0.03
_SCALING_ERROR = 0.005
"""A scaled cache evicts a little differently, which the spread between pages does not show."""


class Estimate(NamedTuple):
    result: TimedResult
    error: float
    """Two standard errors of the mean latency, as a share of it. 0 if nothing was sampled."""
    one_in: int
    """One page in this many was simulated."""


class _Run(NamedTuple):
    result: TimedResult
    waits: dict[str, float]
    """Each page's total latency."""


class Estimator:
    """`timeline` has one page in `scale` of a trace with that many `requests`."""

    def __init__(
        self, timeline: Timeline, *, requests: int = 0, scale: int = 1, sample: bool = False
    ) -> None:
        self.timeline = timeline
        self.requests = requests or len(timeline.keys)
        self.scale = scale
        self.pages = min(len(self.timeline.page_sizes) * scale, self.requests)
        times_too_long = len(timeline.keys) / SAMPLE_REQUESTS if sample else 0
        self._widest_step = 2 ** round(math.log2(times_too_long)) if times_too_long >= 2 else 1
        self._steps: dict[tuple[int, Limits], int] = {}
        self._order: list[str] = []
        self._samples: dict[int, Timeline] = {1: timeline}
        self._unbounded: dict[tuple[int, Limits], _Run] = {}

    @property
    def is_sampling(self) -> bool:
        return self._widest_step * self.scale > 1

    def estimate(self, k: int, policy: str, limits: Limits) -> Estimate:
        """The first policy at a size picks the sample, and the others are compared on the same."""
        if not self.is_sampling:
            result, _ = run_timeline(self.timeline, _as_in_proxy(policy, k, limits, 1), limits)
            return Estimate(result, 0.0, 1)
        if step := self._steps.get((k, limits)):
            return self._estimate(step, k, policy, limits)[0]
        step = self._first_step(k, limits)
        while True:
            estimate, avoidable_error = self._estimate(step, k, policy, limits)
            if avoidable_error <= _MOST_ERROR:
                self._steps[k, limits] = step
                return estimate
            step //= 2

    def _first_step(self, k: int, limits: Limits) -> int:
        entries = float(k)
        if limits.max_bytes < math.inf:
            largest = min(limits.max_bytes, limits.max_object_bytes)
            sizes = [
                size + limits.entry_overhead
                for size in self.timeline.page_sizes.values()
                if size <= largest
            ]
            if total := sum(sizes):
                # Weighted by size, since a few large pages can fill a scaled cache.
                usual = sum(size * size for size in sizes) / total
                entries = min(k, limits.max_bytes / max(usual, max(sizes) / FEWEST_ENTRIES))
        step = self._widest_step
        while step > 1 and entries < FEWEST_ENTRIES * step * self.scale:
            step //= 2
        return step

    def _estimate(self, step: int, k: int, policy: str, limits: Limits) -> tuple[Estimate, float]:
        """Also the error that a smaller `step` would remove."""
        largest = min(limits.max_object_bytes, limits.max_bytes - limits.entry_overhead)
        no_ceiling = replace(limits, max_bytes=math.inf, max_object_bytes=largest)
        plain = no_ceiling.plain()
        whole = self._run_unbounded(1, plain)
        holds_all = k >= self.pages and whole.result.peak_bytes * self.scale <= limits.max_bytes
        if holds_all and plain == no_ceiling:
            step, pages, part, bounded = 1, [], whole, whole
        else:
            sample = self._sample(step, whole.waits)
            part = self._run_unbounded(step, plain)
            one_in = step * self.scale
            scaled = replace(no_ceiling, max_bytes=limits.max_bytes / one_in)
            run = run_timeline(sample, _as_in_proxy(policy, k, limits, one_in), scaled)
            pages, bounded = (
                list(sample.page_sizes) if step > 1 else [],
                self._by_page(sample, *run, one_in),
            )

        def total(name: str) -> float:
            added = getattr(bounded.result, name) - getattr(part.result, name)
            return max(0.0, float(getattr(whole.result, name) + added * step) * self.scale)

        misses = min(round(total("misses")), self.requests)
        delayed_hits = min(round(total("delayed_hits")), self.requests - misses)
        result = TimedResult(
            requests=self.requests,
            hits=self.requests - misses - delayed_hits,
            delayed_hits=delayed_hits,
            misses=misses,
            total_latency=round(total("total_latency"), 9),
            delayed_hit_latency=round(total("delayed_hit_latency"), 9),
            p99_latency=bounded.result.p99_latency,
            peak_bytes=min(bounded.result.peak_bytes * step, whole.result.peak_bytes) * self.scale,
            fetches=round(total("fetches")),
            first_request_latency=round(total("first_request_latency"), 6),
            eviction_latency=round(total("eviction_latency"), 6),
            expiry_latency=round(total("expiry_latency"), 6),
            stale_hits=min(round(total("stale_hits")), self.requests - misses - delayed_hits),
            fetches_ahead=round(total("fetches_ahead")),
            fetches_ahead_used=round(total("fetches_ahead_used")),
        )
        added = [bounded.waits.get(page, 0) - part.waits.get(page, 0) for page in pages]
        # Successive differences suit a systematic sample; a sum of squares suits one by hash.
        of_step = sum((a - b) ** 2 for a, b in pairwise(added)) / 2 * step * (step - 1)
        of_hash = step * sum(wait * wait for wait in bounded.waits.values()) * (1 - 1 / self.scale)
        unit = 2 * self.scale / (result.total_latency or math.inf)
        error = math.hypot(unit * math.sqrt(of_step + of_hash), _SCALING_ERROR * bool(pages))
        return Estimate(result, error, step * self.scale), unit * math.sqrt(of_step)

    def _run_unbounded(self, step: int, limits: Limits) -> _Run:
        if (step, limits) not in self._unbounded:
            timeline = self._samples[step]
            run = run_without_eviction(timeline, limits)
            self._unbounded[step, limits] = self._by_page(timeline, *run, step * self.scale)
        return self._unbounded[step, limits]

    def _by_page(
        self, timeline: Timeline, result: TimedResult, latencies: list[float], one_in: int
    ) -> _Run:
        waits: dict[str, float] = defaultdict(float)
        for key, latency in compress(zip(timeline.keys, latencies, strict=True), latencies):
            waits[key] += latency
        # Most hits go to a few pages, which a sample has or lacks by luck. The total is known.
        slowest = p99(latencies, math.ceil(self.requests / one_in))
        return _Run(replace(result, p99_latency=slowest), waits)

    def _sample(self, step: int, waits: dict[str, float]) -> Timeline:
        """Its `page_sizes` are in the order of sampling. `waits` stand in for fetch times."""
        if step not in self._samples:
            self._order = self._order or _alike_together(Counter(self.timeline.keys), waits)
            pages = self._order[min(step, len(self._order)) // 2 :: step]
            self._samples[step] = self.timeline.of_pages(pages)
        return self._samples[step]


def _alike_together(counts: Counter[str], waits: dict[str, float]) -> list[str]:
    """Pages in bands of popularity, within which their waits rise and fall in turn."""
    bands = defaultdict(list)
    for page, count in counts.items():
        bands[(count * count).bit_length()].append(page)
    order: list[str] = []
    for place, band in enumerate(sorted(bands)):
        order += sorted(bands[band], key=lambda page: waits.get(page, 0), reverse=place % 2 == 1)
    return order


def _as_in_proxy(policy: str, k: int, limits: Limits, one_in: int) -> Policy:
    if limits.max_bytes == math.inf:
        return make_policy(policy, live_setup(k, one_in))
    return make_policy(policy, setup_within(k, int(limits.max_bytes), one_in))
