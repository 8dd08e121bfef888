"""How many bytes an advised cache needs, and whether they belong in memory or on disk."""

import math
from dataclasses import dataclass, replace
from itertools import count
from statistics import fmean

from dhproxy.cache.entry.entry import ENTRY_OVERHEAD
from dhproxy.lab.advice.estimate import Estimator
from dhproxy.lab.advice.study import ENOUGH, Advice, Study, Trial, is_enough, run_trial
from dhproxy.lab.timed import Limits

DEFAULT_MEMORY = 256 * 2**20
"""The proxy's own --max-bytes. Less is never advised unasked."""
MOST_MEMORY = 4 * 2**30
"""A cache that needs more is advised onto disk, unless the user says that the memory is there."""
_USUAL_HEAD_BYTES = 300
_HEADROOM = 1.25


@dataclass(frozen=True, kw_only=True)
class ServeLimits:
    """The byte limits of `dhproxy serve` under which a trial's result holds."""

    max_bytes: int
    max_disk_bytes: int | None = None
    """None for a cache in memory alone."""


@dataclass(frozen=True, kw_only=True)
class GivenLimits:
    """The byte limits that the user gave."""

    max_bytes: int | None = None
    max_object_bytes: int | None = None
    max_disk_bytes: int | None = None

    def limits(self, ttl: float | None, entry_overhead: int) -> Limits:
        """A disk holds every entry, so with one the memory limits bound nothing."""
        largest = None if self.max_disk_bytes else self.max_object_bytes
        return Limits(
            max_bytes=self.max_disk_bytes or self.max_bytes or math.inf,
            max_object_bytes=math.inf if largest is None else largest,
            ttl=math.inf if ttl is None else ttl,
            entry_overhead=entry_overhead,
        )

    def storage_for(self, trial: Trial) -> ServeLimits:
        needed = _bytes_for(trial)
        is_memory_only = self.max_bytes or self.max_object_bytes is not None
        if self.max_disk_bytes or (needed > MOST_MEMORY and not is_memory_only):
            return self.disk_storage_for(trial)
        return ServeLimits(max_bytes=needed)

    def disk_storage_for(self, trial: Trial) -> ServeLimits:
        return ServeLimits(
            max_bytes=self.max_bytes or DEFAULT_MEMORY, max_disk_bytes=_bytes_for(trial)
        )


def entry_overhead(keys: list[str]) -> int:
    """What the proxy counts for an entry beyond its body: a fixed amount, its head and its URL."""
    return ENTRY_OVERHEAD + _USUAL_HEAD_BYTES + round(fmean(map(len, keys[:10_000])))


def with_fewer_bytes(estimator: Estimator, advice: Advice) -> tuple[Trial, list[Trial]]:
    """The best trial under the smallest byte limit that is still enough, and all those tried.

    A few large pages that nobody asks for again can take most of a cache that k alone bounds.
    """
    best = advice.best
    tried: list[Trial] = []
    if best.limits.max_bytes < math.inf:
        return best, tried
    for ceiling in reversed(_round_sizes(best.result.peak_bytes)[:-1][::2]):
        limits = replace(best.limits, max_bytes=ceiling)
        tried.append(run_trial(estimator, best.k, best.policy, limits))
        if not is_enough(tried[-1], advice.least_mean_latency):
            break
        best = tried[-1]
    return best, tried


def better_on_disk(estimator: Estimator, advice: Advice) -> Trial | None:
    """A cache free of the memory limits, if that would save a share of latency that matters."""
    limits = replace(advice.best.limits, max_bytes=math.inf, max_object_bytes=math.inf)
    if limits == advice.best.limits:
        return None
    unbounded = run_trial(estimator, estimator.pages, advice.baseline.policy, limits)
    if advice.least_mean_latency * (1 - ENOUGH) <= unbounded.result.mean_latency:
        return None
    on_disk = Study(estimator, [advice.baseline.policy], limits=limits).run()
    trial, _ = with_fewer_bytes(estimator, on_disk)
    return None if is_enough(advice.best, trial.result.mean_latency) else trial


def _bytes_for(trial: Trial) -> int:
    if trial.limits.max_bytes < math.inf:
        return int(trial.limits.max_bytes)
    return _round_sizes(trial.result.peak_bytes * _HEADROOM)[-1]


def _round_sizes(enough: float) -> list[int]:
    """256, 384, 512, 768 MiB and so on, up to the first that is `enough`."""
    sizes: list[int] = []
    for rung in count():
        sizes.append(DEFAULT_MEMORY * 2 ** (rung // 2) * (2 + rung % 2) // 2)
        if sizes[-1] >= enough:
            break
    return sizes
