"""A trace made ready for timed simulation: each request gets a time, a size and a fetch time."""

import operator
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, count, groupby, repeat
from statistics import fmean, median
from typing import Any, cast

from dhproxy.errors import InputError
from dhproxy.traces.trace import Trace, least_sizes, referring_keys
from dhproxy.units import format_duration, format_size

_ENOUGH_PAGES = 20
"""With fewer known fetch times than this, one slow fetch would sway their mean."""
_INSTANT = 0.002
_SLOW = 5
_KIND = re.compile(r"((?:\w+://[^/]*)?(?:/[^/?]*(?=/))?)[^?]*?(\.\w{1,5})?(?:\?|\Z)")
"""A page's host and top directory, and its file extension."""


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """Parallel columns with one row a request."""

    keys: list[str]
    times: list[float]
    """Seconds from the start."""
    sizes: list[int]
    """Bytes. All are 0 if the trace has no sizes."""
    delays: list[float]
    """Seconds that the fetch takes, should this request miss."""
    page_sizes: dict[str, int]
    """The same sizes, once for each page."""
    notes: list[str]
    """What was assumed, for the user."""
    clients: list[str | None] | None = None
    referers: list[str | None] | None = None
    """The key of the page that each request's Referer names, or else the header's own text."""

    def of_pages(self, pages: Iterable[str]) -> "Timeline":
        page_sizes = {page: self.page_sizes[page] for page in pages}
        rows = list(compress(count(), map(page_sizes.__contains__, self.keys)))
        columns: dict[str, Any] = {
            name: list(map(getattr(self, name).__getitem__, rows))
            for name in ("keys", "times", "sizes", "delays", "clients", "referers")
            if getattr(self, name)
        }
        return replace(self, page_sizes=page_sizes, **columns)


def timeline_of(
    trace: Trace,
    *,
    delay: float | None = None,
    rate: float | None = None,
    wanted: Sequence[bool] | None = None,
) -> Timeline:
    """`delay` is for pages whose fetch time is not in the trace. `rate` replaces its times.

    `wanted` says which steps to take. The default is every request.
    """
    notes: list[str] = []
    if wanted is None:
        wanted = [key is not None for key in trace.keys]

    def taken(column: Sequence[Any] | None) -> list[Any]:
        return list(compress(column or repeat(None), wanted))

    keys, delays = taken(trace.keys), taken(trace.delays)
    if not trace.cache_statuses and _hits_pass_for_fetches(delays):
        notes.append(
            "many fetch times are under 2 ms and many are far longer; if the short ones are a "
            "cache's hits, the log needs its cache status, or use --fetch-column none and --delay"
        )
    times = taken(_times(trace, rate, notes))
    if delay and times and delay > max(times[-1], _SLOW):
        notes.append(
            f"--delay is {format_duration(delay)}, so no fetch ends before the trace does; "
            "a bare number is seconds, so write milliseconds as 200ms"
        )
    sizes, page_sizes = _sizes(keys, taken(least_sizes(trace)), notes)
    return Timeline(
        keys=keys,
        times=times,
        sizes=sizes,
        page_sizes=page_sizes,
        delays=_delays(keys, delays, delay, notes),
        notes=notes,
        clients=trace.clients and taken(trace.clients),
        referers=trace.referers and taken(_referers(trace)),
    )


def _referers(trace: Trace) -> list[str | None]:
    pairs = zip(referring_keys(trace) or (), trace.referers or (), strict=True)
    return [key or header for key, header in pairs]


def spread_over_seconds(times: Sequence[float]) -> Iterator[float]:
    """Offsets from the first time, with each whole second's requests evenly spaced across it."""
    for second, group in groupby(times):
        requests = sum(1 for _ in group)
        yield from (second - times[0] + place / requests for place in range(requests))


