"""dhproxy trace convert"""

from pathlib import Path

from dhproxy.cli.shell import JsonFlag
from dhproxy.cli.trace_options import TraceOptions, TracePath, load_trace
from dhproxy.cli.trace_output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.files import refuse_to_overwrite


def convert(
    trace: TracePath,
    /,
    output: OutputPath = "-",
    *,
    to: OutputFormat = None,
    reading: TraceOptions | None = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a trace in another format, in time order."""
    check_output(output, as_json=as_json)
    if output != "-":
        refuse_to_overwrite(Path(output), "--output", [trace])
    save_trace(load_trace(trace, reading), output, to, as_json=as_json)
