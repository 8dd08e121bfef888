"""What `simulate` and `advise` share: lists of policies, and a trace on a clock in seconds."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from dhproxy.cli.shell import note, parsed_by
from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace

if TYPE_CHECKING:
    from dhproxy.lab.timeline import Timeline


def _parse_rate(text: str) -> float:
    try:
        if 1e-6 <= float(text) <= 1e6:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{text!r} must be requests a second, above 0 and at most 1000000")


RATE = parsed_by(_parse_rate, "N")
Policies = Annotated[tuple[str, ...], Parameter(metavar="NAMES", show_default=False)]


def split_commas(values: Iterable[str]) -> list[str]:
    """A flag may be repeated, or hold several values with commas between them."""
    return list(dict.fromkeys(part.strip() for value in values for part in value.split(",")))


def load_timeline(
    trace: Trace, delay: float | None, rate: float | None, max_bytes: int | None
) -> "Timeline":
    """Put the trace on a clock, and tell the user what was assumed."""
    from dhproxy.lab.timeline import timeline_of

    if max_bytes == 0:
        raise InputError("--max-bytes is 0, which holds nothing; give a size such as 256MiB")
    if max_bytes and not trace.sizes:
        raise InputError(
            "--max-bytes needs sizes, and the trace has none; name them with --size-column"
        )
    timeline = timeline_of(trace, delay=delay, rate=rate)
    for message in timeline.notes:
        note(message)
    return timeline
