"""The flags of the commands that write a trace."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import counted, note, print_json
from dhproxy.cli.common.trace_options import PATH_OR_DASH
from dhproxy.errors import InputError
from dhproxy.files import check_writable
from dhproxy.traces.trace import Trace

OutputPath = Annotated[
    str,
    PATH_OR_DASH,
    Parameter(
        name=["--output", "-o"],
        help="The file to write, or - for standard output. Its ending picks the format, and "
        ".gz, .bz2, .xz or .zst after that compresses it.",
    ),
]
OutputFormat = Annotated[
    str | None, Parameter(help="The format to write: keys, steps, csv, tsv, jsonl or json.")
]


def check_output(output: str, *, as_json: bool) -> None:
    if as_json and output == "-":
        raise InputError("--json and the trace cannot both go to standard output; add -o FILE")
    if output != "-":
        check_writable(Path(output))


def save_trace(trace: Trace, output: str, format: str | None, *, as_json: bool) -> None:
    from dhproxy.traces.write import write_trace

    notes = write_trace(trace, output, format)
    for message in notes:
        note(message)
    if as_json:
        print_json({"output": output, "requests": trace.requests, "notes": notes})
    elif output != "-":
        note(f"{output}: wrote {counted(trace.requests, 'request')}")
