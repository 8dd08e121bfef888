"""`POST /list`."""

import json
from typing import Any

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.partition import describe, plain_url
from dhproxy.cache.purge import Scope
from dhproxy.cache.storage.disk.rows import Summary
from dhproxy.cache.storage.listing import list_page
from dhproxy.http.messages import ProxyError
from dhproxy.server.admin.purging import host_and_target
from dhproxy.server.admin.redaction import as_text
from dhproxy.server.pipeline.context import Dependencies

LONGEST_PAGE = 250
_USAGE = (
    'send {}, {"prefix": "/a/"} or {"group": "name"}, with "after" from the last page\'s "next",'
    f' and a "limit" of up to {LONGEST_PAGE}'
)


async def listing(body: bytes, deps: Dependencies) -> dict[str, Any]:
    try:
        order = json.loads(body)
        limit, after = order.pop("limit", LONGEST_PAGE), order.pop("after", None) or ""
        ((name, value),) = (order or {"prefix": "/"}).items()
        value.encode(errors="surrogateescape"), after.encode()
    except (ValueError, AttributeError, TypeError, RecursionError):
        raise ProxyError(400, _USAGE) from None
    if name not in ("prefix", "group") or type(limit) is not int or not 0 < limit <= LONGEST_PAGE:
        raise ProxyError(400, _USAGE)
    host, value = host_and_target(value, name) if name == "prefix" else (None, value)
    purges = deps.router.purges(Scope(name), value, host)
    page = await list_page(deps.cache.store, purges, after, limit, deps.keyed_digest)
    if page is None:
        raise ProxyError(503, "cannot read --cache-dir just now; see the proxy's log")
    now = deps.clock.time()
    entries = [{"url": as_text(plain_url(e.url)), **described(e, now)} for e in page.entries]
    return {"entries": entries, "next": page.next}


def described(entry: Entry | Summary, now: float) -> dict[str, Any]:
    return {
        **describe(entry.url),
        "status": entry.status,
        "bytes": entry.length,
        "age_seconds": round(now - entry.meta.generated_at, 3),
        "ttl_seconds": round(entry.meta.expires - now, 3),
        "vary": [name.decode("latin-1") for name in entry.meta.vary],
    }
