"""The flags of every command that reads a trace."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Annotated

from cyclopts import CycloptsError, Parameter

from dhproxy.cli.common.shell import COUNT, note
from dhproxy.cli.common.usage import flags_of, suggestion
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import LoadedTrace, Thin, read_trace


class _UnknownFlag(CycloptsError):
    """A place for paths takes words that start with a dash, so that it can take `-`."""

    def __str__(self) -> str:
        flag = str(self.msg)
        advice = suggestion(flag, flags_of(self)) or f"for a file of that name, write ./{flag}"
        return f"{flag} is not a known flag; {advice}"


def _refuse_flag(_type: object, paths: str | Sequence[str] | None) -> None:
    for path in [paths] if isinstance(paths, str) else paths or ():
        if path.startswith("-") and path != "-":
            raise _UnknownFlag(msg=path)


PATH_OR_DASH = Parameter(allow_leading_hyphen=True, validator=_refuse_flag)
TracePaths = Annotated[
    list[str],
    PATH_OR_DASH,
    Parameter(
        negative=(),
        help="A trace or log, compressed or not, or - for standard input. Several files, such as "
        "a rotated set, are merged by time.",
    ),
]


@Parameter(name="*", group="Reading the trace")
@dataclass(frozen=True, kw_only=True)
class TraceOptions(ReadOptions):
    limit: Annotated[int | None, COUNT] = None
    top_pages: Annotated[int | None, COUNT] = None


def load_trace(
    path: str | Sequence[str], options: TraceOptions | None, *, thin: Thin | None = None
) -> LoadedTrace:
    """Read the trace, and tell the user what was assumed or left out."""
    trace = read_trace(path, thin=thin, **asdict(options or TraceOptions()))
    for message in trace.notes:
        note(message)
    return trace
