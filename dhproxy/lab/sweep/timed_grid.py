"""Every combination of traces, settings on real times, k, policies and seeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from dhproxy.lab.real_times import RealTimes
from dhproxy.lab.timed import TimedResult, simulate_timed
from dhproxy.lab.timeline import Timeline
from dhproxy.lab.workers import run_until_interrupted


class _Job(NamedTuple):
    trace: str
    setting: RealTimes
    k: int
    policy: str
    seed: int


@dataclass(frozen=True, kw_only=True)
class TimedSweep:
    timelines: Mapping[tuple[str, float | None], Timeline]
    """By the trace's name and the setting's `delay`."""
    settings: Sequence[RealTimes]
    ks: Sequence[int]
    policies: Sequence[str]
    seeds: Sequence[int]

    @property
    def jobs(self) -> list[_Job]:
        traces = dict.fromkeys(trace for trace, _ in self.timelines)
        combinations = product(traces, self.settings, self.ks, self.policies, self.seeds)
        return list(map(_Job._make, combinations))

    def run(self, workers: int, progress: Callable[[], None]) -> tuple[list[dict[str, Any]], bool]:
        """As `Sweep.run`. A row's keys, in order, are the CSV's columns."""
        jobs = self.jobs
        answers = run_until_interrupted(self._answer, jobs, workers, progress)
        return [_row(job, answers[job]) for job in jobs if job in answers], len(answers) < len(jobs)

    def _answer(self, job: _Job) -> TimedResult:
        timeline = self.timelines[job.trace, job.setting.delay]
        limits = vars(job.setting.limits(timeline))
        return simulate_timed(timeline, k=job.k, policy=job.policy, seed=job.seed, **limits)


def _row(job: _Job, result: TimedResult) -> dict[str, Any]:
    setting = {name: getattr(job.setting, name) for name in ("delay", "ttl", "fetch_ahead")}
    figures = vars(result) | {"mean_latency": result.mean_latency}
    return {
        "trace": job.trace,
        "policy": job.policy,
        "k": job.k,
        **setting,
        "seed": job.seed,
        **figures,
    }
