"""`loadgen report`."""

from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.shell import JsonFlag, note, print_json
from dhproxy.errors import InputError
from loadgen.output import Output, refuse_to_overwrite
from loadgen.records import read_run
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
    runs = [read_run(path) for path in records]
    for path, flag, render in ((html, "--html", render_page), (csv, "--csv", render_sheet)):
        if path:
            refuse_to_overwrite(path, flag, records)
            with closing(Output(path, flag)) as file:
                file.write(render(runs).encode(errors="backslashreplace"))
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
