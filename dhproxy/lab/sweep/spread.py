"""How the rows of a sweep vary from seed to seed."""

from collections.abc import Iterable, Mapping
from statistics import fmean, stdev
from typing import Any

SETTINGS = ("trace", "policy", "k", "Z", "delay", "ttl", "fetch_ahead")
"""Rows that agree in these differ only in their seed."""


def by_setting(rows: Iterable[Mapping[str, Any]]) -> list[list[Mapping[str, Any]]]:
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(map(row.get, SETTINGS)), []).append(row)
    return list(groups.values())


def spread(runs: list[Mapping[str, Any]]) -> dict[str, Any]:
    """Of the total latency of one setting's runs. One run has no standard deviation."""
    totals = [run["total_latency"] for run in runs]
    return {name: runs[0][name] for name in SETTINGS if name in runs[0]} | {
        "seeds": len(totals),
        "mean": fmean(totals),
        "stdev": stdev(totals) if len(totals) > 1 else None,
        "min": min(totals),
        "max": max(totals),
    }
