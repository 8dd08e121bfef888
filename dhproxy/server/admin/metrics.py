"""A node's counters as Prometheus reads them. No label ever holds a client's text."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from dhproxy.ahead.ledger import Totals
from dhproxy.server.admin.view import NodeView, Snapshots
from dhproxy.server.telemetry.shadow import Readings
from dhproxy.server.telemetry.stats import LIMITS, Histogram, RouteStats


def registry_for(node: NodeView) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(node))
    ProcessCollector(registry=registry)
    return registry


class _Collector(Collector):
    def __init__(self, node: NodeView) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        node = self._node
        yield from _requests(node)
        yield from _routes(node.named_routes)
        yield from _fetches(node)
        yield from _ahead(node.deps.telemetry.stats.ahead)
        yield from _origins(node)
        yield from _cache(node)
        yield from _process(node)
        yield _certificates(node.listener.certificates.expiries)
        if node.deps.telemetry.shadows:
            yield from _shadows(node.deps.telemetry.shadows.readings())
        if node.snapshots:
            yield from _snapshot(node.snapshots)


def _requests(node: NodeView) -> Iterator[Metric]:
    stats = node.deps.telemetry.stats
    counts = {str(outcome): sum(times.counts) for outcome, times in stats.requests.items()}
    yield _counters("requests", "Requests answered.", "outcome", counts)
    durations = HistogramMetricFamily(
        "dhproxy_request_duration_seconds",
        "From a request's head to the handing over of its reply's last byte.",
        labels=["outcome"],
    )
    for outcome, times in stats.requests.items():
        durations.add_metric([outcome], _buckets(times), times.sum)
    yield durations
    waited = {str(outcome): seconds for outcome, seconds in stats.waited.items()}
    yield _counters("wait_seconds", "Time spent waiting for an origin's answer.", "outcome", waited)
    reasons = {str(reason): count for reason, count in stats.not_stored.items()}
    yield _counters("not_stored", "Responses neither stored nor shared.", "reason", reasons)
    tallies = node.deps.telemetry.reasons.tallies
    caused = {str(reason): tally.seconds for reason, tally in tallies.items()}
    yield _counters("reason_wait_seconds", "Waiting, by what caused it.", "reason", caused)
    causes = {str(cause): seconds for cause, seconds in stats.waiting.seconds.items()}
    yield _counters("cause_wait_seconds", "Waiting for pages that can be stored.", "cause", causes)
    yield _counter("sent_bytes", "Bytes of reply bodies.", stats.sent_bytes)
    yield _counter("fetched_bytes", "Bytes of bodies from origins.", stats.fetched_bytes)
    yield _counters("refusals", "Requests turned away at a cap.", "limit", stats.refusals)
    drops = {str(cause): count for cause, count in node.listener.drops.items()}
    yield _counters("dropped_clients", "Connections that the proxy broke off.", "cause", drops)
    yield _gauge("connections", "Open client connections.", len(node.listener.connections))
    yield _gauge("waiters", "Requests that wait for an origin now.", node.waiters)
    yield _gauge("streams", "Event streams and WebSockets open now.", stats.streams_open)
    yield _counter("streams_begun", "Event streams and WebSockets begun.", stats.streams_begun)


def _routes(routes: Mapping[str, RouteStats]) -> Iterator[Metric]:
    requests = CounterMetricFamily(
        "dhproxy_route_requests", "Requests answered, by named route.", labels=["route", "outcome"]
    )
    for name, route in routes.items():
        for outcome, count in route.requests.items():
            requests.add_metric([name, outcome], count)
    yield requests
    waited = {name: route.waited for name, route in routes.items()}
    yield _counters("route_wait_seconds", "Waiting for origins, by named route.", "route", waited)
    sent = {name: route.sent_bytes for name, route in routes.items()}
    yield _counters("route_sent_bytes", "Bytes of reply bodies, by named route.", "route", sent)
    fetched = {name: route.fetched_bytes for name, route in routes.items()}
    yield _counters("route_fetched_bytes", "Bytes from origins, by named route.", "route", fetched)


def _fetches(node: NodeView) -> Iterator[Metric]:
    stats, limiter = node.deps.telemetry.stats, node.origins.limiter
    endings = {str(ending): count for ending, count in stats.endings.items()}
    yield _counters("origin_fetches", "Requests to origins that have ended.", "ending", endings)
    yield _counter("origin_errors", "Fetches that failed or got a 5xx.", stats.origin_errors)
    yield _histogram("fetch_duration_seconds", "How long fetches took.", stats.fetch_seconds)
    yield _histogram("fetch_waiters", "Requests that joined each fetch.", stats.fetch_waiters)
    yield _histogram(
        "miss_aggregate_delay_seconds",
        "What each miss cost: its own wait and its delayed hits'.",
        stats.aggregate_delay,
    )
    yield _gauge("effective_z", "Fetch time over time between requests.", stats.effective_z)
    yield _gauge("flights", "Fetches under way for the cache.", len(node.deps.fetches))
    yield _gauge("origin_requests", "Requests at origins now.", len(node.origins.exchanges))
    yield _gauge("queued_fetches", "Fetches waiting for a turn.", limiter.queued)
    yield _gauge(
        "flight_bytes", "Bytes that fetches have set aside.", node.deps.cache.store.budget.used
    )
    overruns = node.slots.overruns if node.slots else 0
    yield _counter("slot_overruns", "Slots that a late origin stretched.", overruns)


def _ahead(totals: Totals) -> Iterator[Metric]:
    kinds = {"refresh": totals.refreshes, "prefetch": totals.prefetches}
    yield _counters("ahead_fetches", "Fetches ahead that have ended.", "kind", kinds)
    yield _counter("ahead_failed", "Fetches ahead that stored nothing.", totals.failed)
    yield _counter("ahead_used", "Fetches ahead that a client came to need.", totals.used)
    yield _counter("ahead_plain_fetches", "What a plain cache would fetch.", totals.plain_fetches)
    yield _gauge("ahead_extra_fetches", "Fetches beyond a plain cache's.", totals.extra_fetches)
    yield _gauge("ahead_saved_seconds", "Waiting saved by fetching ahead.", totals.saved_seconds)


def _origins(node: NodeView) -> Iterator[Metric]:
    members = node.origins.health.members
    up = GaugeMetricFamily(
        "dhproxy_origin_up", "0 from a failure to a response.", labels=["origin"]
    )
    for url, member in members.items():
        up.add_metric([url], member.up)
    yield up
    responses = {url: member.responses for url, member in members.items()}
    yield _counters("origin_responses", "Responses that each origin began.", "origin", responses)
    failures = {url: member.failures for url, member in members.items()}
    yield _counters("origin_failures", "Tries that marked an origin down.", "origin", failures)
    hedges = node.origins.hedger.results
    yield _counters("hedges", "Second requests for slow fetches.", "result", hedges)


def _cache(node: NodeView) -> Iterator[Metric]:
    store, settings = node.deps.cache.store, node.deps.settings
    yield _gauge("cache_entries", "Entries stored.", len(store))
    yield _gauge("cache_bytes", "Memory that entries take.", store.used_bytes)
    yield _gauge("cache_max_entries", "The setting k.", settings.k)
    yield _gauge("cache_max_bytes", "The setting max_bytes.", settings.max_bytes)
    space, disk = node.deps.cache.space, settings.max_disk_bytes if store.disk else 0
    yield _gauge("disk_entries", "Entries in cache_dir.", len(store) if store.disk else 0)
    yield _gauge("disk_bytes", "Room that they take there.", store.disk_bytes)
    yield _gauge("disk_max_bytes", "The setting max_disk_bytes, or 0 without a disk.", disk)
    yield _gauge("temp_bytes", "In files for long bodies that are not stored.", space.temp_bytes)
    yield _counter("disk_errors", "Failed reads and writes, and damage found.", space.errors)
    yield _counter("evictions", "Entries that left to make room.", store.evictions)
    yield _counter("bypasses", "Landing pages that the policy refused.", store.bypasses)
    yield _counter("purged_entries", "Entries purged or invalidated.", node.deps.cache.purged)
    yield _gauge(
        "unshareable_keys", "Keys known not to coalesce.", len(node.deps.cache.uncacheable)
    )


def _process(node: NodeView) -> Iterator[Metric]:
    settings, telemetry = node.deps.settings, node.deps.telemetry
    info = GaugeMetricFamily("dhproxy_info", "The policy in use.", labels=["policy"])
    info.add_metric([settings.policy], 1)
    yield info
    limits = GaugeMetricFamily("dhproxy_limit", "The caps that are set.", labels=["limit"])
    for name in LIMITS:
        if (value := getattr(settings, name)) is not None:
            limits.add_metric([name], value)
    yield limits
    yield _histogram(
        "event_loop_lag_seconds", "How late a timer fires.", node.deps.telemetry.stats.loop_lag
    )
    yield _counters(
        "reloads", "Reloads of the settings.", "result", node.deps.telemetry.stats.reloads
    )
    files = {"access_log": telemetry.access_log, "record": telemetry.recorder}
    dropped = {name: file.dropped if file else 0 for name, file in files.items()}
    yield _counters("dropped_lines", "Lines that a file could not take.", "file", dropped)


def _certificates(expiries: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(
        "dhproxy_certificate_expiry_timestamp_seconds",
        "When each certificate that is being served expires.",
        labels=["file"],
    )
    for file, expires in expiries.items():
        family.add_metric([file.encode(errors="replace").decode()], expires)
    return family


def _shadows(readings: Readings) -> Iterator[Metric]:
    requests = CounterMetricFamily(
        "dhproxy_shadow_requests", "What each policy would have done.", labels=["policy", "outcome"]
    )
    for policy, reading in readings.policies.items():
        for outcome, count in reading.requests.items():
            requests.add_metric([policy, outcome], count)
    yield requests
    latency = {policy: reading.latency_seconds for policy, reading in readings.policies.items()}
    yield _counters("shadow_latency_seconds", "The wait it would have caused.", "policy", latency)
    yield _gauge("shadow_sample_ratio", "The share of keys followed.", readings.sample_rate)


def _snapshot(snapshots: Snapshots) -> Iterator[Metric]:
    yield _counters("snapshot_saves", "Saves of the snapshot.", "result", snapshots.saves)
    yield _gauge("snapshot_timestamp_seconds", "When it was last saved, or 0.", snapshots.saved_at)


def _counter(name: str, text: str, value: float) -> Metric:
    return CounterMetricFamily(f"dhproxy_{name}", text, value)


def _counters(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"dhproxy_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dhproxy_{name}", text, value)


def _histogram(name: str, text: str, values: Histogram) -> Metric:
    return HistogramMetricFamily(f"dhproxy_{name}", text, _buckets(values), values.sum)


def _buckets(values: Histogram) -> list[tuple[str, float]]:
    bounds = [*(str(float(bound)) for bound in values.bounds), "+Inf"]
    return list(zip(bounds, accumulate(values.counts), strict=True))
