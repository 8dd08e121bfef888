"""The flags of every command that reads a trace."""

from dataclasses import asdict, dataclass
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.shell import COUNT, note
from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace

TracePath = Annotated[
    str,
    Parameter(
        allow_leading_hyphen=True,
        help="A trace or log, compressed or not, or - for standard input.",
    ),
]


@Parameter(name="*", group="Reading the trace")
@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    limit: Annotated[int | None, COUNT] = None
    """Read only the first N requests."""
    format: str | None = None
    """The file's format, if its content does not settle it."""


def load_trace(path: str, options: TraceOptions | None) -> Trace:
    """Read the trace, and tell the user what was assumed or left out."""
    trace = read_trace(path, **asdict(options or TraceOptions()))
    for message in trace.notes:
        note(message)
    return trace
