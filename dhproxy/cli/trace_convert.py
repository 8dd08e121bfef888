"""dhproxy trace convert"""

import os
import sys

from dhproxy.cli.shell import JsonFlag
from dhproxy.cli.trace_options import TraceOptions, TracePath, load_trace
from dhproxy.cli.trace_output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.errors import InputError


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
    if output != "-" and _is_same_file(trace, output):
        raise InputError(f"{output} is the trace being read; give another file to write")
    save_trace(load_trace(trace, reading), output, to, as_json=as_json)


def _is_same_file(trace: str, output: str) -> bool:
    try:
        source = os.fstat(sys.stdin.fileno()) if trace == "-" else os.stat(trace)
        return os.path.samestat(source, os.stat(output))
    except (OSError, ValueError):
        return False
