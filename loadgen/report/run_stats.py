"""Everything that reports need of a run, gathered as its records arrive, in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice

from dhproxy.outcome import Outcome
from loadgen.cache_status import OUTCOMES
from loadgen.records import COMPLETED, DROPPED, FAILED, INTERRUPTED, WRONG_BODY, Header, Record, Run
from loadgen.report import histogram, key_stats
from loadgen.report.charts import Scatter
from loadgen.report.digests import Digests
from loadgen.report.histogram import Histogram
from loadgen.report.summary import Summary

_KEYS_SHOWN = 10
_BATCH = 1000
_BEHIND = 0.02
"""Seconds of lag, at p99, from which a run no longer counts as following its plan."""


class RunStats:
    def __init__(self, header: Header, *, charts: bool = False) -> None:
        """`charts` also keeps latency over time, which only the HTML page shows."""
        self.header = header
        self.latency = Histogram()
        self.latency_by_outcome: dict[str, Histogram] = defaultdict(Histogram)
        self.scatter = Scatter()
        self._charts = charts
        self._lag = Histogram()
        self._key_costs = key_stats.KeyCosts()
        self._overlaps = key_stats.MissOverlaps()
        self._digests = Digests()
        self._endings: Counter[str] = Counter()
        self._errors: Counter[str] = Counter()
        self._statuses: Counter[int] = Counter()
        self._seen = self._verified = self._wrong_bodies = self._bytes = 0
        self._end = header.warmup_seconds

    @classmethod
    def of(cls, run: Run, *, charts: bool = False) -> "RunStats":
        stats = cls(run.header, charts=charts)
        stats.add(run.records)
        return stats

    def add(self, records: Iterable[Record]) -> None:
        records = iter(records)
        while batch := list(islice(records, _BATCH)):
            self._seen += len(batch)
            self._digests.add(batch, self.header.warmup_seconds)
            self._wrong_bodies += [record.error for record in batch].count(WRONG_BODY)
            if measured := [r for r in batch if r.at >= self.header.warmup_seconds]:
                self._add_measured(measured)

    def _add_measured(self, records: list[Record]) -> None:
        self._end = max(self._end, *[record.at + record.latency for record in records])
        self._endings.update([record.ending for record in records])
        self._errors.update([record.error for record in records if record.error])
        self._statuses.update([record.status for record in records if record.status])
        self._verified += sum([record.verified for record in records])
        self._bytes += sum([record.bytes for record in records])
        self._lag.add([record.lag for record in records])
        completed = [record for record in records if record.ending == COMPLETED]
        self.latency.add([record.latency for record in completed])
        for outcome in {record.outcome for record in completed}:
            latencies = [record.latency for record in completed if record.outcome == outcome]
            self.latency_by_outcome[outcome].add(latencies)
        self._key_costs.add(completed)
        self._overlaps.add(completed)
        if self._charts:
            self.scatter.add(records)

    def summary(self) -> Summary:
        header, endings = self.header, self._endings
        by_outcome = {
            o: self.latency_by_outcome[o] for o in OUTCOMES if o in self.latency_by_outcome
        }
        lag = self._lag.percentiles()
        hidden_delayed_hits, repeated_misses = self._overlaps.totals()
        if Outcome.DELAYED_HIT in by_outcome:
            hidden_delayed_hits = 0  # This cache reports them, and it knows better than a client.
        return Summary(
            name=header.name,
            trace=header.trace,
            target=header.target,
            pacing=header.pacing,
            started=header.started,
            duration_seconds=round(self._end - header.warmup_seconds, 6),
            planned=endings.total(),
            completed=endings[COMPLETED],
            failed=endings[FAILED],
            dropped=endings[DROPPED],
            warmup=self._seen - endings.total(),
            unsent=max(0, header.requests - self._seen),
            fell_behind=endings[DROPPED] > self._errors[INTERRUPTED] or (lag.p99 or 0) > _BEHIND,
            outcomes={o: by_outcome[o].count if o in by_outcome else 0 for o in OUTCOMES},
            statuses={str(status): n for status, n in sorted(self._statuses.items())},
            errors=dict(self._errors.most_common()),
            verified=self._verified,
            wrong_bodies=self._wrong_bodies,
            hidden_delayed_hits=hidden_delayed_hits,
            repeated_misses=repeated_misses,
            latency_seconds=self.latency.percentiles(),
            lag_seconds=lag,
            latency_seconds_by_outcome={o: h.percentiles() for o, h in by_outcome.items()},
            percentile_error=0 if self.latency.exact and self._lag.exact else histogram.ERROR,
            waiting_seconds=self.latency.total,
            waiting_seconds_by_outcome={o: h.total for o, h in by_outcome.items()},
            costliest_keys=self._key_costs.costliest(_KEYS_SHOWN),
            costliest_keys_exact=self._key_costs.exact,
            notes=header.notes,
            body_bytes=self._bytes,
            warm_keys=0 if header.warmup_seconds else self._key_costs.never_missed(),
            requests_digest=self._digests.requests,
            answers_digest=self._digests.answers,
        )


def summarise(run: Run) -> Summary:
    return RunStats.of(run).summary()
