"""Runs as one HTML page with no script and no outside asset. Runs of one trace share axes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import jinja2

from dhproxy.cli.common.shell import printable
from loadgen.cache_status import OUTCOMES
from loadgen.records import FAILED
from loadgen.report import charts, words
from loadgen.report.charts import LatencyAxis, TailAxis, TimeAxis
from loadgen.report.run_stats import RunStats
from loadgen.report.summary import Summary, approximations, findings, warnings

_LEVEL = 0.03
"""Means closer than this share are called level."""


@dataclass(frozen=True)
class _Panel:
    summary: Summary
    histograms: dict[str, str]
    dots: dict[str, dict[int, str]]
    running_mean: str
    tail: str


class _Section:
    def __init__(self, runs: Sequence[RunStats]) -> None:
        self.latency = LatencyAxis.covering(p.latency for run in runs for p in run.scatter.points())
        self.time = TimeAxis(max(run.scatter.end for run in runs))
        self.tail = TailAxis.covering(max(run.latency.count for run in runs))
        self.panels = [self._panel(run) for run in runs]
        self.summaries = [panel.summary for panel in self.panels]
        self.verdict = verdict(self.summaries)
        self.outcomes = [o for o in OUTCOMES if any(s.outcomes[o] for s in self.summaries)]

    def _panel(self, run: RunStats) -> _Panel:
        points = list(run.scatter.points())
        return _Panel(
            run.summary(),
            {
                outcome: charts.histogram(latencies, self.latency)
                for outcome, latencies in run.latency_by_outcome.items()
            },
            {
                name: charts.dots((p for p in points if p.series == name), self.time, self.latency)
                for name in ("hit", "miss", *OUTCOMES, FAILED)
            },
            charts.running_mean([p for p in points if p.series != FAILED], self.time, self.latency),
            charts.tail_curve(run.latency, self.tail, self.latency),
        )


def verdict(runs: Sequence[Summary]) -> str:
    """One sentence on runs of a trace. It ranks them only where that is fair."""
    if not all(run.waiting_seconds for run in runs):
        return ""
    if len(runs) == 1:
        (run,) = runs
        outcome, seconds = max(run.waiting_seconds_by_outcome.items(), key=lambda item: item[1])
        if run.outcomes[outcome] == run.completed:
            return ""
        return (
            f"The {words.percent(run.outcomes[outcome], run.completed)} of requests that ended as"
            f" “{words.label(outcome)}” did {words.percent(seconds, run.waiting_seconds)}"
            " of the waiting."
        )
    if len({(run.pacing, run.planned) for run in runs}) > 1 or any(
        run.completed < run.planned for run in runs
    ):
        return "These runs did not complete the same load, so compare them with care."
    best, second, *_ = sorted(runs, key=attrgetter("waiting_seconds"))
    saving = 1 - best.waiting_seconds / second.waiting_seconds
    level = f"{best.name} and {second.name} are level: their means differ by less than"
    if saving < _LEVEL:
        return f"{level} {_LEVEL:.0%}."
    gap = (second.waiting_seconds - best.waiting_seconds) / best.completed
    if gap < max(run.lag_seconds.mean or 0 for run in (best, second)):
        return f"{level} the generator's own lag."
    return f"Requests waited {saving:.0%} less with {best.name} than with {second.name}."


def render_page(runs: Sequence[RunStats]) -> str:
    """The runs must have been gathered with `charts`."""
    by_trace = defaultdict(list)
    for run in runs:
        by_trace[run.header.trace].append(run)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        duration=words.duration,
        percent=words.percent,
        label=words.label,
        shortened=words.shortened,
        printable=printable,
        count="{:,}".format,
        approximations=approximations,
        findings=findings,
        warnings=warnings,
    )
    sections = {trace: _Section(group) for trace, group in by_trace.items()}
    return environment.get_template("page.html").render(sections=sections)
