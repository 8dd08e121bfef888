"""`loadgen report`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.shell import JsonFlag, note, print_json
from dhproxy.errors import InputError
from dhproxy.files import check_writable, refuse_to_overwrite, write_file
from loadgen.records import Run, read_run
from loadgen.report.summary import summarise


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
    from loadgen.report.page import render_page
    from loadgen.report.sheet import render_sheet
    from loadgen.report.terminal import plain_console, print_run, print_side_by_side

    if not records:
        raise InputError("name one or more files from `loadgen replay --output`")
    if html and csv and html.resolve() == csv.resolve():
        raise InputError(f"--html and --csv both name {html}; give each a file of its own")
    for path, flag in ((html, "--html"), (csv, "--csv")):
        if path:
            refuse_to_overwrite(path, flag, records)
            check_writable(path)
    runs = _read_runs(records)
    for path, render in ((html, render_page), (csv, render_sheet)):
        if path:
            write_file(path, render(runs).encode(errors="backslashreplace"))
            note(f"wrote {path}")

    summaries = [summarise(run) for run in runs]
    if json:
        print_json({"runs": [asdict(summary) for summary in summaries]})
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


def _read_runs(paths: Sequence[Path]) -> list[Run]:
    """Runs of one trace that share a name go by their paths instead."""
    runs = [read_run(path) for path in paths]
    uses = Counter((run.header.trace, run.header.name) for run in runs)
    return [
        run._replace(header=replace(run.header, name=str(path)))
        if uses[run.header.trace, run.header.name] > 1
        else run
        for path, run in zip(paths, runs, strict=True)
    ]
