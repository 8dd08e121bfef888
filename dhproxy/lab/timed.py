"""A policy run on a clock in seconds, with each page's own size and fetch time, as in the proxy."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

from dhproxy.lab.timed_cache import SAME_TIME, FetchingAhead, TimedCache
from dhproxy.lab.timeline import Timeline
from dhproxy.policies.base import Policy
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import make_policy
from dhproxy.waiting import Cause, cause_of_fetch

_NO_FETCH = (-math.inf, -math.inf, Cause.FIRST_REQUEST)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """How a cache is set up, apart from k and its policy."""

    max_bytes: float = math.inf
    max_object_bytes: float = math.inf
    """The largest body that is stored."""
    ttl: float = math.inf
    """Every response's `max-age`, in seconds."""
    entry_overhead: int = 0
    """The bytes that an entry counts for beyond its body."""
    stale_while_revalidate: float = 0.0
    """How long past its expiry a page is served while it is fetched again."""
    fetch_ahead: float = 0.0
    """The budget for refreshing and prefetching: 0.25 is a quarter more fetches."""

    def plain(self) -> "Limits":
        """The same cache with no stale use and no fetching ahead."""
        return replace(self, stale_while_revalidate=0.0, fetch_ahead=0.0)


@dataclass(frozen=True, kw_only=True)
class TimedResult:
    """Latencies are in seconds."""

    requests: int
    hits: int
    delayed_hits: int
    misses: int
    total_latency: float
    delayed_hit_latency: float
    """The part of the total that delayed hits waited."""
    p99_latency: float
    peak_bytes: int
    """The most that the cache held at once."""
    fetches: int
    """Those of misses, and those that no client began."""
    first_request_latency: float
    eviction_latency: float
    expiry_latency: float
    """The total, split by `Cause`."""
    stale_hits: int = 0
    """The hits that got an expired page."""
    fetches_ahead: int = 0
    fetches_ahead_used: int = 0

    @property
    def latency_by_cause(self) -> dict[Cause, float]:
        return {cause: getattr(self, f"{cause}_latency") for cause in Cause}

    @property
    def mean_latency(self) -> float:
        return self.total_latency / self.requests

    @property
    def hit_ratio(self) -> float:
        """The share of requests that started no fetch."""
        return 1 - self.misses / self.requests


def simulate_timed(
    timeline: Timeline,
    *,
    k: int,
    policy: str | type[Policy] = "lru",
    seed: int = 0,
    **limits: Any,
) -> TimedResult:
    """`limits` are the fields of `Limits`."""
    setup = replace(live_setup(k), seed=seed, future=timeline.keys, future_times=timeline.times)
    return run_timeline(timeline, make_policy(policy, setup), Limits(**limits))[0]


def run_timeline(
    timeline: Timeline, policy: Policy, limits: Limits
) -> tuple[TimedResult, list[float]]:
    """The totals, and each request's latency."""
    overhead = limits.entry_overhead
    settings: dict[str, Any] = {
        "max_entry_bytes": limits.max_object_bytes + overhead,
        "ttl": limits.ttl,
        "stale_for": limits.stale_while_revalidate,
        "tells_causes": True,
    }
    sizes = map(operator.add, timeline.sizes, repeat(overhead))
    columns: list[Iterable[Any]] = [timeline.times, timeline.keys, sizes, timeline.delays]
    counts: dict[str, int] = {}
    if limits.fetch_ahead:
        ahead = FetchingAhead(policy, limits.fetch_ahead, limits.max_bytes, **settings)
        columns += [timeline.referers or repeat(None), timeline.clients or repeat(None)]
        latencies = list(map(ahead.request, *columns))
        counts = {"fetches_ahead": ahead.fetches_ahead}
        counts["fetches_ahead_used"] = ahead.planner.totals.used
        cache: TimedCache = ahead
    else:
        cache = TimedCache(policy, limits.max_bytes, **settings)
        latencies = list(map(cache.request, *columns))
    for name in ("misses", "delayed_hits", "stale_hits", "fetches", "peak_bytes"):
        counts[name] = getattr(cache, name)
    return _totals(latencies, cache.delayed_latency, cache.latency_by_cause, **counts), latencies


def run_without_eviction(timeline: Timeline, limits: Limits) -> tuple[TimedResult, list[float]]:
    """`run_timeline` for a plain cache with room for everything, in a quarter of the time."""
    largest, ttl = limits.max_object_bytes, limits.ttl
    fetches: dict[str, tuple[float, float, Cause]] = {}
    latencies = []
    misses = delayed_hits = stored_bytes = 0
    delayed_latency = 0.0
    by_cause = dict.fromkeys(Cause, 0.0)
    columns = timeline.times, timeline.keys, timeline.sizes, timeline.delays
    for now, key, size, delay in zip(*columns, strict=True):
        lands, expires, cause = fetches.get(key, _NO_FETCH)
        if lands > now + SAME_TIME:
            delayed_hits += 1
            wait = lands - now
            delayed_latency += wait
        elif expires > now + SAME_TIME and size <= largest:
            latencies.append(0.0)
            continue
        else:
            misses += 1
            wait = delay
            if lands > -math.inf:
                cause = cause_of_fetch(expires, now + SAME_TIME)
            elif size <= largest:
                stored_bytes += size + limits.entry_overhead
            fetches[key] = now + delay, now + ttl, cause
        latencies.append(wait)
        by_cause[cause] += wait
    counts = {"misses": misses, "fetches": misses, "delayed_hits": delayed_hits}
    result = _totals(latencies, delayed_latency, by_cause, peak_bytes=stored_bytes, **counts)
    return result, latencies


def _totals(
    latencies: list[float], delayed_latency: float, by_cause: dict[Cause, float], **counts: int
) -> TimedResult:
    return TimedResult(
        requests=len(latencies),
        hits=len(latencies) - counts["delayed_hits"] - counts["misses"],
        total_latency=round(math.fsum(latencies), 9),
        delayed_hit_latency=round(delayed_latency, 9),
        p99_latency=p99(latencies, len(latencies)),
        first_request_latency=round(by_cause[Cause.FIRST_REQUEST], 6),
        eviction_latency=round(by_cause[Cause.EVICTION], 6),
        expiry_latency=round(by_cause[Cause.EXPIRY], 6),
        **counts,
    )


def p99(latencies: list[float], requests: int) -> float:
    """Of that many `requests`. Any beyond `latencies` are hits."""
    waits = sorted(filter(None, latencies), reverse=True)
    slower = requests - math.ceil(requests * 0.99)
    return round(waits[slower], 9) if slower < len(waits) else 0.0
