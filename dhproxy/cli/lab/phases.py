"""`dhproxy phases`."""

from pathlib import Path
from typing import Annotated, Any

from dhproxy.cli.common.columns import print_columns
from dhproxy.cli.common.model_options import K_FLAG, Z_FLAG, Initial, parse_initial
from dhproxy.cli.common.shell import JsonFlag, counted, print_json
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.errors import InputError
from dhproxy.lab.paper.schedule import Schedule, load_schedule
from dhproxy.lab.paper.simulator import simulate
from dhproxy.model.fsm import InvalidSchedule
from dhproxy.model.phases import Analysis, analyse
from dhproxy.policies.base import Setup
from dhproxy.policies.table import make_policy

_FIGURES = (
    "marking",
    "first_unmarking_step",
    "superphase_bound",
    "lower_bound",
    "ratio",
    "ratio_bound",
)


def phases(
    trace: TracePaths,
    /,
    *,
    k: Annotated[int | None, K_FLAG] = None,
    Z: Annotated[int | None, Z_FLAG] = None,
    policy: str | None = None,
    schedule: Path | None = None,
    initial: Initial = "",
    seed: int = 0,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Split a trace into phases and superphases, and hold a schedule to the paper's bounds.

    Parameters
    ----------
    policy
        The policy whose schedule to check. The default is lru.
    schedule
        Check the schedule in this file instead, as saved by `dhproxy opt`.
    seed
        Seeds the randomised policies.
    """
    if schedule:
        if policy:
            raise InputError("--policy and --schedule each give a schedule; drop one")
        plan = load_schedule(schedule)
        _check_agreement(plan, schedule, k, Z, initial)
        loaded = load_trace(trace, reading)
    else:
        if k is None or Z is None:
            raise InputError("give -k and -Z, or a --schedule file that holds them")
        policy, pages = policy or "lru", parse_initial(initial, k)
        make_policy(policy, Setup(k=k, future=()))
        loaded = load_trace(trace, reading)
        run = simulate(
            loaded.keys, k=k, Z=Z, policy=policy, initial=pages, seed=seed, schedule=True
        )
        plan = Schedule(k=k, Z=Z, initial=pages, evictions=run.evictions or [])
    try:
        analysis = analyse(loaded.keys, **vars(plan))
    except InvalidSchedule as error:
        raise InputError(
            f"{schedule}: invalid at {error}; give the trace and --limit that it was made for"
        ) from None

    if json:
        setting = {"k": plan.k, "Z": plan.Z, "policy": policy, "requests": loaded.requests}
        print_json(setting | _as_json(analysis))
    else:
        _print_superphases(analysis)
        print()
        _print_phases(analysis)
        print(
            f"\n{counted(loaded.requests, 'request')}, k={plan.k:,}, Z={plan.Z:,}, latency in steps"
        )
        _print_summary(analysis, policy or str(schedule))


def _check_agreement(
    plan: Schedule, path: Path, k: int | None, Z: int | None, initial: str
) -> None:
    agreed = {
        "-k": k in (None, plan.k),
        "-Z": Z in (None, plan.Z),
        "--initial": set(parse_initial(initial, plan.k) or plan.initial) == set(plan.initial),
    }
    for flag, agrees in agreed.items():
        if not agrees:
            raise InputError(f"{path} was made for another {flag}; drop {flag} to use the file's")


def _as_json(analysis: Analysis) -> dict[str, Any]:
    def ends(unit: str, span: range) -> dict[str, int]:
        return {f"first_{unit}": span[0], f"last_{unit}": span[-1]}

    return {
        "total_latency": analysis.latency,
        **{name: getattr(analysis, name) for name in _FIGURES},
        "superphases": [
            {**ends("phase", members), **ends("step", steps), "latency": latency}
            for members, steps, latency in analysis.superphases
        ],
        "phases": [
            {**ends("step", steps), "latency": latency, "bound": bound}
            for steps, latency, bound in analysis.phases
        ],
    }


def _print_superphases(analysis: Analysis) -> None:
    table = [["superphase", "phases", "steps", "latency", "of 4kZ²"]]
    for number, (members, steps, latency) in enumerate(analysis.superphases, 1):
        share = f"{latency / analysis.superphase_bound:.1%}"
        table.append([str(number), _span(members), _span(steps), str(latency), share])
    print_columns(table, ">>>>>")


def _print_phases(analysis: Analysis) -> None:
    table = [["phase", "steps", "latency", "bound", "of bound"]]
    for number, (steps, latency, bound) in enumerate(analysis.phases, 1):
        share = f"{latency / bound:.1%}"
        table.append([str(number), _span(steps), str(latency), str(bound), share])
    print_columns(table, ">>>>>")


def _span(span: range) -> str:
    return f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0])


def _print_summary(analysis: Analysis, source: str) -> None:
    def against(value: float, formula: str, bound: int) -> str:
        return f"{'within' if value <= bound else 'above'} {formula} = {bound}"

    worst = max(superphase.latency for superphase in analysis.superphases)
    number, phase = max(enumerate(analysis.phases, 1), key=lambda p: p[1].latency / p[1].bound)
    phase_bound = against(phase.latency, "kZ·min(Z, steps)", phase.bound)
    ratio, m = analysis.ratio, len(analysis.superphases)
    unmarking = f"no: step {analysis.first_unmarking_step} evicts a page requested in its phase"
    summary = {
        "schedule": source,
        "phases": f"{len(analysis.phases):,}",
        "superphases (m)": f"{m:,}",
        "marking": "yes" if analysis.marking else unmarking,
        "total latency": str(analysis.latency),
        "worst phase": f"{phase.latency} in phase {number}, {phase_bound}",
        "worst superphase": f"{worst}, {against(worst, '4kZ²', analysis.superphase_bound)}",
        "optimum": f"at least {'(m-1)Z = ' * (m > 1)}{analysis.lower_bound}",
        "ratio": f"at most {ratio:.2f}, {against(ratio, '8kZ', analysis.ratio_bound)}",
    }
    print_columns(list(summary.items()), "<<")
