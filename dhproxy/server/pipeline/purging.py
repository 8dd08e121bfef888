"""PURGE and BAN on the clients' port, for the addresses of `--purge-from`."""

import ipaddress
import json
from dataclasses import replace

from dhproxy.cache.purge import Purge, Scope
from dhproxy.http import cache_status, forwarding, purge_requests
from dhproxy.http.messages import ProxyError, Request
from dhproxy.outcome import Outcome
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.reply import send

_FORWARDING_FIELDS = (b"x-forwarded-for", b"x-real-ip", b"forwarded")
_JSON = [(b"Content-Type", b"application/json")]


async def answer(deps: Dependencies, transaction: Transaction) -> bool:
    """For a PURGE or BAN. False if it is for the origin."""
    stream, request = transaction.stream, transaction.stream.request
    if not deps.settings.purge_from:
        if request.method == b"BAN" and request.version != "2.0":
            raise ProxyError(501, "the request's method is not known here without --purge-from")
        return False
    if not all(_is_listed(sender, deps.settings) for sender in _senders(stream, deps.settings)):
        raise ProxyError(403, "this address may not purge")
    assert deps.purge_durably is not None
    counts = await deps.purge_durably(_purges(deps, request))
    transaction.outcome = Outcome.PASS
    body = json.dumps(counts._asdict()).encode() + b"\n"
    stream.decline_body()
    send.send_own(transaction, 200, _JSON, body, cache_status.PURGE, deps.clock.time())
    return True


def _senders(stream: Stream, settings: Settings) -> list[str | None]:
    """A trusted proxy adds to one of the fields, and a client may forge the others: all count."""
    index = stream.request.index
    named = [name for name in _FORWARDING_FIELDS if name in index and settings.trust_forwarded]
    return [forwarding.forwarded_client({name: index[name]}) for name in named] or [stream.client]


def _is_listed(sender: str | None, settings: Settings) -> bool:
    try:
        address = ipaddress.ip_address(sender or "")
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in settings.purge_from)


def _purges(deps: Dependencies, request: Request) -> set[Purge]:
    router, now = deps.router, deps.clock.time()
    tag_headers = {name for route in router.routes for name in route.overrides.tag_headers}
    order = purge_requests.order_of(request, tag_headers)
    if order.everything:
        return router.purges(Scope.ALL)
    if order.target is not None:
        scope = Scope.PREFIX if order.is_prefix else Scope.URL
        hosts = forwarding.hosts_of(request, deps.hop)
        return {p for host in hosts for p in router.purges(scope, order.target, host or None)}
    hard = {purge for tag in order.tags for purge in router.purges(Scope.GROUP, tag)}
    soft = {purge for tag in order.soft_tags for purge in router.purges(Scope.GROUP, tag)}
    return hard | {replace(purge, expire_at=now) for purge in soft}
