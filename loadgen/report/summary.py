"""The figures of one run. The names of the fields are the keys of the JSON output."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from statistics import fmean

from dhproxy.outcome import Outcome
from dhproxy.units import format_duration
from loadgen.cache_status import OUTCOMES
from loadgen.records import COMPLETED, DROPPED, FAILED, INTERRUPTED, WRONG_BODY, Record, Run
from loadgen.report.words import counted

_KEYS_SHOWN = 10
_BEHIND = 0.02
"""Seconds of lag, at p99, from which a run no longer counts as following its plan."""
_RACE = 0.01
"""Seconds within which a client cannot tell the order of events inside the cache."""


@dataclass(frozen=True)
class Spread:
    """Seconds. All are None when there is no sample."""

    mean: float | None = None
    p50: float | None = None
    p90: float | None = None
    p99: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class KeyCost:
    key: str
    requests: int
    waiting_seconds: float
    waiting_seconds_by_outcome: dict[str, float]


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
    latency_seconds: Spread
    lag_seconds: Spread
    latency_seconds_by_outcome: dict[str, Spread]
    waiting_seconds: float
    waiting_seconds_by_outcome: dict[str, float]
    costliest_keys: list[KeyCost]
    notes: list[str]


def summarise(run: Run) -> Summary:
    header, records = run.header, run.measured()
    completed = completed_of(records)
    endings = Counter(record.ending for record in records)
    errors = Counter(record.error for record in records if record.error)
    by_outcome = grouped(completed, attrgetter("outcome"))
    lag = spread(record.lag for record in records)
    hidden_delayed_hits, repeated_misses = _during_a_miss(completed)
    if Outcome.DELAYED_HIT in by_outcome:
        hidden_delayed_hits = 0  # This cache owns up to them, and it knows better than a client.
    last = max((r.at + r.latency for r in records), default=header.warmup_seconds)
    return Summary(
        name=header.name,
        trace=header.trace,
        target=header.target,
        pacing=header.pacing,
        started=header.started,
        duration_seconds=round(last - header.warmup_seconds, 6),
        planned=len(records),
        completed=endings[COMPLETED],
        failed=endings[FAILED],
        dropped=endings[DROPPED],
        warmup=len(run.records) - len(records),
        unsent=max(0, header.requests - len(run.records)),
        fell_behind=endings[DROPPED] > errors[INTERRUPTED] or (lag.p99 or 0) > _BEHIND,
        outcomes={outcome: len(by_outcome.get(outcome, ())) for outcome in OUTCOMES},
        statuses=dict(sorted(Counter(str(r.status) for r in records if r.status).items())),
        errors=dict(errors.most_common()),
        verified=sum(record.verified for record in records),
        wrong_bodies=sum(record.error == WRONG_BODY for record in run.records),
        hidden_delayed_hits=hidden_delayed_hits,
        repeated_misses=repeated_misses,
        latency_seconds=spread(record.latency for record in completed),
        lag_seconds=lag,
        latency_seconds_by_outcome={
            outcome: spread(record.latency for record in by_outcome[outcome])
            for outcome in OUTCOMES
            if outcome in by_outcome
        },
        waiting_seconds=_waiting(completed),
        waiting_seconds_by_outcome=waiting_by_outcome(completed),
        costliest_keys=_costliest(completed),
        notes=header.notes,
    )


def warnings(summary: Summary) -> list[str]:
    """What a reader must know before trusting the figures."""
    s, said = summary, []
    if s.unsent:
        said.append(f"The run stopped early, with {counted(s.unsent, 'request')} unsent.")
    if s.fell_behind:
        lag = format_duration(s.lag_seconds.p99 or 0)
        dropped = f", and it dropped {counted(s.dropped, 'request')}" if s.dropped else ""
        said.append(f"The generator fell behind its plan: p99 lag was {lag}{dropped}.")
    if s.errors:
        reasons = ", ".join(f"{reason} ({count:,})" for reason, count in s.errors.items())
        said.append(f"Failed or dropped, and left out of the latencies: {reasons}.")
    if refused := sum(n for status, n in s.statuses.items() if status.startswith("4")):
        said.append(f"{counted(refused, 'answer')} had a 4xx status, which counts as completed.")
    return said


def findings(summary: Summary) -> list[str]:
    """What the cache's own account of its outcomes hides."""
    said = []
    if count := summary.hidden_delayed_hits:
        said.append(f"{count:,} of the hits had to wait for a miss on the same key.")
    if count := summary.repeated_misses:
        said.append(f"{count:,} of the misses came while the same key was being fetched.")
    return said


def completed_of(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if record.ending == COMPLETED]


def grouped(records: Iterable[Record], by: Callable[[Record], str]) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[by(record)].append(record)
    return dict(groups)


def spread(samples: Iterable[float]) -> Spread:
    if not (ordered := sorted(samples)):
        return Spread()
    return Spread(round(fmean(ordered), 6), *(quantile(ordered, q) for q in (0.5, 0.9, 0.99, 1)))


def quantile(ordered: Sequence[float], share: float) -> float:
    """By nearest rank, so it is always a time that some request took."""
    return ordered[max(0, math.ceil(round(share * len(ordered), 9)) - 1)]


def waiting_by_outcome(records: Iterable[Record]) -> dict[str, float]:
    groups = grouped(records, attrgetter("outcome"))
    return {outcome: _waiting(groups[outcome]) for outcome in OUTCOMES if outcome in groups}


def _waiting(records: Iterable[Record]) -> float:
    return round(math.fsum(record.latency for record in records), 6)


def _costliest(records: list[Record]) -> list[KeyCost]:
    groups = grouped(records, attrgetter("key")).values()
    return [
        KeyCost(group[0].key, len(group), _waiting(group), waiting_by_outcome(group))
        for group in heapq.nlargest(_KEYS_SHOWN, groups, key=_waiting)
    ]


def _during_a_miss(records: list[Record]) -> tuple[int, int]:
    """Count the hits that waited out a miss on their key, and the misses that overlapped one.

    Caches such as nginx and Varnish report a request that waited for a fetch as a plain hit.
    """
    hits = misses = 0
    lands_at: dict[str, float] = {}
    for record in sorted(records, key=lambda record: record.at + record.lag):
        landing = lands_at.get(record.key, -math.inf) - _RACE
        sent, answered = record.at + record.lag, record.at + record.latency
        if record.outcome == Outcome.HIT:
            hits += sent < landing - _RACE and answered > landing
        elif record.outcome == Outcome.MISS and sent < landing:
            misses += 1
        elif record.outcome == Outcome.MISS:
            lands_at[record.key] = answered
    return hits, misses
