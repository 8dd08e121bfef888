"""Write a trace."""

from os import PathLike
from pathlib import Path

from dhproxy.traces.trace import Trace


def write_trace(trace: Trace, path: str | PathLike[str], format: str | None = None) -> list[str]:
    """Returns notes on what the format could not hold."""
    if format == "steps" or None in trace.keys:
        lines = [f"{step};{key}" if key else "" for step, key in enumerate(trace.keys)]
    else:
        lines = [str(key) for key in trace.keys]
    Path(path).write_text("".join(f"{line}\n" for line in lines))
    return []
