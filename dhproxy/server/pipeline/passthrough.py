"""Requests that pass the cache by: other methods, uncached routes and WebSockets."""

from dhproxy.cache.body.readers import RangeReader, SequentialReader
from dhproxy.cache.flight.state import Ending
from dhproxy.cache.purge import Scope
from dhproxy.http import cache_status, compression, forwarding
from dhproxy.http.fields import members, parse_strings
from dhproxy.http.invalidation import SAFE_METHODS, outdated_targets
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.request_body import is_query
from dhproxy.http.request_checks import body_length
from dhproxy.http.sharing import is_event_stream
from dhproxy.outcome import Outcome
from dhproxy.server.config.routes import Route
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline import if_match, interim_trailers, origin
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.parts.resume import Source, source_of
from dhproxy.server.pipeline.reply import coding, send
from dhproxy.server.upstream.base import UnreachedError, Upload, UpstreamRequest


async def pass_through(deps: Dependencies, transaction: Transaction, route: Route) -> None:
    stream, began = transaction.stream, deps.clock.monotonic()
    forwarding.refuse_loop(stream.request, deps.hop)
    if forwarding.hops_left(stream.request) == 0:
        transaction.outcome, transaction.not_stored = Outcome.PASS, NotStored.MAX_FORWARDS
        send.send_as_final_recipient(transaction, deps.clock.time())
        return
    source = response = failure = None
    try:
        try:
            if route.compress:
                await if_match.restore_strong_tags(deps, transaction, route)
            response, source = await _ask(deps, transaction, route)
            if route.compress and _continues_gzip(stream, response):
                source.close()
                compression.ignore_range(stream.request)
                response, source = await _ask(deps, transaction, route)
        finally:
            transaction.waited = deps.clock.monotonic() - began
        await _relay(deps, transaction, route, response, source)
    except ProxyError as error:
        failure = error
        raise
    finally:
        if source is not None:
            source.close()
        status = response.status if response else None
        origin.count_fetch(deps, Ending.UNSHAREABLE, failure, status, transaction.waited)


def _continues_gzip(stream: Stream, response: Response) -> bool:
    request = stream.request
    repeatable = request.method == b"GET" and stream.body is None
    return (
        repeatable and response.status == 206 and compression.may_continue_gzip(request, response)
    )


async def _ask(
    deps: Dependencies, transaction: Transaction, route: Route
) -> tuple[Response, Source]:
    stream, response = transaction.stream, None
    is_safe = stream.request.method in SAFE_METHODS
    may_change = not (is_safe or is_query(stream.request, transaction.not_stored))
    request = _origin_request(deps, stream, route)
    if not may_change:
        request.give_up = lambda: stream.has_left
    deps.passing.add(stream)
    try:
        response, upstream = await origin.ask(deps, route, request)
        return response, source_of(deps, route, stream.request, request, response, upstream)
    except ProxyError as error:
        # While the origin is down, its stale entries are all that there is.
        may_change &= not (error.limit or isinstance(error, UnreachedError))
        raise
    finally:
        deps.passing.remove(stream)
        if may_change:
            _invalidate(deps, stream.request, response, route)


def _origin_request(deps: Dependencies, stream: Stream, route: Route) -> UpstreamRequest:
    request = stream.request
    fields = origin.request_fields(deps, route, route.site(request.host), request, stream.client)
    if b"upgrade" in request.index:
        return UpstreamRequest(request.method, request.target, fields, websocket=True)
    length = body_length(request)
    if length is not None and b"content-length" in request.index:
        fields.append((b"Content-Length", b"%d" % length))
    upload = Upload(stream.body, length, stream.invite_body) if stream.body else None
    if b"trailers" in members(request.index.get(b"te", b"").lower()):
        fields += [(b"TE", b"trailers"), (b"Connection", b"TE")]
    on_interim = interim_trailers.interim_sender(deps, route, stream)
    return UpstreamRequest(request.method, request.target, fields, upload, on_interim=on_interim)


async def _relay(
    deps: Dependencies,
    transaction: Transaction,
    route: Route,
    response: Response,
    source: Source,
) -> None:
    stream, tunnel = transaction.stream, response.status == 101
    upstream = source.upstream
    assert upstream is not None
    if tunnel:
        assert stream.body is not None
        upstream.tunnel(stream.body)
    if tunnel or is_event_stream(response):
        source.make_endless()
        send.begin_endless(transaction, deps.telemetry.stats)
    if (length := upstream.length) is None and (notice := upstream.index.get(b"trailer")):
        response = Response(
            response.status, response.reason, [*response.fields, (b"Trailer", notice)]
        )
    why = b"bypass" if stream.request.method in (b"GET", b"HEAD") else b"method"
    status = cache_status.forwarded(Outcome.PASS, why, None, transaction.not_stored)

    async def next_chunk() -> bytes:
        if not (chunk := await source.read()):
            interim_trailers.pass_trailers(route, source.upstream, stream)
        return chunk

    transaction.outcome = Outcome.PASS
    body: RangeReader = SequentialReader(next_chunk)
    if upstream.is_buffered and not tunnel:
        await body.read(0, None)  # So that it goes with the head.
    if route.compress:
        response, in_gzip = compression.for_one_client(stream.request, response, length)
        # A client that is refused an upload may break off at the head, so the body goes with that.
        if in_gzip and (stream.body is None or stream.body.ended):
            response, length = compression.recoded(response, b"gzip"), None
            body = coding.in_gzip(deps, stream, body)
    await send.send_response(transaction, response, body, length, None, lambda _: status, True)


def _invalidate(
    deps: Dependencies, request: Request, response: Response | None, route: Route
) -> None:
    """Without a response, the origin may have acted all the same."""
    targets, groups = {request.target}, frozenset[str]()
    if response is not None:
        targets = outdated_targets(request, response, route.origin_host)
        groups = parse_strings(response.index.get(b"cache-group-invalidation"))
    hosts = forwarding.hosts_of(request, deps.hop)
    named = [(Scope.URL, target.decode("latin-1")) for target in targets]
    named += [(Scope.GROUP, group) for group in groups]
    purges = {p for what in named for host in hosts for p in deps.router.purges(*what, host)}
    deps.cache.purge(*purges)
