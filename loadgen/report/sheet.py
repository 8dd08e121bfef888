"""Records as CSV, a row for each measured request."""

import csv
import io
from collections.abc import Sequence

from dhproxy.spreadsheet import cell
from loadgen.records import Record, Run


def render_sheet(runs: Sequence[Run]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("run", "trace", *Record._fields))
    for run in runs:
        for record in sorted(run.measured()):
            row = (run.header.name, run.header.trace, *record)
            writer.writerow(cell(value) if isinstance(value, str) else value for value in row)
    return text.getvalue()
