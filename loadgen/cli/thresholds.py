"""The flags that turn a run's figures into an exit code, for scripts and CI."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import DURATION
from dhproxy.outcome import Outcome
from loadgen.cli.flags import SHARE
from loadgen.report.summary import Summary
from loadgen.report.words import duration, percent


@Parameter(name="*", group="Thresholds (exit with 1 past one)")
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    max_mean: Annotated[float | None, DURATION] = None
    """Mean latency."""
    max_p50: Annotated[float | None, DURATION] = None
    """Median latency."""
    max_p99: Annotated[float | None, DURATION] = None
    """Latency at p99."""
    max_lag: Annotated[float | None, DURATION] = None
    """The generator's lag at p99."""
    max_failed: Annotated[float | None, SHARE] = None
    """Failed and dropped requests, as a share of the planned, such as 1%."""
    min_hits: Annotated[float | None, SHARE] = None
    """Hits, as a share of the completed. Delayed hits do not count."""


def breaches(s: Summary, limits: Thresholds) -> list[str]:
    """Why the run failed. Wrong bodies, or no completed request, fail it under any limits."""
    found = []
    if s.wrong_bodies:
        found.append(f"{s.wrong_bodies:,} bodies were not the origin's for their path")
    if not s.completed:
        return [*found, "no request completed"]
    for flag, what, seen, limit in (
        ("--max-mean", "mean latency", s.latency_seconds.mean, limits.max_mean),
        ("--max-p50", "median latency", s.latency_seconds.p50, limits.max_p50),
        ("--max-p99", "p99 latency", s.latency_seconds.p99, limits.max_p99),
        ("--max-lag", "p99 lag", s.lag_seconds.p99, limits.max_lag),
    ):
        if seen is not None and limit is not None and seen > limit:
            found.append(f"{what} was {duration(seen)}, over {flag} {duration(limit)}")
    lost, hits = s.failed + s.dropped, s.outcomes[Outcome.HIT]
    if limits.max_failed is not None and lost / s.planned > limits.max_failed:
        share = percent(lost, s.planned)
        found.append(f"{share} failed or were dropped, over --max-failed {limits.max_failed:.1%}")
    if limits.min_hits is not None and hits / s.completed < limits.min_hits:
        share = percent(hits, s.completed)
        found.append(f"{share} were hits, under --min-hits {limits.min_hits:.1%}")
    return found
