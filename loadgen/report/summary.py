"""The figures of one run. The names of the fields are the keys of the JSON output."""

from dataclasses import dataclass

from dhproxy.units import format_duration
from loadgen.report.histogram import Percentiles
from loadgen.report.key_stats import MOST_KEYS, KeyCost
from loadgen.report.words import counted


@dataclass(frozen=True, kw_only=True)
class Summary:
    name: str
    trace: str
    target: str
    pacing: str
    started: str
    duration_seconds: float
    planned: int
    completed: int
    failed: int
    dropped: int
    warmup: int
    unsent: int
    fell_behind: bool
    outcomes: dict[str, int]
    statuses: dict[str, int]
    errors: dict[str, int]
    verified: int
    wrong_bodies: int
    hidden_delayed_hits: int
    repeated_misses: int
    latency_seconds: Percentiles
    lag_seconds: Percentiles
    latency_seconds_by_outcome: dict[str, Percentiles]
    percentile_error: float
    waiting_seconds: float
    waiting_seconds_by_outcome: dict[str, float]
    costliest_keys: list[KeyCost]
    costliest_keys_exact: bool
    notes: list[str]
    body_bytes: int = 0
    warm_keys: int = 0
    """The keys that hit from their first request, in a run with no warm-up."""
    requests_digest: str = ""
    answers_digest: str = ""


def kind_of_answer(status: int) -> str:
    """A status's class. A part of a body, or none, is other work than the whole."""
    return str(status) if status in (206, 304) else f"{status // 100}xx"


def warnings(summary: Summary) -> list[str]:
    """What a reader must know before trusting the figures."""
    s, lines = summary, []
    if s.unsent:
        lines.append(f"The run stopped early, with {counted(s.unsent, 'request')} unsent.")
    if s.fell_behind:
        lag = format_duration(s.lag_seconds.p99 or 0)
        dropped = f", and it dropped {counted(s.dropped, 'request')}" if s.dropped else ""
        lines.append(f"The generator fell behind its plan: p99 lag was {lag}{dropped}.")
    if s.errors:
        reasons = ", ".join(f"{reason} ({count:,})" for reason, count in s.errors.items())
        lines.append(f"Failed or dropped, and left out of the latencies: {reasons}.")
    if refused := sum(n for status, n in s.statuses.items() if status.startswith("4")):
        lines.append(f"{counted(refused, 'response')} had a 4xx status, which counts as completed.")
    if s.statuses.keys() == {"400"} and s.target.startswith("http://"):
        lines.append("Every status was 400. If that port serves TLS, write --target with https://.")
    return lines


def findings(summary: Summary) -> list[str]:
    """What the cache's own account of its outcomes hides."""
    lines = []
    if count := summary.hidden_delayed_hits:
        lines.append(f"{count:,} of the hits had to wait for a miss on the same key.")
    if count := summary.repeated_misses:
        lines.append(f"{count:,} of the misses came while the same key was being fetched.")
    return lines


def approximations(summary: Summary) -> list[str]:
    """Where bounded memory has cost accuracy."""
    lines = []
    if summary.percentile_error:
        lines.append(f"Percentiles are within {summary.percentile_error:.1%}.")
    if not summary.costliest_keys_exact:
        lines.append(f"With over {MOST_KEYS:,} keys, the costliest keys' figures are lower bounds.")
    return lines
