"""Read a trace."""

import sys
from os import PathLike
from pathlib import Path

from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace


def read_trace(
    path: str | PathLike[str], *, limit: int | None = None, format: str | None = None
) -> Trace:
    try:
        text = sys.stdin.read() if str(path) == "-" else Path(path).read_text()
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    lines = text.splitlines()
    if not any(lines):
        raise InputError(f"{path} is empty; give a trace with at least one request")
    if format == "steps" or (format is None and ";" in lines[0]):
        return Trace([line.partition(";")[2] or None for line in lines][:limit], format="steps")
    keys: list[str | None] = [line for line in lines if line]
    return Trace(keys[:limit])
