"""A trace made ready for timed simulation: each request gets a time, a size and a fetch time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median

from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace
from dhproxy.units import format_duration, format_size


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """Parallel columns with one row a request."""

    keys: list[str]
    times: list[float]
    """Seconds from the start."""
    sizes: list[int]
    """Bytes. All are 0 if the trace has no sizes."""
    delays: list[float]
    """Seconds that the fetch takes, should this request miss."""
    notes: list[str]
    """What was assumed, for the user."""


def timeline_of(trace: Trace, *, delay: float | None = None, rate: float | None = None) -> Timeline:
    """`delay` is for pages whose fetch time is not in the trace. `rate` replaces its times."""
    notes: list[str] = []
    steps = [step for step, key in enumerate(trace.keys) if key is not None]
    keys = [key for key in trace.keys if key is not None]
    times = _times(trace, rate, notes)
    sizes = [trace.sizes[step] if trace.sizes else None for step in steps]
    delays = [trace.delays[step] if trace.delays else None for step in steps]
    return Timeline(
        keys=keys,
        times=[times[step] for step in steps],
        sizes=_sizes(keys, sizes, notes),
        delays=_delays(keys, delays, delay, notes),
        notes=notes,
    )


def spread_over_seconds(times: Sequence[float]) -> Iterator[float]:
    """Offsets from the first time, with each whole second's requests evenly spaced across it."""
    for second, group in groupby(times):
        count = sum(1 for _ in group)
        yield from (second - times[0] + place / count for place in range(count))


def _times(trace: Trace, rate: float | None, notes: list[str]) -> list[float]:
    if rate:
        return [step / rate for step in range(len(trace.keys))]
    if not trace.times:
        raise InputError(
            "the trace has no times; space its requests with --rate N, "
            "or name the times with --time-column"
        )
    if any(time % 1 for time in trace.times):
        return [time - trace.times[0] for time in trace.times]
    # Left together, a second's requests for one page would all seem to wait a whole fetch.
    notes.append("times are whole seconds, so each second's requests are spread across it")
    return list(spread_over_seconds(trace.times))


def _sizes(keys: list[str], sizes: list[int | None], notes: list[str]) -> list[int]:
    """Each page's largest size, since a log shows less for a 304 or a broken transfer."""
    largest: dict[str, int] = {}
    for key, size in zip(keys, sizes, strict=True):
        if size is not None and size >= largest.get(key, 0):
            largest[key] = size
    usual = round(median(largest.values())) if largest else 0
    if largest and (unknown := len(set(keys)) - len(largest)):
        notes.append(f"pages with no size, given the median of {format_size(usual)}: {unknown:,}")
    return [largest.get(key, usual) for key in keys]


def _delays(
    keys: list[str], delays: list[float | None], fallback: float | None, notes: list[str]
) -> list[float]:
    """A request with no fetch time, such as a recorded hit, takes its page's latest, or first."""
    pairs = list(zip(keys, delays, strict=True))
    known = {key: delay for key, delay in reversed(pairs) if delay is not None}
    if fallback is not None and known:
        notes.append(
            "the trace's own fetch times are used, and --delay only for pages that have none; "
            "--fetch-column none ignores them"
        )
    if fallback is None:
        if not known:
            raise InputError("the trace has no fetch times; give one, such as --delay 200ms")
        fallback = median(known.values())
        if unknown := len(set(keys)) - len(known):
            usual = format_duration(fallback)
            notes.append(f"pages with no fetch time, given the median of {usual}: {unknown:,}")
    filled = []
    for key, delay in pairs:
        if delay is not None:
            known[key] = delay
        filled.append(known.get(key, fallback))
    return filled
