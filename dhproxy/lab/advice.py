"""Which policy and cache size suit a trace, from timed simulations of several of each."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import count

from dhproxy.lab.timed import TimedResult, simulate_timed
from dhproxy.lab.timeline import Timeline
from dhproxy.lab.workers import run_jobs

ENOUGH = 0.05
"""More cache has stopped paying once room for every page would cut latency by less than this."""
_MOST_SIZES = 10
_LEAST_BYTES = 256 * 2**20
_HEAD_BYTES = 2048
_WORTH_WORKERS = 300_000
"""Fewer simulated requests than this are done before other processes would have started."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One configuration of `dhproxy serve`, and how it would have done."""

    policy: str
    k: int
    max_bytes: int
    result: TimedResult

    @property
    def delayed_hit_share(self) -> float:
        """The share of all waiting that delayed hits did."""
        return self.result.delayed_hit_latency / (self.result.total_latency or math.inf)


@dataclass(frozen=True, kw_only=True)
class Advice:
    pages: int
    """How many different ones the trace requests."""
    trials: dict[int, list[Trial]]
    """By k, rising, and then in the order of the policies."""
    least_mean_latency: float
    """Of those trials, and of a k that holds every page."""
    enough_k: int | None
    """Where more cache stops paying. None if it still pays at the largest size tried."""
    best: Trial
    """The best policy at that size, or else at the largest. Smaller sizes break a tie, since
    live traffic has more pages than a trace of it."""
    baseline: Trial
    """The first policy at the same size."""


class Study:
    """Each policy at each k in `sizes`, or else from a tiny cache up to one for every page."""

    def __init__(
        self,
        timeline: Timeline,
        policies: Sequence[str],
        sizes: Sequence[int] = (),
        max_bytes: int | None = None,
    ) -> None:
        pages = dict(zip(timeline.keys, timeline.sizes, strict=True))
        self._timeline, self._policies, self._max_bytes = timeline, policies, max_bytes
        self._page_bytes = sum(pages.values()) / len(pages) + _HEAD_BYTES
        self._largest = max(pages.values())
        self._pages = len(pages)
        self._sizes = sorted(set(sizes or list(_ladder(len(pages)))[-_MOST_SIZES:]))
        tried = sorted({*self._sizes, max(self._sizes[-1], len(pages))})
        self.jobs = [(k, policy) for k in tried for policy in policies]

    def run(self, workers: int = 1, advance: Callable[[], None] = lambda: None) -> Advice:
        if len(self.jobs) * len(self._timeline.keys) < _WORTH_WORKERS:
            workers = 1
        done = {}
        with closing(run_jobs(self._try, self.jobs, workers)) as finished:
            for job, trial in finished:
                done[job] = trial
                advance()
        least = min(trial.result.mean_latency for trial in done.values())
        trials = {k: [done[k, policy] for policy in self._policies] for k in self._sizes}
        enough = (
            trial.k
            for rivals in trials.values()
            for trial in rivals
            if trial.result.mean_latency * (1 - ENOUGH) <= least
        )
        enough_k = next(enough, None)
        rivals = trials[enough_k or self._sizes[-1]]

        def from_here_down(trial: Trial) -> list[float]:
            sizes = [k for k in reversed(self._sizes) if k <= trial.k]
            return [done[k, trial.policy].result.total_latency for k in sizes]

        return Advice(
            pages=self._pages,
            trials=trials,
            least_mean_latency=least,
            enough_k=enough_k,
            best=min(rivals, key=from_here_down),
            baseline=rivals[0],
        )

    def _try(self, job: tuple[int, str]) -> Trial:
        k, policy = job
        held = min(k, self._pages) * self._page_bytes
        ceiling = self._max_bytes or _roomy(max(held, self._largest))
        result = simulate_timed(self._timeline, k=k, policy=policy, max_bytes=ceiling)
        return Trial(policy=policy, k=k, max_bytes=ceiling, result=result)


def _ladder(pages: int) -> Iterator[int]:
    """10, 20, 50, 100 and so on, up to the first size that holds every page."""
    for k in (digit * 10**power for power in count(1) for digit in (1, 2, 5)):
        yield k
        if k >= pages:
            return


def _roomy(size: float) -> int:
    """A round byte ceiling that leaves k as the limit: at least twice `size`."""
    return max(_LEAST_BYTES, 1 << math.ceil(math.log2(2 * size)))
