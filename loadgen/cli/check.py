"""`loadgen check`."""

import math
from contextlib import nullcontext
from dataclasses import asdict
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.shell import COUNT, DURATION, JsonFlag, note, print_json
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.errors import DhproxyError, InputError
from dhproxy.policies.base import Setup
from dhproxy.policies.table import make_policy
from dhproxy.units import format_duration
from loadgen.check.evidence import CheckSettings
from loadgen.cli.flags import PERIOD, POSITIVE, SHARE

_LARGEST_Z = 10_000
_SHORTEST_SLOT = 0.001


def check(
    trace: TracePaths,
    /,
    *,
    k: Annotated[int, COUNT, Parameter(name="-k")],
    Z: Annotated[int | None, COUNT, Parameter(name="-Z")] = None,
    backend_delay: Annotated[float | None, PERIOD] = None,
    slot: Annotated[float, PERIOD] = 0.01,
    policy: Annotated[str | None, Parameter(show_default=lambda _: CheckSettings.policy)] = None,
    seed: int | None = None,
    origin_delay: Annotated[float | None, DURATION] = None,
    free_running: bool = False,
    target: Annotated[str | None, Parameter(metavar="URL")] = None,
    tolerance: Annotated[float, SHARE] = CheckSettings.tolerance,
    round_trip: Annotated[float | None, DURATION] = None,
    max_median_error: Annotated[float, POSITIVE] = CheckSettings.max_median_error,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> int:
    """Run a trace through a real proxy, and check it against the paper's state machine.

    Parameters
    ----------
    k
        Pages that the cache holds.
    Z
        Slots that a fetch takes.
    backend_delay
        The same as a time: Z is this over --slot, rounded up.
    slot
        The length of a slot. Each holds one step of the trace.
    policy
        The proxy's eviction policy. A --target's evictions are judged only if this is given.
    seed
        The seed of the --target's policy, if that is randomised. `dhproxy serve` uses 0.
    origin_delay
        What the origin really takes. The default is a quarter of Z slots, or Z when free-running.
    free_running
        Use no slot clock, and report how well the model predicts an ordinary proxy.
    target
        Check this running proxy, in front of `loadgen origin`, instead of starting one.
    tolerance
        How far the stopwatch's total may be from the model's.
    round_trip
        Time for each request that the total may be off in any case. The default is 2ms, or 0
        with a tighter --tolerance.
    max_median_error
        The median error, and one status's lateness beyond another's, must be under N slots.
    """
    from dhproxy.cli.common.progress import progress_bar
    from loadgen.check.run import cross_check, own_origin_and_proxy
    from loadgen.check.terminal import print_verdict
    from loadgen.processes import sigterm_interrupts
    from loadgen.report.terminal import plain_console
    from loadgen.target import parse_target

    if target is not None and origin_delay is not None:
        raise InputError("--target has its own origin; give --delay to that, not --origin-delay")
    if target is None and seed:
        raise InputError("--seed describes a --target; the proxy that a check starts has seed 0")
    if round_trip is None:
        round_trip = CheckSettings.round_trip if tolerance >= CheckSettings.tolerance else 0
    settings = CheckSettings(
        k=k,
        Z=_slots(Z, backend_delay, slot),
        slot=slot,
        policy=CheckSettings.policy if policy is None else policy,
        policy_known=target is None or policy is not None,
        seed=0 if target is None else seed,
        own_proxy=target is None,
        free_running=free_running,
        tolerance=tolerance,
        round_trip=round_trip,
        max_median_error=max_median_error,
    )
    make_policy(settings.policy, Setup(k=k))
    given = None if target is None else parse_target(target)
    steps = load_trace(trace, reading)
    length = format_duration((len(steps.keys) + settings.Z) * slot)
    proxy = nullcontext(given) if given else own_origin_and_proxy(settings, origin_delay)
    try:
        with sigterm_interrupts(), proxy as url:
            note(f"checking {steps.requests:,} requests, which takes about {length}")
            with progress_bar("check", steps.requests) as advance:
                verdict = cross_check(steps.keys, url, settings, advance)
    except DhproxyError as error:
        if json and not isinstance(error, InputError):
            print_json({"ok": False, "Z": settings.Z, "error": str(error)})
        raise
    if json:
        print_json(asdict(verdict))
    else:
        print_verdict(plain_console(), verdict)
    return 0 if verdict.ok else 1


def _slots(Z: int | None, backend_delay: float | None, slot: float) -> int:
    if slot < _SHORTEST_SLOT:
        raise InputError("--slot must be 1ms or longer, since timers are no finer")
    if backend_delay:
        implied = max(1, math.ceil(round(backend_delay / slot, 9)))
        if Z not in (None, implied):
            raise InputError(f"--backend-delay makes Z {implied}, but -Z is {Z}; give one of them")
        Z = implied
    if Z is None:
        raise InputError("say how long a fetch takes, with -Z SLOTS or --backend-delay DURATION")
    if Z > _LARGEST_Z:
        raise InputError(f"Z={Z} needs as many connections; the most is {_LARGEST_Z:,}")
    return Z
