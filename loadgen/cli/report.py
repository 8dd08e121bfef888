"""`loadgen report`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import JsonFlag, note, print_json
from dhproxy.errors import InputError
from loadgen.cli.files import check_outputs, write_report
from loadgen.records import Run, open_run, read_run
from loadgen.report.comparison import by_trace, verdicts
from loadgen.report.run_stats import RunStats


def report(
    *records: Annotated[Path, Parameter(required=True)],
    html: Path | None = None,
    csv: Path | None = None,
    json: JsonFlag = False,
) -> None:
    """Show one replay, or compare several.

    Parameters
    ----------
    records
        Files from `loadgen replay --output`.
    html
        Also write one self-contained page here.
    csv
        Also write a row for each request here.
    """
    from loadgen.report.csv_file import render_csv
    from loadgen.report.page import render_page
    from loadgen.report.terminal import plain_console, print_run, print_side_by_side

    if not records:
        raise InputError("name one or more files from `loadgen replay --output`")
    check_outputs({"--html": html, "--csv": csv}, records)
    # CSV rows are sorted, so they alone need every record in memory.
    whole = [read_run(path) for path in records] if csv else []
    runs = [RunStats.of(run, charts=bool(html)) for run in whole]
    runs = runs or [_read_stats(path, bool(html)) for path in records]
    _name_apart(runs, records)
    if html:
        write_report(html, render_page(runs))
    if csv:
        named = zip(runs, whole, strict=True)
        write_report(csv, render_csv([Run(stats.header, run.records) for stats, run in named]))

    summaries = [run.summary() for run in runs]
    if json:
        print_json(
            {"runs": [asdict(summary) for summary in summaries], "verdicts": verdicts(summaries)}
        )
        return
    console = plain_console()
    for summary in summaries:
        print_run(console, summary)
        for line in summary.notes:
            note(line)
        if len(summaries) > 1:
            console.rule(style="dim")
    if len(summaries) > 1:
        print_side_by_side(console, summaries)


def _read_stats(path: Path, charts: bool) -> RunStats:
    with open_run(path) as run:
        return RunStats.of(run, charts=charts)


def _name_apart(runs: Sequence[RunStats], paths: Sequence[Path]) -> None:
    """Runs of one trace that share a name go by their paths instead."""
    for places in by_trace([run.summary() for run in runs]).values():
        uses = Counter(runs[at].header.name for at in places)
        for at in places:
            if uses[runs[at].header.name] > 1:
                runs[at].header = replace(runs[at].header, name=str(paths[at]))
