"""`dhproxy sweep`."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from dhproxy.cli.common.progress import progress_of_runs
from dhproxy.cli.common.shell import COUNT, DURATION, SIZE, JsonFlag, note, print_json, printable
from dhproxy.cli.common.simulation_options import (
    RATE,
    CacheableOnly,
    Policies,
    load_timeline,
    split_commas,
)
from dhproxy.cli.common.trace_options import PATH_OR_DASH, TraceOptions, load_trace
from dhproxy.cli.lab.sweep_table import print_table
from dhproxy.errors import InputError
from dhproxy.files import check_writable, make_directory, refuse_to_overwrite, write_file
from dhproxy.lab.extra import require
from dhproxy.lab.paper.optimum import TIME_LIMIT
from dhproxy.lab.real_times import RealTimes
from dhproxy.lab.sweep.grid import Row, Sweep
from dhproxy.lab.sweep.spread import by_setting, spread
from dhproxy.lab.sweep.timed_grid import TimedSweep
from dhproxy.lab.timeline import Timeline
from dhproxy.lab.workers import cores
from dhproxy.policies.base import Setup
from dhproxy.policies.table import make_policy
from dhproxy.spreadsheet import cell
from dhproxy.units import parse_count, parse_duration, parse_percentage

_MOST_ROWS = 100_000
_MOST_PANELS = 36
_MOST_JOBS = 256
_RANGE = re.compile(r"(.+?)\.\.(.+?)(?::(.+))?")
_VALUES = Parameter(metavar="VALUES", show_default=False)


def sweep(
    *traces: Annotated[
        str, PATH_OR_DASH, Parameter(help="Traces or logs, or - for standard input.")
    ],
    k: Annotated[tuple[str, ...], _VALUES, Parameter(name="-k")],
    Z: Annotated[tuple[str, ...], _VALUES, Parameter(name="-Z")] = (),
    policy: Policies = ("lru",),
    delay: Annotated[tuple[str, ...], _VALUES] = (),
    ttl: Annotated[tuple[str, ...], _VALUES] = (),
    fetch_ahead: Annotated[tuple[str, ...], _VALUES] = (),
    rate: Annotated[float | None, RATE] = None,
    max_bytes: Annotated[int | None, SIZE] = None,
    max_object_bytes: Annotated[int | None, SIZE] = None,
    entry_overhead: bool = False,
    stale_while_revalidate: Annotated[float | None, DURATION] = None,
    cacheable_only: CacheableOnly = False,
    opt: Annotated[bool | None, Parameter(negative="--no-opt")] = None,
    time_limit: Annotated[float, DURATION] = TIME_LIMIT,
    csv: Path | None = None,
    plots: Path | None = None,
    plot_format: Literal["png", "svg", "pdf"] = "png",
    jobs: Annotated[int | None, COUNT] = None,
    seed: int = 0,
    seeds: Annotated[int, COUNT] = 1,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Simulate every combination of traces, settings and policies, and draw figures.

    Parameters
    ----------
    k
        Cache sizes, such as 5,30 or 1..30 or 10..100:10.
    Z
        Fetch times in steps, written like -k. Without -Z, the runs are on the traces' times.
    policy
        One or more, such as lru,lru-mad,belady or package.module:Class. The default is lru.
    delay
        Without -Z, fetch times for pages that have none in the trace, such as 50ms,200ms.
    ttl
        Without -Z, lifetimes for the pages, such as 1m,10m. The default is for ever.
    fetch_ahead
        Without -Z, budgets for refreshing and prefetching, such as 0%,25%.
    rate
        Without -Z, take N steps a second instead of the trace's times.
    max_bytes
        Without -Z, also hold the cache under this many bytes.
    max_object_bytes
        Without -Z, store no body larger than this.
    entry_overhead
        Count each entry's head, URL and overhead towards --max-bytes, as the proxy does.
    stale_while_revalidate
        Without -Z, serve a page for this long after it expires, while it is fetched again.
    opt
        With -Z, also bound the optimum, for competitive ratios. On by default with --plots.
    time_limit
        The time limit for each optimum.
    csv
        Write the rows to this CSV file.
    plots
        Draw the figures into this directory.
    plot_format
        The figures' file format.
    jobs
        How many processes to run. Default: one for each core.
    seed
        Seeds the randomised policies.
    seeds
        Run everything with this many seeds, counting up from --seed, and show the spread.
    """
    paths, names = _names(traces), split_commas(policy)
    ks, Zs = _parse_values("-k", k), _parse_values("-Z", Z)
    varied = (
        _parse_list("--delay", delay, parse_duration),
        _parse_list("--ttl", ttl, parse_duration),
        _parse_list("--fetch-ahead", fetch_ahead, parse_percentage),
    )
    size = len(paths) * len(ks) * (len(Zs) or 1) * len(names) * seeds * prod(map(len, varied))
    if size > _MOST_ROWS:
        raise InputError(f"this sweep has {size:,} rows; split it into {_MOST_ROWS:,} or fewer")
    fixed = RealTimes(
        rate=rate,
        max_bytes=max_bytes,
        max_object_bytes=max_object_bytes,
        entry_overhead=entry_overhead,
        stale_while_revalidate=stale_while_revalidate,
        cacheable_only=cacheable_only,
    )
    settings = [replace(fixed, delay=d, ttl=t, fetch_ahead=f) for d, t, f in product(*varied)]
    if Zs:
        settings[0].refuse_with_steps()
    elif opt:
        raise InputError("the optimum is defined in the paper's steps; give -Z, or drop --opt")
    if jobs and jobs > _MOST_JOBS:
        raise InputError(f"--jobs {jobs} is too many; give {_MOST_JOBS} or fewer")
    for name in names:
        make_policy(name, Setup(k=ks[0], future=()))
    if with_optimum := bool(plots and Zs) if opt is None else opt:
        require("highspy")
    if plots:
        require("matplotlib")
        if len(paths) > _MOST_PANELS:
            raise InputError(f"--plots has room for {_MOST_PANELS} traces; name fewer")

    plan: Sweep | TimedSweep
    runs: dict[str, Any] = {"ks": ks, "policies": names, "seeds": range(seed, seed + seeds)}
    if Zs:
        keys = {name: load_trace(path, reading).keys for name, path in paths.items()}
        plan = Sweep(traces=keys, Zs=Zs, time_limit=time_limit if with_optimum else None, **runs)
    else:
        plan = TimedSweep(timelines=_timelines(paths, reading, settings), settings=settings, **runs)
    if plots:
        make_directory(plots)
        check_writable(plots / "figure")
    if csv:
        refuse_to_overwrite(csv, "--csv", traces)
        check_writable(csv)
    with progress_of_runs("sweep", len(plan.jobs)) as advance:
        results, interrupted = plan.run(jobs or cores(), advance)
    rows = [_in_steps(row, seeds) if isinstance(row, Row) else row for row in results]
    if interrupted:
        note(f"stopped with {len(rows):,} of {size:,} rows{', and no figures' * bool(plots)}")

    try:
        if csv and rows:
            write_file(csv, _as_csv(rows))
        if plots and not interrupted:
            _draw(results, plots, plot_format)
    finally:  # Whatever happens to the files, the results are not lost.
        if json:
            spreads = {"spread": list(map(spread, by_setting(rows)))} if seeds > 1 else {}
            print_json({"rows": rows, **spreads, "interrupted": interrupted})
        elif rows:
            print_table(rows)
    if interrupted:
        raise KeyboardInterrupt


