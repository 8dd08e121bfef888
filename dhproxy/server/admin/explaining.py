"""The answer to `POST /explain`. It changes nothing, and holds no cookie's or header's value."""

import json
from heapq import nlargest
from string import punctuation
from typing import Any
from urllib.parse import quote

from dhproxy.cache import partition
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import split_url
from dhproxy.cache.purge import Scope
from dhproxy.http.messages import ProxyError
from dhproxy.http.not_stored import Reason
from dhproxy.http.sharing import Audience
from dhproxy.server.admin.advice import advice_for
from dhproxy.server.admin.cures import cure_for, route_block
from dhproxy.server.admin.listing import described
from dhproxy.server.admin.purging import host_and_target
from dhproxy.server.admin.redaction import redacted
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.telemetry.reasons import PastRequest

_MOST_ENTRIES = 20
_SHOWN_FIELDS = ("cache-control", "content-type", "content-encoding", "content-language")
_LONGEST_FIELD = 200
_MOST_LOADED = 100


async def explanation(body: bytes, deps: Dependencies) -> dict[str, Any]:
    """A path without a host stands for that path on every host."""
    host, target = host_and_target(_asked_for(body), "url")
    target = quote(target, punctuation, "latin-1")  # As a browser would send it.
    router, now = deps.router, deps.clock.time()
    purges = router.purges(Scope.URL, target, host)
    if disk := deps.cache.store.disk:
        for purge in purges:
            await disk.load_covered(purge, _MOST_LOADED)
    entries = {
        entry.key: entry
        for purge in purges
        for entry in deps.cache.store.memory.covered_by(purge)
        if router.leads_to(entry.url, entry.route_id)
    }
    recent = [found for p in purges for found in deps.telemetry.reasons.recent(p.value, p.reaches)]
    recent.sort(key=lambda found: found[1].at, reverse=True)
    sites = {split_url(entry.url)[0] for entry in entries.values()} | {site for site, _ in recent}
    if host is None:
        host = sites.pop() if len(sites) == 1 else ""
    try:
        route, url = router.resolve(host, target)
        place = {"route": _route(route), "key": redacted(url), "no_route": None}
    except ProxyError as error:
        place = {"route": None, "key": None, "no_route": str(error)}
    newest = nlargest(_MOST_ENTRIES, entries.values(), key=lambda entry: entry.meta.generated_at)
    reasons: dict[Reason, dict[str, Any]] = {}
    for _, past in recent:
        for reason in (past.reason, *(cause.reason for cause in past.causes), past.refused):
            if reason and reason not in reasons:
                reasons[reason] = advice_for(reason, past.causes, past.status)._asdict()
    block = block_for(deps, recent[0][0] + target, recent[0][1]) if recent else None
    return {
        **place,
        "entries": len(entries),
        "stored": [_stored(entry, now) for entry in newest],
        "recent": [_past(site, past, now) for site, past in recent],
        "reasons": reasons,
        "route_block": block,
    }


def block_for(deps: Dependencies, url: str, past: PastRequest) -> str | None:
    """The route with which that request's response would have been stored."""
    site, target = split_url(url)
    try:
        route, _ = deps.router.resolve(site, target)
    except ProxyError:
        return None
    return route_block(deps.settings, route, target, cure_for(past.causes, past.status))


def causes_of(past: PastRequest) -> list[dict[str, str | None]]:
    return [{"reason": why, "header": name.decode("latin-1") or None} for why, name in past.causes]


def _asked_for(body: bytes) -> str:
    try:
        url = json.loads(body)["url"]
    except (ValueError, LookupError, TypeError, RecursionError):
        url = None
    if not isinstance(url, str):
        raise ProxyError(400, 'send {"url": "/a"}')
    return url


def _route(route: Route) -> dict[str, Any]:
    overrides, request, response = route.overrides, route.request_rules, route.response_rules
    settings = {
        "preserve_host": route.preserve_host,
        "strip_prefix": route.strip_prefix,
        "compress": route.compress,
        "default_ttl": overrides.default_ttl,
        "force_ttl": overrides.force_ttl,
        "stale_while_revalidate": overrides.stale_while_revalidate,
        "stale_if_error": overrides.stale_if_error,
        "force_stale": overrides.force_stale,
        "ignore_client_refresh": route.ignore_client_refresh,
        "ignore_query": route.query.ignored,
        "unkeyed_query": route.query.unkeyed,
        "sort_query": route.query.sort,
        "key_header": [name.decode() for name in overrides.vary],
        "cache_methods": [method.decode() for method in route.cache_methods],
        "per_user": route.per_user,
        "tag_header": [name.decode() for name in overrides.tag_headers],
        "private_header": route.credentials.private,
        "public_header": route.credentials.public,
        "drop_cookies": request.drop_cookies,
        "keep_cookies": request.keep_cookies,
        "bypass_cookies": request.bypass_cookies,
        "set_request_header": [name.decode() for name, _ in request.headers.set],
        "remove_request_header": request.headers.remove,
        "set_response_header": [name.decode() for name, _ in response.set],
        "remove_response_header": response.remove,
    }
    return {
        "host": route.host or "*",
        "prefix": route.prefix,
        **({"path": route.paths} if route.paths else {}),
        **({"name": route.name} if route.name else {}),
        "origins": [str(origin) for origin in route.origins],
        "cache": route.cache,
        "settings": {name: v for name, v in settings.items() if v or isinstance(v, float)},
    }


def _stored(entry: Entry, now: float) -> dict[str, Any]:
    """Not the variant's digest, against which a guess at a cookie could be checked."""
    meta, index = entry.meta, prepared_head.parse(entry.head).index
    fields = {name: index.get(name.encode()) for name in _SHOWN_FIELDS}
    return {
        "key": redacted(partition.plain_url(entry.url)),
        **described(entry, now),
        "always_validated": meta.audience is Audience.VALIDATORS,
        "headers": {n: v[:_LONGEST_FIELD].decode("latin-1") for n, v in fields.items() if v},
    }


def _past(site: str, past: PastRequest, now: float) -> dict[str, Any]:
    return {
        "seconds_ago": round(now - past.at, 3),
        "host": site or None,
        "method": past.method.decode("latin-1"),
        "status": past.status,
        "outcome": past.outcome,
        "reason": past.reason,
        "refused_share": past.refused,
        "causes": causes_of(past),
        "wait_seconds": round(past.waited, 6),
        "cookie_names": past.cookie_names.decode().split(),
    }
