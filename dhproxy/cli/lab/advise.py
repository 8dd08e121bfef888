"""`dhproxy advise`."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dhproxy.cli.common.progress import progress_of_runs
from dhproxy.cli.common.shell import DURATION, PERCENTAGE, SIZE, JsonFlag, note, print_json
from dhproxy.cli.common.simulation_options import (
    RATE,
    CacheableOnly,
    Policies,
    load_timeline,
    split_commas,
)
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.cli.lab.advice_report import Report
from dhproxy.errors import InputError
from dhproxy.files import check_writable, refuse_to_overwrite, write_file
from dhproxy.lab.advice.byte_limits import (
    GivenLimits,
    better_on_disk,
    entry_overhead,
    with_fewer_bytes,
)
from dhproxy.lab.advice.estimate import FEWEST_ENTRIES, Estimator
from dhproxy.lab.advice.remedies import BUDGETS, PLOTTED_BUDGETS, compare_remedies
from dhproxy.lab.advice.study import Study
from dhproxy.lab.advice.thinning import Thinning
from dhproxy.lab.extra import require
from dhproxy.lab.real_times import check_byte_limits
from dhproxy.lab.workers import cores
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.units import parse_count

_ANY_ORIGIN = "URL"
_PLOT_FORMATS = ("png", "svg", "pdf")


def advise(
    trace: TracePaths,
    /,
    *,
    delay: Annotated[float | None, DURATION] = None,
    rate: Annotated[float | None, RATE] = None,
    k: Annotated[tuple[str, ...], Parameter(name="-k", metavar="SIZES", show_default=False)] = (),
    policy: Policies = ("lru", "lru-mad", "s3fifo", "adaptive"),
    max_bytes: Annotated[int | None, SIZE] = None,
    max_object_bytes: Annotated[int | None, SIZE] = None,
    max_disk_bytes: Annotated[int | None, SIZE] = None,
    ttl: Annotated[float | None, DURATION] = None,
    fetch_ahead: Annotated[float | None, PERCENTAGE] = None,
    cacheable_only: CacheableOnly = True,
    sample: Annotated[bool, Parameter(negative="--no-sample")] = True,
    origin: Annotated[str, Parameter(metavar="URL", show_default=False)] = _ANY_ORIGIN,
    plot: Path | None = None,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Find why the requests of a log or a recording wait, and the settings that suit them.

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
    max_object_bytes
        The largest body to keep in memory. The default is the largest in the trace.
    max_disk_bytes
        Keep the cache on disk, in this much space.
    ttl
        How long a page stays fresh. The default is for ever.
    fetch_ahead
        Advise a cache that refreshes and prefetches, for this share of extra fetches, such as 25%.
    sample
        On a long trace, simulate a sample of the pages.
    origin
        The origin to name in the advised command.
    plot
        Draw latency against cache size and the fetch-ahead budget, into a .png, .svg or .pdf file.
    """
    names = split_commas(policy)
    for name in names:
        make_policy(name, live_setup(1))
    try:
        sizes = [parse_count(text) for text in split_commas(k)]
    except InputError as error:
        raise InputError(f"-k: {error}; write such as 1000,5000") from None
    if origin != _ANY_ORIGIN:
        _check_origin(origin)
    if plot:
        if _format_of(plot) not in _PLOT_FORMATS:
            raise InputError(f"--plot {plot} must end in one of .{', .'.join(_PLOT_FORMATS)}")
        refuse_to_overwrite(plot, "--plot", trace)
        check_writable(plot)
        require("matplotlib")

    # --top-pages, and --limit on a set of files, count requests only once all are read.
    needs_all = reading and (reading.top_pages or (reading.limit and len(trace) > 1))
    may_thin = sample and not needs_all
    thinning = Thinning(min(sizes, default=math.inf) / FEWEST_ENTRIES) if may_thin else None
    budget = GivenLimits(
        max_bytes=max_bytes, max_object_bytes=max_object_bytes, max_disk_bytes=max_disk_bytes
    )
    loaded = load_trace(trace, reading, thin=thinning)
    check_byte_limits(loaded, **vars(budget))
    timeline, census = load_timeline(
        loaded, delay, rate, cacheable_only=cacheable_only, thinning=thinning
    )
    del loaded  # A long trace is most of the memory in use.
    scale = thinning.scale if thinning else 1
    estimator = Estimator(timeline, requests=census.requests, scale=scale, sample=sample)
    limits = budget.limits(ttl, entry_overhead(timeline.keys))
    study = Study(estimator, names, sizes, replace(limits, fetch_ahead=fetch_ahead or 0.0))
    if study.narrowed:
        note(
            f"the trace is long, so {names[0]} runs at every size and the others only near the "
            "one advised; -k tries all at the sizes given"
        )
    advice = study.run(cores(), partial(progress_of_runs, "advise"))
    best, by_bytes = with_fewer_bytes(estimator, advice)
    remedies = compare_remedies(estimator, advice, PLOTTED_BUDGETS if plot else BUDGETS, cores())
    report = Report(
        advice=advice,
        best=best,
        by_bytes=by_bytes,
        on_disk=None if max_disk_bytes else better_on_disk(estimator, advice),
        remedies=remedies,
        budget=budget,
        census=census,
        page_sizes=timeline.page_sizes,
        origin=origin,
    )
    if json:
        print_json(report.as_json())
    else:
        report.print()
    if plot:
        from dhproxy.lab.advice.plot import draw

        write_file(plot, draw(advice, remedies, _format_of(plot)))
        note(f"drew {plot}")


def _check_origin(origin: str) -> None:
    """Only a note, since a script may give a placeholder of its own."""
    from dhproxy.server.config.origins import parse_origins

    try:
        parse_origins(origin)
    except InputError as error:
        note(f"serve will refuse this --origin: {error}")


def _format_of(plot: Path) -> str:
    return plot.suffix.lower().removeprefix(".")
