"""`dhproxy opt`."""

from collections import deque
from pathlib import Path
from typing import Annotated

from dhproxy.cli.common.model_options import K_FLAG, Z_FLAG, Initial, parse_initial
from dhproxy.cli.common.shell import DURATION, JsonFlag, counted, note, print_json
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.files import check_writable, refuse_to_overwrite
from dhproxy.lab.extra import require
from dhproxy.lab.paper.optimum import TIME_LIMIT, watch_optimum
from dhproxy.lab.paper.schedule import Schedule, save_schedule
from dhproxy.model.bounds import Bounds

_FIGURES = ("lower", "upper", "exact", "gap", "timed_out")


def opt(
    trace: TracePaths,
    /,
    *,
    k: Annotated[int, K_FLAG],
    Z: Annotated[int, Z_FLAG],
    initial: Initial = "",
    time_limit: Annotated[float, DURATION] = TIME_LIMIT,
    schedule: Path | None = None,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> int:
    """Bound the least total latency that any schedule can reach on a trace.

    Parameters
    ----------
    time_limit
        Stop after this long, such as 10s or 5m, with the best bounds so far. Ctrl-C does too.
    schedule
        Save the schedule that reaches the upper bound to this JSON file.
    """
    pages = parse_initial(initial, k)
    require("highspy")
    if schedule:
        refuse_to_overwrite(schedule, "--schedule", trace)
        check_writable(schedule)
    loaded = load_trace(trace, reading)
    latest: deque[Bounds] = deque(maxlen=1)
    interrupted = False
    try:
        bounds = watch_optimum(loaded.keys, k, Z, pages, time_limit, latest.append)
    except KeyboardInterrupt:
        if not latest:
            raise
        bounds, interrupted = latest[0], True

    if interrupted:
        note("interrupted; these are the bounds so far")
    elif bounds.timed_out:
        note("stopped at the time limit; a longer --time-limit may bring the bounds closer")
    if json:
        figures = {name: getattr(bounds, name) for name in _FIGURES}
        if interrupted:
            figures["interrupted"] = True
        print_json({"k": k, "Z": Z, "requests": loaded.requests} | figures)
    else:
        print(f"{counted(loaded.requests, 'request')}, k={k:,}, Z={Z:,}, latency in steps")
        print(f"lower  {bounds.lower}\nupper  {bounds.upper}")
        print("exact ", "yes" if bounds.exact else f"no, {100 * bounds.gap:.3g}% apart")
    if schedule:
        save_schedule(Schedule(k=k, Z=Z, initial=pages, evictions=bounds.evictions), schedule)
    return 130 if interrupted else 0
