"""Summaries as terminal tables."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial

from rich import box
from rich.console import Console
from rich.table import Column, Table

from dhproxy.cli.common.shell import printable
from loadgen.cache_status import OUTCOMES
from loadgen.report.comparison import verdicts
from loadgen.report.summary import Summary, approximations, findings, warnings
from loadgen.report.words import duration, label, percent, shortened

_KEYS_SHOWN = 5


def plain_console() -> Console:
    """Brackets and colons in users' text are not markup."""
    return Console(markup=False, emoji=False, highlight=False)


def figures_table(first: str, *others: str) -> Table:
    return Table(
        Column(first, overflow="fold"),
        *(Column(title, justify="right", overflow="fold") for title in others),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )


def print_run(console: Console, s: Summary) -> None:
    say = partial(console.print, soft_wrap=True)
    say(printable(f"{s.name}: {s.trace} {s.pacing}, against {s.target}"), style="bold")
    counts = f"{s.completed:,} completed, {s.failed:,} failed, {s.dropped:,} dropped"
    warmup = f", after {s.warmup:,} to warm up" if s.warmup else ""
    say(f"{s.planned:,} planned in {duration(s.duration_seconds)}{warmup}: {counts}")
    if s.verified:
        say(f"{s.verified:,} bodies verified")
    console.print("", _outcomes(s), "")
    if s.costliest_keys:
        console.print(_keys(s), "")
    for line in findings(s):
        say(line)
    for line in approximations(s):
        say(line, style="dim")
    for line in warnings(s):
        say(printable(line), style="yellow")


def print_side_by_side(console: Console, runs: Sequence[Summary]) -> None:
    table = figures_table("", *(shortened(run.name, 30) for run in runs))

    def row(title: str, cell: Callable[[Summary], str]) -> None:
        table.add_row(title, *map(cell, runs))

    row("trace", lambda s: shortened(s.trace, 30))
    row("completed", lambda s: f"{s.completed:,}")
    row("failed or dropped", lambda s: f"{s.failed + s.dropped:,}")
    for outcome in OUTCOMES:
        if any(run.outcomes[outcome] for run in runs):
            table.add_row(
                label(outcome), *(percent(s.outcomes[outcome], s.completed) for s in runs)
            )
    table.add_section()
    for name in ("mean", "p50", "p90", "p99", "max"):
        table.add_row(name, *(duration(getattr(s.latency_seconds, name)) for s in runs))
    row("all waiting", lambda s: duration(s.waiting_seconds))
    row("p99 lag", lambda s: duration(s.lag_seconds.p99))
    console.print(table)
    for line in verdicts(runs):
        console.print(printable(line), style="bold", soft_wrap=True)


def _outcomes(s: Summary) -> Table:
    table = figures_table("", "requests", "waiting", "mean", "p50", "p90", "p99", "max")
    for outcome, times in s.latency_seconds_by_outcome.items():
        share = percent(s.waiting_seconds_by_outcome[outcome], s.waiting_seconds)
        table.add_row(
            label(outcome), f"{s.outcomes[outcome]:,}", share, *map(duration, astuple(times))
        )
    everything = (f"{s.completed:,}", duration(s.waiting_seconds))
    table.add_row("all", *everything, *map(duration, astuple(s.latency_seconds)), style="bold")
    table.add_row("generator lag", "", "", *map(duration, astuple(s.lag_seconds)), style="dim")
    return table


def _keys(s: Summary) -> Table:
    table = figures_table("costliest keys", "requests", "waiting")
    for cost in s.costliest_keys[:_KEYS_SHOWN]:
        table.add_row(shortened(cost.key, 56), f"{cost.requests:,}", duration(cost.waiting_seconds))
    return table