def _times(trace: Trace, rate: float | None, notes: list[str]) -> list[float]:
    if rate:
        return [step / rate for step in range(len(trace.keys))]
    if not trace.times:
        raise InputError(
            "the trace has no times; space its requests with --rate N, "
            "or name the times with --time-column"
        )
    if any(time % 1 for time in trace.times):
        return [time - trace.times[0] for time in trace.times]
    # Left together, a second's requests for one page would all seem to wait a whole fetch.
    notes.append("times are whole seconds, so each second's requests are spread across it")
    return list(spread_over_seconds(trace.times))


def _sizes(
    keys: list[str], sizes: list[int | None], notes: list[str]
) -> tuple[list[int], dict[str, int]]:
    """Each page's largest size, since a log shows less for a 304 or a broken transfer."""
    largest: dict[str, Any] = {}
    first = list(map(largest.setdefault, keys, sizes))
    if first == sizes and None not in largest.values():
        return first, largest
    for key, size in compress(zip(keys, sizes, strict=True), map(operator.ne, sizes, first)):
        if size is not None and size >= (largest[key] or 0):
            largest[key] = size
    if unknown := [key for key, size in largest.items() if size is None]:
        known = [size for size in largest.values() if size is not None]
        usual = round(median(known)) if known else 0
        largest |= dict.fromkeys(unknown, usual)
        if known:
            notes.append(
                f"pages with no size, given the median of {format_size(usual)}: {len(unknown):,}"
            )
    return list(map(largest.__getitem__, keys)), largest


def _delays(
    keys: list[str], delays: list[float | None], fallback: float | None, notes: list[str]
) -> list[float]:
    """A request with no fetch time, such as a logged hit, takes its page's latest, or first."""
    if fallback is None and None not in delays:
        return cast(list[float], delays)
    backwards = zip(reversed(keys), reversed(delays), strict=True)
    known = {key: delay for key, delay in backwards if delay is not None}
    if fallback is None and not known:
        raise InputError("the trace has no fetch times; give one, such as --delay 200ms")
    if fallback is not None and known:
        notes.append(
            "the trace's own fetch times are used, and --delay only for pages that have none; "
            "--fetch-column none ignores them"
        )
    unknown = set(keys).difference(known)
    if fallback is not None:
        known |= dict.fromkeys(unknown, fallback)
    elif unknown:
        guessed = delays_of_similar_pages(unknown, known)
        known |= guessed
        notes.append(
            "pages with no fetch time, given that of similar pages, "
            f"{format_duration(fmean(guessed.values()))} on average: {len(unknown):,}"
        )
    filled = []
    for key, delay in zip(keys, delays, strict=True):
        if delay is not None:
            known[key] = delay
        filled.append(known[key])
    return filled


def delays_of_similar_pages(pages: set[str], known: dict[str, float]) -> dict[str, float]:
    """A fetch time for each of `pages`, from those that are `known`."""
    by_kind = defaultdict(list)
    for key, delay in known.items():
        by_kind[_kind(key)].append(delay)
    usual = {kind: _usual(some) for kind, some in by_kind.items() if len(some) >= _ENOUGH_PAGES}
    overall = _usual(list(known.values()))
    return {key: usual.get(_kind(key), overall) for key in pages}


def _kind(key: str) -> object:
    match = _KIND.match(key)
    return match and match.groups()


def _usual(delays: list[float]) -> float:
    """Latency is a sum, so this is a mean, with the slowest 1 % capped in case of timeouts."""
    if len(delays) < _ENOUGH_PAGES:
        return median(delays)
    cap = sorted(delays)[-2 - len(delays) // 100]
    return fmean(min(delay, cap) for delay in delays)


def _hits_pass_for_fetches(delays: list[float | None]) -> bool:
    some = sorted(delay for delay in delays[:: 1 + len(delays) // 10_000] if delay is not None)
    if len(some) < _ENOUGH_PAGES:
        return False
    return some[len(some) // 4] < _INSTANT and some[len(some) * 19 // 20] > 10 * _INSTANT
