"""`dhproxy sweep`."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dhproxy.cli.common.columns import print_columns
from dhproxy.cli.common.progress import progress_of_runs
from dhproxy.cli.common.shell import COUNT, DURATION, JsonFlag, note, print_json, printable
from dhproxy.cli.common.simulation_options import Policies, split_commas
from dhproxy.cli.common.trace_options import PATH_OR_DASH, TraceOptions, load_trace
from dhproxy.errors import InputError
from dhproxy.files import check_writable, make_directory, refuse_to_overwrite, write_file
from dhproxy.lab.extra import require
from dhproxy.lab.paper.optimum import TIME_LIMIT
from dhproxy.lab.sweep.grid import Row, Sweep
from dhproxy.lab.workers import cores
from dhproxy.policies.base import Setup
from dhproxy.policies.table import make_policy
from dhproxy.spreadsheet import cell
from dhproxy.units import parse_count

_MOST_ROWS = 100_000
_MOST_PANELS = 36
_MOST_JOBS = 256
_RANGE = re.compile(r"(.+?)\.\.(.+?)(?::(.+))?")
_VALUES = Parameter(metavar="VALUES")


def sweep(
    *traces: Annotated[
        str, PATH_OR_DASH, Parameter(help="Traces or logs, or - for standard input.")
    ],
    k: Annotated[tuple[str, ...], _VALUES, Parameter(name="-k")],
    Z: Annotated[tuple[str, ...], _VALUES, Parameter(name="-Z")],
    policy: Policies = ("lru",),
    opt: Annotated[bool | None, Parameter(negative="--no-opt")] = None,
    time_limit: Annotated[float, DURATION] = TIME_LIMIT,
    csv: Path | None = None,
    plots: Path | None = None,
    plot_format: Literal["png", "svg", "pdf"] = "png",
    jobs: Annotated[int | None, COUNT] = None,
    seed: int = 0,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Simulate every combination of traces, k, Z and policies, and draw the paper's figures.

    Parameters
    ----------
    k
        Cache sizes, such as 5,30 or 1..30 or 10..100:10.
    Z
        Fetch times in steps, written like -k.
    policy
        One or more, such as lru,lru-mad,belady or package.module:Class. The default is lru.
    opt
        Also bound the optimum, for competitive ratios. On by default with --plots.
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
    """
    paths, names = _names(traces), split_commas(policy)
    ks, Zs = _parse_values("-k", k), _parse_values("-Z", Z)
    if (size := len(paths) * len(ks) * len(Zs) * len(names)) > _MOST_ROWS:
        raise InputError(f"this sweep has {size:,} rows; split it into {_MOST_ROWS:,} or fewer")
    if jobs and jobs > _MOST_JOBS:
        raise InputError(f"--jobs {jobs} is too many; give {_MOST_JOBS} or fewer")
    for name in names:
        make_policy(name, Setup(k=ks[0], future=()))
    if with_optimum := bool(plots) if opt is None else opt:
        require("highspy")
    if plots:
        require("matplotlib")
        if len(paths) > _MOST_PANELS:
            raise InputError(f"--plots has room for {_MOST_PANELS} traces; name fewer")

    keys = {name: load_trace(path, reading).keys for name, path in paths.items()}
    if plots:
        make_directory(plots)
        check_writable(plots / "figure")
    if csv:
        refuse_to_overwrite(csv, "--csv", traces)
        check_writable(csv)
    limit = time_limit if with_optimum else None
    plan = Sweep(traces=keys, ks=ks, Zs=Zs, policies=names, seed=seed, time_limit=limit)
    with progress_of_runs("sweep", len(plan.jobs)) as advance:
        rows, interrupted = plan.run(jobs or cores(), advance)
    if interrupted:
        note(f"stopped with {len(rows):,} of {size:,} rows{', and no figures' * bool(plots)}")

    try:
        if csv and rows:
            write_file(csv, _as_csv(rows))
        if plots and not interrupted:
            _draw(rows, plots, plot_format)
    finally:  # Whatever happens to the files, the results are not lost.
        if json:
            print_json({"rows": [asdict(row) for row in rows], "interrupted": interrupted})
        elif rows:
            _print(rows)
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


def _as_csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(field.name for field in fields(Row))
    for row in rows:
        writer.writerow(cell(value) if isinstance(value, str) else value for value in astuple(row))
    return text.getvalue().encode()


def _draw(rows: list[Row], directory: Path, format: str) -> None:
    from dhproxy.lab.sweep.plots import draw

    for name, image in draw(rows, format).items():
        write_file(path := directory / f"{name}.{format}", image)
        note(f"drew {path}")


def _print(rows: list[Row]) -> None:
    def between(lower: float | None, upper: float | None, spec: str) -> str:
        if lower is None:
            return "-"
        return " to ".join(dict.fromkeys(format(bound, spec) for bound in (lower, upper)))

    counts = ("k", "Z", "hits", "delayed_hits", "misses", "total_latency")
    table = [["trace", "policy", *(name.replace("_", " ") for name in counts)]]
    table += [[row.trace, row.policy, *(str(getattr(row, n)) for n in counts)] for row in rows]
    if any(row.optimum_lower is not None for row in rows):
        table[0] += ["optimum", "ratio"]
        for line, row in zip(table[1:], rows, strict=True):
            line.append(between(row.optimum_lower, row.optimum_upper, "d"))
            line.append(between(row.ratio_lower, row.ratio_upper, ".3f"))
    print_columns(table, "<<" + ">" * (len(table[0]) - 2))
