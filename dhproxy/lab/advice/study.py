"""Which policy and cache size suit a trace, from timed simulations of several of each."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from itertools import count, product

from dhproxy.lab.advice.estimate import FEWEST_ENTRIES, Estimator
from dhproxy.lab.timed import Limits, TimedResult
from dhproxy.lab.workers import run_jobs

ENOUGH = 0.05
"""More cache has stopped paying once room for every page would cut latency by less than this."""
_MOST_SIZES = 10
_WORTH_WORKERS = 300_000
"""Fewer simulated requests than this are done before other processes would have started."""
_LONG_TRACE = 150_000
"""With more requests than this, every policy at every size would take many minutes."""

Progress = Callable[[int], AbstractContextManager[Callable[[], None]]]
"""Given the number of runs in a round, yields the function to call as each ends."""
_Job = tuple[int, str]


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A policy at one size, and how it would have done."""

    policy: str
    k: int
    limits: Limits
    result: TimedResult
    sampling_error: float
    one_in: int
    """Both as in `Estimate`."""

    @property
    def delayed_hit_share(self) -> float:
        """The share of all waiting that delayed hits did."""
        return self.result.delayed_hit_latency / (self.result.total_latency or math.inf)


@dataclass(frozen=True, kw_only=True)
class Advice:
    pages: int
    """How many different ones the trace requests."""
    trials: dict[int, list[Trial]]
    """By k, rising, then in the order of the policies. Only the first is sure to be at each k."""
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
    """Each policy at each k in `sizes`, or else from a tiny cache up to one for every page.

    On a long trace with no `sizes`, only the first policy runs at each. The others run in a
    second round, at the size that was enough and at the one below it.
    """

    def __init__(
        self,
        estimator: Estimator,
        policies: Sequence[str],
        sizes: Sequence[int] = (),
        limits: Limits | None = None,
    ) -> None:
        self._estimator, self._policies, self._limits = estimator, policies, limits or Limits()
        self._pages = estimator.pages
        least = FEWEST_ENTRIES * estimator.scale if estimator.scale > 1 else 1
        self._sizes = sorted(set(sizes or list(_ladder(least, self._pages))[-_MOST_SIZES:]))
        self._largest_k = max(self._sizes[-1], self._pages)
        self.narrowed = not sizes and len(policies) > 1 and estimator.requests > _LONG_TRACE

    def run(
        self, workers: int = 1, progress: Progress = lambda _: nullcontext(lambda: None)
    ) -> Advice:
        done: dict[_Job, Trial] = {}
        for wanted in (self._first_round, self._second_round):
            if not (jobs := [job for job in dict.fromkeys(wanted(done)) if job not in done]):
                continue
            busy = workers_for(self._estimator, len(jobs), workers)
            with progress(len(jobs)) as advance, closing(run_jobs(self._try, jobs, busy)) as runs:
                for job, trial in runs:
                    done[job] = trial
                    advance()

        trials = {k: [done[k, p] for p in self._policies if (k, p) in done] for k in self._sizes}
        enough_k = self._enough_k(done)
        rivals = trials[enough_k or self._sizes[-1]]
        shared = [k for k in self._sizes if k <= rivals[0].k and len(trials[k]) == len(rivals)]

        def from_here_down(trial: Trial) -> list[float]:
            return [done[k, trial.policy].result.total_latency for k in reversed(shared)]

        return Advice(
            pages=self._pages,
            trials=trials,
            least_mean_latency=_least_mean(done),
            enough_k=enough_k,
            best=min(rivals, key=from_here_down),
            baseline=rivals[0],
        )

    def _first_round(self, _done: dict[_Job, Trial]) -> Iterator[_Job]:
        yield from product([*self._sizes, self._largest_k], self._policies[:1])
        # With room for every page, policies differ only if bytes run out.
        if self._limits.max_bytes < math.inf:
            yield from product([self._largest_k], self._policies)
        if not self.narrowed:
            yield from product(self._sizes, self._policies)

    def _second_round(self, done: dict[_Job, Trial]) -> Iterator[_Job]:
        advised = self._enough_k(done) or self._sizes[-1]
        near = [k for k in self._sizes if k <= advised][-2:]
        # The dearest policy is usually named last. Begun last, it would leave cores idle.
        return ((k, policy) for policy in reversed(self._policies) for k in near)

    def _enough_k(self, done: dict[_Job, Trial]) -> int | None:
        least = _least_mean(done)
        enough = {t.k for t in done.values() if is_enough(t, least)}
        return min(enough.intersection(self._sizes), default=None)

    def _try(self, job: _Job) -> Trial:
        return run_trial(self._estimator, *job, self._limits)


def workers_for(estimator: Estimator, jobs: int, most: int) -> int:
    # Sampled runs are short, and share the work that each worker would have to repeat.
    work = 0 if estimator.is_sampling else jobs * estimator.requests
    return most if work >= _WORTH_WORKERS else 1


def run_trial(estimator: Estimator, k: int, policy: str, limits: Limits) -> Trial:
    result, error, one_in = estimator.estimate(k, policy, limits)
    return Trial(
        policy=policy, k=k, limits=limits, result=result, sampling_error=error, one_in=one_in
    )


def is_enough(trial: Trial, least_mean_latency: float) -> bool:
    return trial.result.mean_latency * (1 - ENOUGH) <= least_mean_latency


def _least_mean(done: dict[_Job, Trial]) -> float:
    return min(trial.result.mean_latency for trial in done.values())


def _ladder(least: int, pages: int) -> Iterator[int]:
    """Of 10, 20, 50, 100 and so on, those from `least` up to the first that holds every page."""
    for k in (digit * 10**power for power in count(1) for digit in (1, 2, 5)):
        if k >= least:
            yield k
            if k >= pages:
                return
