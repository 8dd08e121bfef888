"""`dhproxy advise`."""

import math
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from dhproxy.cli.columns import print_columns
from dhproxy.cli.progress import progress_of_runs
from dhproxy.cli.shell import DURATION, SIZE, JsonFlag, counted, note, print_json, printable
from dhproxy.cli.simulation_options import RATE, Policies, load_timeline, split_commas
from dhproxy.cli.trace_options import TraceOptions, TracePath, load_trace
from dhproxy.errors import InputError
from dhproxy.files import check_writable, refuse_to_overwrite, write_file
from dhproxy.lab.advice import ENOUGH, Advice, Study, Trial
from dhproxy.lab.extra import require
from dhproxy.lab.workers import cores
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.units import format_duration, format_size, parse_count

_PLOT_FORMATS = ("png", "svg", "pdf")
_MIB = 2**20


def advise(
    trace: TracePath,
    /,
    *,
    delay: Annotated[float | None, DURATION] = None,
    rate: Annotated[float | None, RATE] = None,
    k: Annotated[tuple[str, ...], Parameter(name="-k", metavar="SIZES", show_default=False)] = (),
    policy: Policies = ("lru", "lru-mad", "s3fifo", "adaptive"),
    max_bytes: Annotated[int | None, SIZE] = None,
    plot: Path | None = None,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Find the policy and cache size that suit a log or a recording.

    Parameters
    ----------
    delay
        How long a fetch takes, where the trace does not say.
    rate
        Take N steps a second instead of the trace's times.
    k
        The sizes to try, such as 1000,5000. The default is up to ten, the last holding every page.
    policy
        The policies to try, with the one in use first. The default is lru,lru-mad,s3fifo,adaptive.
    max_bytes
        The memory that the cache may use. The default is what each k needs.
    plot
        Draw latency against cache size into this .png, .svg or .pdf file.
    """
    names = split_commas(policy)
    for name in names:
        make_policy(name, live_setup(1))
    try:
        sizes = [parse_count(text) for text in split_commas(k)]
    except InputError as error:
        raise InputError(f"-k: {error}; write such as 1000,5000") from None
    if plot:
        if _format_of(plot) not in _PLOT_FORMATS:
            raise InputError(f"--plot {plot} must end in one of .{', .'.join(_PLOT_FORMATS)}")
        refuse_to_overwrite(plot, "--plot", [trace])
        check_writable(plot)
        require("matplotlib")

    timeline = load_timeline(load_trace(trace, reading), delay, rate, max_bytes)
    study = Study(timeline, names, sizes, max_bytes)
    if study.narrowed:
        note(
            f"the trace is long, so {names[0]} runs at every size and the others only near the "
            "one advised; -k tries all at the sizes given, and --limit shortens the run"
        )
    advice = study.run(cores(), partial(progress_of_runs, "advise"))
    command = _command(advice.best, max(timeline.sizes))
    if json:
        print_json(_as_json(advice) | {"command": command})
    else:
        _print_table(advice)
        print("", *map(printable, _findings(advice, max_bytes)), "", printable(command), sep="\n")
    if plot:
        from dhproxy.lab.advice_plot import draw

        write_file(plot, draw(advice, _format_of(plot)))
        note(f"drew {plot}")


def _format_of(plot: Path) -> str:
    return plot.suffix.lower().removeprefix(".")


def _command(trial: Trial, largest_page: int) -> str:
    from dhproxy.server.settings import Settings

    words = ["--policy", trial.policy, "-k", str(trial.k)]
    if trial.max_bytes != Settings.max_bytes:
        words += ["--max-bytes", _size(trial.max_bytes)]
    if Settings.max_object_bytes < (largest := min(largest_page, trial.max_bytes)):
        rounded = min(math.ceil(largest / _MIB) * _MIB, trial.max_bytes)
        words += ["--max-object-bytes", _size(rounded)]
    return shlex.join(["dhproxy", "serve", "--origin", "URL", *words])


def _size(size: int) -> str:
    """Exact, unlike `format_size`."""
    units = (("GiB", 2**30), ("MiB", _MIB), ("KiB", 2**10), ("", 1))
    return next(f"{size // scale}{unit}" for unit, scale in units if size % scale == 0)


def _as_json(advice: Advice) -> dict[str, Any]:
    def row(trial: Trial) -> dict[str, Any]:
        setting = {"policy": trial.policy, "k": trial.k, "max_bytes": trial.max_bytes}
        share = {"delayed_hit_share": trial.delayed_hit_share}
        return setting | vars(trial.result) | {"mean_latency": trial.result.mean_latency} | share

    return {
        "requests": advice.best.result.requests,
        "distinct_keys": advice.pages,
        "unit": "seconds",
        "delayed_hit_share": advice.baseline.delayed_hit_share,
        "least_mean_latency": advice.least_mean_latency,
        "enough_k": advice.enough_k,
        "best": row(advice.best),
        "baseline": row(advice.baseline),
        "results": [row(trial) for trials in advice.trials.values() for trial in trials],
    }


def _print_table(advice: Advice) -> None:
    print(f"{counted(advice.best.result.requests, 'request')}; latency as mean / p99")
    policies = [trial.policy for trial in advice.trials[advice.best.k]]
    table = [["k", *policies, ""]]
    for k, trials in advice.trials.items():
        latencies = {t.policy: (t.result.mean_latency, t.result.p99_latency) for t in trials}
        cells = [" / ".join(map(format_duration, latencies.get(p, ()))) or "-" for p in policies]
        table.append([f"{k:,}", *cells, "<- advised" * (k == advice.best.k)])
    print_columns(table, ">" * len(table[0]))


def _findings(advice: Advice, max_bytes: int | None) -> list[str]:
    best, baseline = advice.best, advice.baseline
    mean, least = map(format_duration, (best.result.mean_latency, advice.least_mean_latency))
    within = f" within {format_size(max_bytes)}" if max_bytes else ""
    if advice.enough_k:
        size = f"More cache stops paying at k={best.k:,}: no k{within} saves another {ENOUGH:.0%}"
    else:
        size = f"More cache still pays at k={best.k:,}, the largest tried"
    if gain := baseline.result.total_latency - best.result.total_latency:
        share = gain / baseline.result.total_latency
        verdict = f"{best.policy} is best: a mean of {mean}, {share:.1%} below {baseline.policy}'s"
    elif best is not baseline:
        verdict = f"{best.policy} ties with {baseline.policy}, but does better with less room"
    else:
        verdict = f"nothing beats {best.policy}: a mean of {mean}"
    delayed = f"{baseline.delayed_hit_share:.1%}"
    return [
        f"{size}. The lowest mean at any k is {least}.",
        *_signs_of_a_short_trace(advice),
        f"At that size {verdict}.",
        f"Under {baseline.policy}, delayed hits are {delayed} of all waiting.",
    ]


def _signs_of_a_short_trace(advice: Advice) -> list[str]:
    if advice.best.k >= advice.pages:
        sign = f"That holds all {advice.pages:,} pages of this trace"
    elif (first := advice.pages / advice.best.result.requests) > 0.5:
        sign = f"No cache saves a page's first request, and {first:.0%} of this trace are those"
    else:
        return []
    return [f"{sign}; a longer one may call for more."]
