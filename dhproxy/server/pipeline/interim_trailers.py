"""What comes before and after a response: interim responses and trailers.

Neither is stored. They go only to the client whose request the origin is answering, since nothing
in them says who else may see them.
"""

from collections.abc import Callable

from dhproxy.http import forwarding
from dhproxy.http.fields import HOP_BY_HOP, Fields, index_of, without
from dhproxy.http.messages import Response
from dhproxy.server.config.routes import Route
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.upstream.base import UpstreamResponse

_FRAMING = HOP_BY_HOP | {b"content-length"}


def interim_sender(
    deps: Dependencies, route: Route, stream: Stream | None
) -> Callable[[int, bytes, Fields], None] | None:
    """For `UpstreamRequest.on_interim`."""
    who = deps.settings.interim
    if stream is None or who == "never" or (who == "http2" and stream.request.version != "2.0"):
        return None

    def send(status: int, reason: bytes, fields: Fields) -> None:
        if status != 100:  # The proxy answers a client's Expect itself.
            now = deps.clock.time()
            fields = forwarding.from_origin(status, reason, fields, index_of(fields), now).fields
            stream.send_interim(Response(status, reason, _kept(route, fields)))

    return send


def pass_trailers(route: Route, upstream: UpstreamResponse | None, stream: Stream | None) -> None:
    """Call it once the body has been read."""
    if upstream is not None and upstream.trailers and stream is not None:
        stream.trailers = _kept(route, without(list(upstream.trailers), _FRAMING))


def _kept(route: Route, fields: Fields) -> Fields:
    """What the operator removes from responses, or replaces there, must not get out this way."""
    return without(fields, route.response_rules.replaced(index_of(fields), frozenset()))
