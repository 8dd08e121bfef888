"""What the status page shows. Only the page may depend on this shape."""

import time
from dataclasses import asdict
from heapq import nlargest
from typing import Any

from dhproxy.http.not_stored import Reason
from dhproxy.outcome import Outcome
from dhproxy.server.admin.advice import advice_for
from dhproxy.server.admin.explaining import block_for, causes_of
from dhproxy.server.admin.history import SPAN, History
from dhproxy.server.admin.mirrors import mirrors_of
from dhproxy.server.admin.redaction import as_text, redacted
from dhproxy.server.admin.view import NodeView
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.telemetry.reasons import Tally
from dhproxy.server.telemetry.shadow import Shadows

_ROWS = 8
_EXAMPLES = 3


def status_of(node: NodeView, history: History) -> dict[str, Any]:
    now, settings, stats, store = (
        time.monotonic(),
        node.deps.settings,
        node.deps.telemetry.stats,
        node.deps.cache.store,
    )
    flights = node.deps.fetches
    busiest = nlargest(_ROWS, flights, key=lambda flight: flight.waiters)
    return {
        "draining": node.is_stopping(),
        "uptime_seconds": now - history.began,
        "origins": [str(origin) for origin in settings.origins],
        "health": [
            {
                "url": url,
                "up": m.up,
                "responses": m.responses,
                "failures": m.failures,
                "cause": m.cause,
                "seconds_ago": m.known_at and node.deps.clock.monotonic() - m.known_at,
            }
            for url, m in node.origins.health.members.items()
        ],
        "mirrors": mirrors_of(node),
        "policy": settings.policy,
        "requests": sum(sum(times.counts) for times in stats.requests.values()),
        "totals": {outcome: sum(times.counts) for outcome, times in stats.requests.items()},
        "sent_bytes": stats.sent_bytes,
        "fetched_bytes": stats.fetched_bytes,
        "routes": _routes(node),
        "reasons": _reasons(node.deps),
        "causes": stats.waited_by_cause,
        "ahead": {"budget": share, **asdict(stats.ahead)}
        if (share := settings.fetch_ahead)
        else None,
        "window": history.window(now),
        "history": {"seconds": SPAN, "points": history.points(now)},
        "effective_z": stats.effective_z,
        "flights": len(flights),
        "waiters": node.waiters,
        "busiest": [
            {
                "url": as_text(f.url),
                "waiters": f.waiters,
                "seconds": node.deps.clock.monotonic() - f.began,
            }
            for f in busiest
        ],
        "costliest": [
            {
                "url": as_text(url),
                "fetches": cost.fetches,
                "delayed_hits": cost.delayed_hits,
                "seconds": cost.seconds,
            }
            for url, cost in stats.costliest(_ROWS)
        ],
        "cache": {
            "entries": len(store),
            "k": settings.k,
            "bytes": store.used_bytes,
            "max_bytes": settings.max_bytes,
            "disk_bytes": store.disk_bytes,
            "max_disk_bytes": settings.max_disk_bytes if store.disk else None,
            "evictions": store.evictions,
            "purged": node.deps.cache.purged,
        },
        "shadows": _shadows(node.deps.telemetry.shadows),
    }


def _routes(node: NodeView) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "requests": sum(route.requests.values()),
            "hits": route.requests[Outcome.HIT],
            "wait_seconds": route.waited,
            "sent_bytes": route.sent_bytes,
            "fetched_bytes": route.fetched_bytes,
        }
        for name, route in sorted(node.named_routes.items(), key=lambda item: -item[1].waited)
    ]


def _shadows(shadows: Shadows | None) -> list[dict[str, Any]]:
    readings = shadows.readings().policies if shadows else {}
    return [
        {"policy": name, "requests": reading.requests, "latency_seconds": reading.latency_seconds}
        for name, reading in readings.items()
    ]


def _shown(urls: list[str]) -> list[str]:
    """Those that differ only in what is hidden become one."""
    return list(dict.fromkeys(as_text(redacted(url)) for url in urls))[:_EXAMPLES]


def _advice(deps: Dependencies, reason: Reason, tally: Tally) -> dict[str, Any]:
    """Fitted to the last request with that reason."""
    if tally.last is None:
        return {**advice_for(reason)._asdict(), "last_url": None, "causes": [], "route_block": None}
    url, past = tally.last
    return {
        **advice_for(reason, past.causes, past.status)._asdict(),
        "last_url": as_text(redacted(url)),
        "causes": causes_of(past),
        "route_block": block_for(deps, url, past),
    }


def _reasons(deps: Dependencies) -> list[dict[str, Any]]:
    reasons, now = deps.telemetry.reasons, deps.clock.time()
    ranked = sorted(reasons.tallies.items(), key=lambda item: item[1].seconds, reverse=True)
    return [
        {
            "reason": reason,
            "requests": tally.requests,
            "seconds": tally.seconds,
            "seconds_ago": now - tally.last_at,
            "examples": _shown(tally.examples()),
            **_advice(deps, reason, tally),
        }
        for reason, tally in ranked
        if tally.last_at
    ]
