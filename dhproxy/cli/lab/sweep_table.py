"""The table that `dhproxy sweep` prints, with one line for all the seeds of a setting."""

from collections.abc import Callable, Iterable, Mapping
from statistics import fmean
from typing import Any

from dhproxy.cli.common.columns import print_columns
from dhproxy.lab.sweep.spread import SETTINGS, by_setting, spread
from dhproxy.units import format_duration, format_percentage

_Runs = list[Mapping[str, Any]]
_SETTING_FORMATS: dict[str, Callable[[Any], str]] = {
    "delay": format_duration,
    "ttl": format_duration,
    "fetch_ahead": format_percentage,
}


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    lines = [_cells(runs) for runs in by_setting(rows)]
    names = list(dict.fromkeys(name for line in lines for name in line))
    table = [[name.replace("_", " ") for name in names]]
    table += [[line.get(name, "-") for name in names] for line in lines]
    print_columns(table, "<<" + ">" * (len(names) - 2))


def _cells(runs: _Runs) -> dict[str, str]:
    def mean(name: str) -> float:
        return fmean(run[name] for run in runs)

    def count(value: float) -> str:
        return f"{value:.1f}".removesuffix(".0")

    first, in_steps = runs[0], "Z" in runs[0]
    latency = count if in_steps else format_duration
    cells = {
        name: _SETTING_FORMATS.get(name, str)(first[name])
        for name in SETTINGS
        if first.get(name) is not None
    }
    counts = ["hits", "delayed_hits", "misses", *["fetches"] * (not in_steps)]
    cells |= {name: count(mean(name)) for name in counts}
    cells["total_latency"] = latency(mean("total_latency"))
    if len(runs) > 1:
        over_seeds = spread(runs)
        cells["stdev"] = latency(over_seeds["stdev"])
        cells["range"] = _between(latency(over_seeds["min"]), latency(over_seeds["max"]))
    if not in_steps:
        cells |= {name: latency(mean(name)) for name in ("mean_latency", "p99_latency")}
    elif first["optimum_lower"] is not None:
        cells["optimum"] = _between(str(first["optimum_lower"]), str(first["optimum_upper"]))
        cells["ratio"] = _between(f"{mean('ratio_lower'):.3f}", f"{mean('ratio_upper'):.3f}")
    return cells


def _between(lower: str, upper: str) -> str:
    return lower if lower == upper else f"{lower} to {upper}"