def _names(paths: Sequence[str]) -> dict[str, str]:
    """Each path under its stem, or under all of it if two have the same stem."""
    if not paths:
        raise InputError("name at least one trace, as in: dhproxy sweep TRACE -k 5,30 -Z 1,20")
    paths = list(dict.fromkeys(paths))
    by_stem = {printable(Path(path).stem): path for path in paths}
    return by_stem if len(by_stem) == len(paths) else {printable(path): path for path in paths}


def _parse_values(flag: str, texts: Sequence[str]) -> list[int]:
    values: set[int] = set()
    for text in split_commas(texts):
        match = _RANGE.fullmatch(text)
        try:
            first, last, stride = map(
                parse_count, match.groups("1") if match else (text, text, "1")
            )
        except InputError as error:
            raise InputError(
                f"{flag}: {error}; write such as 5,30 or 1..30 or 10..100:10"
            ) from None
        span = range(first, last + 1, stride)
        if not 1 <= len(span) <= _MOST_ROWS:
            raise InputError(f"{flag} {text} must run upwards, over {_MOST_ROWS:,} values at most")
        values.update(span)
    return sorted(values)


def _parse_list(
    flag: str, texts: Sequence[str], parse: Callable[[str], float]
) -> list[float | None]:
    try:
        return [*sorted(set(map(parse, split_commas(texts))))] if texts else [None]
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _timelines(
    paths: dict[str, str], reading: TraceOptions | None, settings: list[RealTimes]
) -> dict[tuple[str, float | None], Timeline]:
    timelines, first = {}, settings[0]
    for name, path in paths.items():
        trace = load_trace(path, reading)
        first.check(trace)
        for delay in dict.fromkeys(setting.delay for setting in settings):
            timelines[name, delay], _ = load_timeline(
                trace, delay, first.rate, cacheable_only=first.cacheable_only
            )
    return timelines


def _in_steps(row: Row, seeds: int) -> dict[str, Any]:
    return {name: value for name, value in asdict(row).items() if name != "seed" or seeds > 1}


def _as_csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(cell(value) if isinstance(value, str) else value for value in row.values())
    return text.getvalue().encode()


def _draw(rows: list[Any], directory: Path, format: str) -> None:
    from dhproxy.lab.sweep.plots import draw, draw_timed

    for name, image in (draw if isinstance(rows[0], Row) else draw_timed)(rows, format).items():
        write_file(path := directory / f"{name}.{format}", image)
        note(f"drew {path}")
