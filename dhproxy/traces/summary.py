"""A trace in a few figures."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass

from dhproxy.traces.trace import Trace, host_and_target

NOUNS = {
    "times": "times",
    "sizes": "sizes",
    "delays": "fetch times",
    "hosts": "hosts",
    "methods": "methods",
    "statuses": "statuses",
    "cache_statuses": "cache statuses",
    "ranges": "ranges",
    "clients": "clients",
    "referers": "referers",
}


@dataclass(frozen=True)
class Summary:
    """A figure is None where the trace lacks what it takes."""

    requests: int
    distinct_keys: int
    keys_requested_once: int
    idle_steps: int
    top_keys: list[tuple[str, int]]
    start_time: float | None
    span_seconds: float | None
    requests_per_second: float | None
    peak_requests_per_second: int | None
    """The most in any one second."""
    total_bytes: int | None
    mean_fetch_seconds: float | None


def summarize(trace: Trace, top: int) -> Summary:
    counts = Counter(filter(None, trace.keys))
    times = [time for time, key in zip(trace.times or (), trace.keys, strict=False) if key]
    span = times[-1] - times[0] if times else None
    delays = [delay for delay in trace.delays or () if delay is not None]
    within_a_second = (bisect_left(times, time + 1, at) - at for at, time in enumerate(times))
    return Summary(
        requests=counts.total(),
        distinct_keys=len(counts),
        keys_requested_once=list(counts.values()).count(1),
        idle_steps=len(trace.keys) - counts.total(),
        top_keys=counts.most_common(top),
        start_time=times[0] if times else None,
        span_seconds=span and round(span, 9),
        # n requests have n - 1 gaps between them.
        requests_per_second=(len(times) - 1) / span if span and span >= 1e-9 else None,
        peak_requests_per_second=max(within_a_second, default=None),
        total_bytes=sum(filter(None, trace.sizes)) if trace.sizes else None,
        mean_fetch_seconds=math.fsum(delays) / len(delays) if delays else None,
    )


def columns_found(trace: Trace) -> dict[str, bool]:
    """For each thing that a trace can say of a request, whether this one does."""
    found = {noun: getattr(trace, name) is not None for name, noun in NOUNS.items()}
    found["hosts"] |= any(host_and_target(key)[0] for key in trace.keys[:100] if key)
    return found


def steps_per_fetch(delay: float, rate: float) -> int:
    """Z: a fetch of `delay` seconds, in steps of the mean time between requests."""
    return max(1, math.ceil(round(delay * rate, 4)))  # 0.07 * 100 is a little over 7.
