"""`dhproxy simulate`."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

from dhproxy.cli.common.model_options import K_FLAG, Z_FLAG, Initial, parse_initial
from dhproxy.cli.common.shell import DURATION, PERCENTAGE, SIZE, JsonFlag, counted, note, print_json
from dhproxy.cli.common.simulation_options import (
    RATE,
    CacheableOnly,
    Policies,
    load_timeline,
    split_commas,
)
from dhproxy.cli.common.trace_options import TraceOptions, TracePaths, load_trace
from dhproxy.errors import InputError
from dhproxy.lab.paper import simulator
from dhproxy.lab.real_times import RealTimes
from dhproxy.lab.timed import simulate_timed
from dhproxy.policies.base import Setup
from dhproxy.policies.table import make_policy
from dhproxy.units import format_duration
from dhproxy.waiting import Cause

Row = dict[str, Any]
_MOST_STEP_CELLS = 2_000_000


def simulate(
    trace: TracePaths,
    /,
    *,
    k: Annotated[int, K_FLAG],
    Z: Annotated[int | None, Z_FLAG] = None,
    policy: Policies = ("lru",),
    initial: Initial = "",
    steps: bool = False,
    delay: Annotated[float | None, DURATION] = None,
    rate: Annotated[float | None, RATE] = None,
    max_bytes: Annotated[int | None, SIZE] = None,
    max_object_bytes: Annotated[int | None, SIZE] = None,
    entry_overhead: bool = False,
    ttl: Annotated[float | None, DURATION] = None,
    stale_while_revalidate: Annotated[float | None, DURATION] = None,
    fetch_ahead: Annotated[float | None, PERCENTAGE] = None,
    cacheable_only: CacheableOnly = False,
    seed: int = 0,
    json: JsonFlag = False,
    reading: TraceOptions | None = None,
) -> None:
    """Run policies over a trace, in the paper's steps or on the trace's own times.

    Parameters
    ----------
    policy
        One or more, such as lru,lru-mad,belady or package.module:Class. The default is lru.
    steps
        With -Z, show every step's request, eviction, cache, status and latency.
    delay
        Instead of -Z: run on the trace's times, with this fetch time where the trace has none.
    rate
        Without -Z, take N steps a second instead of the trace's times.
    max_bytes
        Without -Z, also hold the cache under this many bytes.
    max_object_bytes
        Without -Z, store no body larger than this.
    entry_overhead
        Count each entry's head, URL and overhead towards --max-bytes, as the proxy does.
    ttl
        Without -Z, let each page expire after this long.
    stale_while_revalidate
        Without -Z, serve a page for this long after it expires, while it is fetched again.
    fetch_ahead
        Without -Z, refresh and prefetch, for this share of extra fetches, such as 25%.
    seed
        Seeds the randomised policies.
    """
    names = split_commas(policy)
    for name in names:
        # A wrong name is better reported before a long read than after it.
        make_policy(name, Setup(k=k, future=()))
    real_times = RealTimes(
        delay=delay,
        rate=rate,
        max_bytes=max_bytes,
        max_object_bytes=max_object_bytes,
        entry_overhead=entry_overhead,
        ttl=ttl,
        stale_while_revalidate=stale_while_revalidate,
        fetch_ahead=fetch_ahead,
        cacheable_only=cacheable_only,
    )
    if Z is not None:
        real_times.refuse_with_steps()
    if Z is None and (steps or initial):
        raise InputError("--steps and --initial work in the paper's steps; give -Z, not --delay")
    pages = parse_initial(initial, k)

    loaded = load_trace(trace, reading)
    if Z is not None:
        rows = [_in_steps(loaded.keys, k, Z, name, pages, seed, steps) for name in names]
        setting: Row = {"k": k, "Z": Z, "unit": "steps"}
    else:
        real_times.check(loaded)
        timeline, _ = load_timeline(loaded, delay, rate, cacheable_only=cacheable_only)
        if ttl is None and (stale_while_revalidate or fetch_ahead):
            note("no page expires in this simulation; --ttl gives them a lifetime")
        limits = vars(real_times.limits(timeline))
        rows = [
            _row(name, simulate_timed(timeline, k=k, policy=name, seed=seed, **limits))
            for name in names
        ]
        setting = {"k": k, "max_bytes": max_bytes, "max_object_bytes": max_object_bytes, "ttl": ttl}
        setting |= {name: limits[name] for name in ("stale_while_revalidate", "fetch_ahead")}
        setting["unit"] = "seconds"

    if json:
        totals = [{key: value for key, value in row.items() if key != "steps"} for row in rows]
        print_json(setting | rows[0] | {"results": rows if len(rows) > 1 else totals})
    else:
        _print(rows, k, Z, pages)


def _row(policy: str, result: Any) -> Row:
    figures = {name: value for name, value in vars(result).items() if name != "evictions"}
    return {"policy": policy, **figures, "mean_latency": result.total_latency / result.requests}


def _in_steps(
    keys: list[str | None], k: int, Z: int, policy: str, initial: list[str], seed: int, steps: bool
) -> Row:
    if steps and len(keys) * min(k, len({*keys, *initial})) > _MOST_STEP_CELLS:
        raise InputError(
            f"--steps would list over {_MOST_STEP_CELLS:,} cached pages; use --limit, or a lower -k"
        )
    result = simulator.simulate(
        keys, k=k, Z=Z, policy=policy, initial=initial, seed=seed, schedule=steps
    )
    row = _row(policy, result)
    if result.evictions is not None:
        from dhproxy.model.fsm import Machine

        machine = Machine(k=k, Z=Z, initial=initial)
        row["steps"] = []
        for request, eviction in zip(keys, result.evictions, strict=True):
            step = machine.step(request, eviction)
            row["steps"].append(
                {"step": machine.t, "request": request, "eviction": eviction}
                | {"cache": _in_order(machine.cache), **step._asdict()}
            )
    return row


def _in_order(pages: Iterable[str]) -> list[str]:
    """By length first, so that page 9 comes before page 10."""
    return sorted(pages, key=lambda page: (len(page), page))


def _print(rows: list[Row], k: int, Z: int | None, initial: list[str]) -> None:
    from dhproxy.cli.common.columns import print_columns

    for row in rows:
        if "steps" in row:
            print_columns([[f"{row['policy']}:"]], "<")
            print_columns(_step_table(row["steps"], initial), "><<<<>")
            print()

    clock = f"Z={Z:,}, latency in steps" if Z else "latency on the clock"
    print(f"{counted(rows[0]['requests'], 'request')}, k={k:,}, {clock}")
    formats: dict[str, Callable[[Any], str]] = {"policy": str}
    formats |= dict.fromkeys(("hits", "delayed_hits", "misses"), "{:,}".format)
    if Z:
        formats |= {"total_latency": str, "mean_latency": "{:.3f}".format}
    else:
        formats |= dict.fromkeys(("total_latency", "mean_latency", "p99_latency"), format_duration)
    table = [[name.replace("_", " ") for name in formats]]
    table += [[show(row[name]) for name, show in formats.items()] for row in rows]
    if len(rows) > 1 and (first := rows[0]["total_latency"]):
        table[0].append(f"against {rows[0]['policy']}")
        for line, row in zip(table[1:], rows, strict=True):
            line.append(f"{row['total_latency'] / first - 1:+.1%}")
    print_columns(table, "<" + ">" * (len(table[0]) - 1))
    if not Z:
        print()
        table = _cause_table(rows)
        print_columns(table, "<" + ">" * (len(table[0]) - 1))


def _cause_table(rows: list[Row]) -> list[list[str]]:
    counts = {"fetches": "fetches"}
    if any(row["fetches_ahead"] for row in rows):
        counts |= {"fetches_ahead": "ahead", "fetches_ahead_used": "used"}
    if any(row["stale_hits"] for row in rows):
        counts["stale_hits"] = "stale hits"
    table = [["waiting by cause", *(cause.replace("_", " ") for cause in Cause), *counts.values()]]
    for row in rows:
        shares = (row[f"{cause}_latency"] / (row["total_latency"] or 1) for cause in Cause)
        numbers = (f"{row[name]:,}" for name in counts)
        table.append([row["policy"], *map("{:.1%}".format, shares), *numbers])
    return table


def _step_table(steps: list[Row], initial: list[str]) -> list[list[str]]:
    start = {"step": 0, "request": None, "eviction": None, "cache": _in_order(initial)}
    table = [["step", "request", "eviction", "cache", "status", "latency"]]
    for step in [start | {"status": None, "latency": "-"}, *steps]:
        table.append(
            [
                str(step["step"]),
                step["request"] or "-",
                step["eviction"] or "-",
                "{" + ", ".join(step["cache"]) + "}",
                (step["status"] or "-").replace("_", " "),
                str(step["latency"]),
            ]
        )
    return table
