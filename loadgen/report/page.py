"""Runs as one HTML page with no script and no outside asset. Runs of one trace share axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import jinja2

from dhproxy.cli.common.shell import printable
from loadgen.cache_status import OUTCOMES
from loadgen.records import FAILED
from loadgen.report import charts, words
from loadgen.report.charts import LatencyAxis, TailAxis, TimeAxis
from loadgen.report.comparison import by_trace, verdict
from loadgen.report.run_stats import RunStats
from loadgen.report.summary import Summary, approximations, findings, warnings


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


def render_page(runs: Sequence[RunStats]) -> str:
    """The runs must have been gathered with `charts`."""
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
    groups = by_trace([run.summary() for run in runs])
    sections = {trace: _Section([runs[at] for at in places]) for trace, places in groups.items()}
    return environment.get_template("page.html").render(sections=sections)
