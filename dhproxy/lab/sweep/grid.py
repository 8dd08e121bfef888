"""Every combination of traces, k, Z, policies and seeds, and on request the optimum."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from dhproxy.lab.paper.optimum import optimum
from dhproxy.lab.paper.simulator import Result, simulate
from dhproxy.lab.workers import run_until_interrupted
from dhproxy.model.phases import latency_ratio


@dataclass(frozen=True, kw_only=True)
class Row:
    """The fields, in this order, are the CSV's columns and the JSON's keys."""

    trace: str
    policy: str
    k: int
    Z: int
    requests: int
    hits: int
    delayed_hits: int
    misses: int
    total_latency: int
    optimum_lower: int | None = None
    optimum_upper: int | None = None
    ratio_lower: float | None = None
    ratio_upper: float | None = None
    seed: int = 0


class _Job(NamedTuple):
    trace: str
    k: int
    Z: int
    policy: str | None
    """None stands for the optimum."""
    seed: int


@dataclass(frozen=True, kw_only=True)
class Sweep:
    traces: Mapping[str, Sequence[str | None]]
    """Keys, by the trace's name."""
    ks: Sequence[int]
    Zs: Sequence[int]
    policies: Sequence[str]
    seeds: Sequence[int] = (0,)
    time_limit: float | None = None
    """Seconds for each optimum. None leaves the optimum out."""

    @property
    def jobs(self) -> list[_Job]:
        contestants: list[tuple[str | None, int]] = list(product(self.policies, self.seeds))
        contestants += [(None, 0)] * (self.time_limit is not None)
        cells = product(self.traces, self.ks, self.Zs)
        return [_Job(*cell, *contestant) for cell, contestant in product(cells, contestants)]

    def run(self, workers: int, progress: Callable[[], None]) -> tuple[list[Row], bool]:
        """The finished rows in the order of `jobs`, and whether Ctrl-C cut them short.

        Calls `progress` after each job.
        """
        jobs = self.jobs
        answers = run_until_interrupted(self._answer, jobs, workers, progress)
        rows = []
        for cell in product(self.traces, self.ks, self.Zs):
            runs = (_Job(*cell, *run) for run in product(self.policies, self.seeds))
            rivals = [_row(job, answers[job]) for job in runs if job in answers]
            bounds = answers.get(_Job(*cell, None, 0))
            rows += _against_optimum(rivals, *bounds) if isinstance(bounds, tuple) else rivals
        return rows, len(answers) < len(jobs)

    def _answer(self, job: _Job) -> Result | tuple[int, int]:
        keys = self.traces[job.trace]
        if job.policy is not None:
            return simulate(keys, k=job.k, Z=job.Z, policy=job.policy, seed=job.seed)
        bounds = optimum(keys, k=job.k, Z=job.Z, time_limit=self.time_limit or 0)
        return bounds.lower, bounds.upper


def _row(job: _Job, result: Result | tuple[int, int]) -> Row:
    counts = {name: value for name, value in vars(result).items() if name != "evictions"}
    return Row(**job._asdict(), **counts)


def _against_optimum(rivals: list[Row], lower: int, upper: int) -> list[Row]:
    # Each policy's run is a schedule too, and may beat one that the time limit cut short.
    upper = min([upper, *(row.total_latency for row in rivals)])
    return [
        replace(
            row,
            optimum_lower=lower,
            optimum_upper=upper,
            ratio_lower=latency_ratio(row.total_latency, upper),
            ratio_upper=latency_ratio(row.total_latency, lower),
        )
        for row in rivals
    ]
