"""If-Match under `--compress`, which gives clients the origin's entity tags made weak.

A weak tag fails the origin's strong comparison (RFC 9110, 13.1.1), so the origin gets its own back.
Some origins give weak tags themselves and accept them in If-Match, so those must stay weak.
"""

from dhproxy.cache.entry import prepared_head
from dhproxy.http.fields import members, without
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline import origin
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.upstream.base import UpstreamRequest

_OF_THE_WRITE = (b"if-", b"content-", b"range", b"accept-encoding", b"idempotency-key", b"x-http-m")
"""The starts of the names of fields that a HEAD for the tag leaves out."""


async def restore_strong_tags(deps: Dependencies, transaction: Transaction, route: Route) -> None:
    request = transaction.stream.request
    condition = request.index.get(b"if-match", b"")
    if b'W/"' not in condition:
        return
    named = members(condition)
    tag = _stored_tag(deps, transaction)
    if b"W/" + tag.removeprefix(b"W/") not in named:
        tag = await _current_tag(deps, transaction, route)
    tag = tag or b'"'  # With nothing to go by, all are made strong, since no other can match.
    restored = condition.replace(b"W/" + tag, tag)
    request.fields = [*without(request.fields, {b"if-match"}), (b"If-Match", restored)]
    request.index[b"if-match"] = restored


def _stored_tag(deps: Dependencies, transaction: Transaction) -> bytes:
    cache = deps.cache
    entry = cache.get(cache.key_of(transaction.url, transaction.stream.request.index, True))
    return prepared_head.parse(entry.head).index.get(b"etag", b"") if entry else b""


async def _current_tag(deps: Dependencies, transaction: Transaction, route: Route) -> bytes:
    request, client = transaction.stream.request, transaction.stream.client
    omit = frozenset(name for name in request.index if name.startswith(_OF_THE_WRITE))
    fields = origin.request_fields(deps, route, route.site(request.host), request, client, omit)
    response, upstream = await origin.ask(
        deps, route, UpstreamRequest(b"HEAD", request.target, fields)
    )
    upstream.close()
    return response.index.get(b"etag", b"") if response.status == 200 else b""
