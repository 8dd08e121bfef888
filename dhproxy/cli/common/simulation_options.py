"""What `simulate` and `advise` share: lists of policies, and a trace on a clock in seconds."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import note, parsed_by
from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace

if TYPE_CHECKING:
    from dhproxy.lab.advice.thinning import Thinning
    from dhproxy.lab.cacheable import Census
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
CacheableOnly = Annotated[
    bool,
    Parameter(
        negative="--no-cacheable-only",
        help="Leave out the requests that the log shows could not be cached.",
    ),
]


def split_commas(values: Iterable[str]) -> list[str]:
    """A flag may be repeated, or hold several values with commas between them."""
    return list(dict.fromkeys(part.strip() for value in values for part in value.split(",")))


def load_timeline(
    trace: Trace,
    delay: float | None,
    rate: float | None,
    *,
    cacheable_only: bool,
    thinning: "Thinning | None" = None,
) -> "tuple[Timeline, Census]":
    """Put the trace on a clock, and tell the user what was left out or assumed."""
    from dhproxy.lab.timeline import timeline_of

    if thinning and thinning.scale > 1:
        thinning.finish(trace)
        rate = rate and rate * len(trace.keys) / thinning.steps
    wanted, census = select_steps(trace, cacheable_only=cacheable_only, thinning=thinning)
    timeline = timeline_of(trace, delay=delay, rate=rate, wanted=wanted)
    for message in timeline.notes:
        note(message)
    return timeline, census


def select_steps(
    trace: Trace, *, cacheable_only: bool, thinning: "Thinning | None" = None
) -> "tuple[list[bool], Census]":
    """Which steps to take. The user is told of the others."""
    from dhproxy.lab.cacheable import count_responses, select_requests

    if thinning and thinning.scale > 1:
        responses, scale = thinning.responses, thinning.scale
    else:
        responses, scale = count_responses(trace.keys, trace.statuses, trace.cache_statuses), 1
    wanted, census = select_requests(trace, responses, cacheable_only=cacheable_only, scale=scale)
    left_out = census.describe_left_out()
    if not (census.requests and any(wanted)):
        raise InputError(
            f"no request in the trace could be cached ({left_out}); "
            "--no-cacheable-only takes them all the same"
        )
    if left_out:
        note(f"left out requests that could not be cached: {left_out}")
    return wanted, census
