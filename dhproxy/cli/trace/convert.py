"""dhproxy trace convert"""

import re
from pathlib import Path

from dhproxy.cli.common.shell import JsonFlag, note
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.cli.trace.output import OutputFormat, OutputPath, check_output, save_trace
from dhproxy.errors import InputError
from dhproxy.files import refuse_to_overwrite
from dhproxy.traces.trace import Trace


class _NotGiven(str):
    """Tells the default output from an `--output -` that the user wrote."""


_STANDARD_OUTPUT = _NotGiven("-")


def convert(
    trace: TracePaths,
    /,
    output: OutputPath = _STANDARD_OUTPUT,
    *,
    to: OutputFormat = None,
    all_columns: bool = False,
    reading: TraceOptions | None = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a trace in another format, in time order.

    Of two paths, the second is the file to write. To merge several traces, give --output.

    Parameters
    ----------
    all_columns
        Also write hosts, methods, statuses, cache statuses, ranges, clients and referers.
    """
    if isinstance(output, _NotGiven):
        trace, output = _traces_and_output(trace)
    check_output(output, as_json=as_json)
    if output != "-":
        refuse_to_overwrite(Path(output), "--output", trace)
    loaded: Trace = load_trace(trace, reading)
    if not all_columns:
        if loaded.cache_statuses or loaded.ranges or "HEAD" in (loaded.methods or ()):
            note("methods, cache statuses and ranges are written only with --all-columns")
        loaded = Trace(loaded.keys, loaded.times, loaded.sizes, loaded.delays)
    save_trace(loaded, output, to, as_json=as_json)


def _traces_and_output(files: list[str]) -> tuple[list[str], str]:
    """`convert access.log*` must not write over one of the logs."""
    if len(files) < 2:
        return files, "-"
    is_rotated = re.fullmatch(re.escape(files[0]) + r"[-.]\d+(?:\.(?:gz|bz2|xz|zst))?", files[1])
    if len(files) > 2 or (is_rotated and Path(files[1]).exists()):
        raise InputError(
            f"{files[-1]} may be a trace to read or the file to write; "
            "name the file to write with --output, or use --output - for standard output"
        )
    return [files[0]], files[1]
