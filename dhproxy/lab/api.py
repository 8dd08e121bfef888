"""`dhproxy.simulate`, which runs in the paper's steps or on a trace's own times."""

import math
import operator
import warnings
from collections.abc import Iterable
from dataclasses import fields
from typing import TypedDict, Unpack, overload

from dhproxy.errors import InputError
from dhproxy.lab.cacheable import count_responses, select_requests
from dhproxy.lab.paper import simulator
from dhproxy.lab.real_times import RealTimes
from dhproxy.lab.timed import TimedResult, simulate_timed
from dhproxy.lab.timeline import timeline_of
from dhproxy.policies.base import Policy
from dhproxy.traces.trace import Trace

_Keys = Trace | Iterable[str | None]


class _RealTimes(TypedDict, total=False):
    delay: float | None
    rate: float | None
    max_bytes: int | None
    max_object_bytes: int | None
    entry_overhead: bool
    ttl: float | None
    stale_while_revalidate: float | None
    fetch_ahead: float | None
    cacheable_only: bool


@overload
def simulate(
    keys: _Keys,
    *,
    k: int,
    Z: int,
    policy: str | type[Policy] = ...,
    initial: Iterable[str] = ...,
    seed: int = ...,
    schedule: bool = ...,
) -> simulator.Result: ...


@overload
def simulate(
    keys: _Keys,
    *,
    k: int,
    policy: str | type[Policy] = ...,
    seed: int = ...,
    **real_times: Unpack[_RealTimes],
) -> TimedResult: ...


def simulate(
    keys: _Keys,
    *,
    k: int,
    Z: int | None = None,
    policy: str | type[Policy] = "lru",
    initial: Iterable[str] = (),
    seed: int = 0,
    schedule: bool = False,
    **real_times: Unpack[_RealTimes],
) -> simulator.Result | TimedResult:
    """Run `policy` over `keys`, where None is an idle step.

    With `Z`, each request is a step and each fetch takes Z steps. Without it, the run is on the
    trace's times, and takes the flags of `dhproxy simulate` in seconds, bytes and shares.
    What such a run had to assume about the trace is given as warnings.
    """
    setting = RealTimes(**real_times)
    if Z is not None:
        setting.refuse_with_steps()
        return simulator.simulate(
            keys, k=k, Z=Z, policy=policy, initial=initial, seed=seed, schedule=schedule
        )
    if schedule or list(initial):
        raise InputError("initial and schedule work in the paper's steps; give Z")
    simulator.check_count("k", k)
    trace = keys if isinstance(keys, Trace) else Trace(list(simulator.steps_of(keys)))
    _check_columns(trace)
    setting.check(trace)
    responses = count_responses(trace.keys, trace.statuses, trace.cache_statuses)
    wanted, _ = select_requests(trace, responses, cacheable_only=setting.cacheable_only)
    if not any(wanted):
        raise InputError("the trace has no request to simulate")
    timeline = timeline_of(trace, delay=setting.delay, rate=setting.rate, wanted=wanted)
    for message in timeline.notes:
        warnings.warn(message, stacklevel=2)
    return simulate_timed(timeline, k=k, policy=policy, seed=seed, **vars(setting.limits(timeline)))


def _check_columns(trace: Trace) -> None:
    """A program may have made the trace, and not a reader."""
    for field in fields(trace):
        column = getattr(trace, field.name)
        if field.name != "notes" and isinstance(column, list) and len(column) != len(trace.keys):
            raise InputError(
                f"the trace has {len(trace.keys):,} keys but {len(column):,} {field.name}; "
                "give one for each key"
            )
    times = trace.times or []
    if not (all(map(math.isfinite, times)) and all(map(operator.le, times, times[1:]))):
        raise InputError("the trace's times must be finite and in order; sort its rows by time")
    for name in ("sizes", "delays"):
        if not all(0 <= cell < math.inf for cell in filter(None, getattr(trace, name) or ())):
            raise InputError(f"the trace's {name} must each be None, or finite and 0 or more")
