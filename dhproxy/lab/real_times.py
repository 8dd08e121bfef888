"""The settings of a simulation on real times, as the commands and the Python API take them."""

import math
from dataclasses import dataclass, replace

from dhproxy.errors import InputError
from dhproxy.lab.advice.byte_limits import GivenLimits, entry_overhead
from dhproxy.lab.timed import Limits
from dhproxy.lab.timeline import Timeline
from dhproxy.traces.trace import Trace

_MOST_FETCH_AHEAD = 10


@dataclass(frozen=True, kw_only=True)
class RealTimes:
    """Each field is named as its flag is."""

    delay: float | None = None
    rate: float | None = None
    max_bytes: int | None = None
    max_object_bytes: int | None = None
    entry_overhead: bool = False
    ttl: float | None = None
    stale_while_revalidate: float | None = None
    fetch_ahead: float | None = None
    cacheable_only: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, int | float) and value >= 0
            if value is not None and not (is_number and (value < math.inf or name == "ttl")):
                raise InputError(f"{name} is {value!r:.40}; it must be a number, 0 or more")
        if (self.fetch_ahead or 0) > _MOST_FETCH_AHEAD:
            raise InputError(f"fetch_ahead is {self.fetch_ahead}; give a share, such as 0.25")

    def refuse_with_steps(self) -> None:
        for name, value in vars(self).items():
            if value is not None and value is not False:
                raise InputError(
                    f"-Z counts in steps, but {_flag(name)} works on real times; "
                    "drop one or the other"
                )

    def check(self, trace: Trace) -> None:
        if self.delay is None and not trace.delays:
            raise InputError("say how long a fetch takes: -Z 20 in steps, or --delay 200ms")
        check_byte_limits(trace, max_bytes=self.max_bytes, max_object_bytes=self.max_object_bytes)

    def limits(self, timeline: Timeline) -> Limits:
        given = GivenLimits(max_bytes=self.max_bytes, max_object_bytes=self.max_object_bytes)
        return replace(
            given.limits(self.ttl, entry_overhead(timeline.keys) if self.entry_overhead else 0),
            stale_while_revalidate=self.stale_while_revalidate or 0.0,
            fetch_ahead=self.fetch_ahead or 0.0,
        )


def check_byte_limits(trace: Trace, **limits: int | None) -> None:
    """`limits` are named as their flags are."""
    for name, limit in limits.items():
        if limit == 0:
            raise InputError(f"{_flag(name)} is 0, which holds nothing; give a size such as 256MiB")
        if limit and not trace.sizes:
            raise InputError(
                f"{_flag(name)} needs sizes, and the trace has none; name them with --size-column"
            )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
