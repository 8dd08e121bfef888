"""When each request of a trace is due."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.lab.timeline import spread_over_seconds
from dhproxy.traces.trace import Trace
from dhproxy.units import format_duration
from loadgen.paths import paths_for

_LONG_PAUSE = 60
_LONGEST_RUN = 366 * 86400


class Planned(NamedTuple):
    at: float
    """Seconds from the start."""
    key: str
    path: str


class Plan(NamedTuple):
    requests: list[Planned]
    pacing: str
    notes: list[str]


def at_rate(keys: Sequence[str | None], rate: float, prefix: str = "") -> Plan:
    """Evenly spaced steps. An idle step takes its turn, and sends nothing."""
    times = [step / rate for step in range(len(keys))]
    return Plan(_requests(keys, times, prefix), f"at {rate:,.10g} a second", [])


def on_own_times(trace: Trace, speed: float = 1, max_gap: float | None = None) -> Plan:
    """`max_gap` is the longest pause in the replay, so it applies after `speed`."""
    if not trace.times:
        raise InputError(
            "the trace has no times; pace it with --rate N, or name them with --time-column"
        )
    notes = []
    times = trace.times
    if all(time % 1 == 0 for time in times):
        times = list(spread_over_seconds(times))
        notes.append("times are whole seconds, so each second's requests are spread across it")
    offsets, saved, longest = [0.0], 0.0, 0.0
    for before, after in pairwise(times):
        gap = (after - before) / speed
        longest = max(longest, gap)
        if max_gap is not None and gap > max_gap:
            saved += gap - max_gap
        offsets.append(max(offsets[-1], (after - times[0]) / speed - saved))
    if saved:
        notes.append(f"--max-gap took {format_duration(saved)} of pauses out")
    elif max_gap is None and longest > _LONG_PAUSE:
        notes.append(f"the longest pause is {format_duration(longest)}; --max-gap shortens pauses")
    pacing = "on its own times" if speed == 1 else f"at {speed:,.10g} times its own speed"
    return Plan(_requests(trace.keys, offsets), pacing, notes)


def _requests(
    keys: Sequence[str | None], times: Sequence[float], prefix: str = ""
) -> list[Planned]:
    if not times[-1] <= _LONGEST_RUN:
        raise InputError("the replay would take over a year; see --rate, --speed and --max-gap")
    paths = {key: prefix + path for key, path in paths_for(keys).items()}
    return [
        Planned(round(at, 6), key, paths[key])
        for at, key in zip(times, keys, strict=True)
        if key is not None
    ]
