"""A trace's columns as wholes: joined, put in order and cut, without a second copy of them."""

import operator
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, compress, islice
from typing import Any

from dhproxy.traces.columns.http_cells import CellMemo
from dhproxy.traces.columns.rows import Rows
from dhproxy.traces.trace import Trace

COLUMNS = Rows._fields[1:]

_WINDOW = 1 << 16


def columns_in(trace: Trace) -> dict[str, list[Any]]:
    return {name: column for name in COLUMNS if (column := getattr(trace, name)) is not None}


def extend(trace: Trace, columns: Mapping[str, Sequence[Any] | None]) -> None:
    """Add rows. A column that only one side has is unknown on the other."""
    before, added = len(trace.keys), len(columns["keys"] or ())
    for name in COLUMNS:
        held, more = getattr(trace, name), columns.get(name)
        if held is None and more and more.count(None) < len(more):
            setattr(trace, name, held := [None] * before)
        if held is not None:
            held += more or [None] * added


def sort_by_time(trace: Trace) -> int:
    """Stably. Returns how many rows had an earlier time than a row above them.

    A log is nearly in order, so it is sorted a window at a time, which takes little memory.
    """
    times = trace.times or []
    if not any(map(operator.gt, times, islice(times, 1, None))):
        return 0
    out_of_order = sum(map(operator.lt, times, accumulate(times, max)))
    end = 0
    while end < len(times):
        start = bisect_right(times, min(times[end : end + _WINDOW]), 0, end)
        start, end = (start, end + _WINDOW) if end - start <= _WINDOW else (0, len(times))
        order = sorted(range(start, min(end, len(times))), key=times.__getitem__)
        in_order = operator.itemgetter(*order)
        for column in columns_in(trace).values() if len(order) > 1 else ():
            column[start:end] = in_order(column)
    return out_of_order


def keep(trace: Trace, flags: Sequence[bool]) -> None:
    for name, column in columns_in(trace).items():
        setattr(trace, name, list(compress(column, flags)))


def add_hosts_to_keys(trace: Trace, note: Callable[[str], None]) -> None:
    """Two sites' `/` are two pages. Keys that are ids or whole URLs need nothing more."""
    if trace.hosts is None or len(sites := set(trace.hosts) - {None}) < 2:
        return
    urls = {site: CellMemo(_url_maker(site), 1 << 20) for site in {None, *sites}}
    changed = False
    for start in range(0, len(trace.keys), _WINDOW):
        rows = slice(start, start + _WINDOW)
        pairs = zip(trace.hosts[rows], trace.keys[rows], strict=True)
        keys = [urls[host][key] for host, key in pairs]
        changed = changed or keys != trace.keys[rows]
        trace.keys[rows] = keys
    if changed:
        note(f"names {len(sites):,} hosts, so keys include the host; --host-column none drops it")
        if hostless := sum(key[0] == "/" for key in trace.keys if key):
            note(f"requests with no host, whose pages count apart from every host's: {hostless:,}")


def _url_maker(site: str | None) -> Callable[[str | None], str | None]:
    return lambda key: f"http://{site}{key}" if site and key and key[0] == "/" else key
