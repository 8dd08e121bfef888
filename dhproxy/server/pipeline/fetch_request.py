"""What a fetch is for, and the request that it makes of the origin."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import split_url
from dhproxy.http import claims
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.fields import Fields, index_of
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.server.config.routes import Route
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline import interim_trailers, origin, request_bodies
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.upstream.base import UpstreamRequest

_NOTHING: frozenset[bytes] = frozenset()
_FILE_FAILED = NotStored.NO_ROOM, NotStored.TOO_LARGE


class DiscardedError(ProxyError):
    """Ends a fetch ahead that is of no use. Any request that has joined it is looked up again."""


@dataclass(slots=True)
class FetchRequest:
    """What to fetch, and for whom."""

    request: Request
    client: str
    route: Route
    url: str
    key: str
    stored: Entry | None
    pass_reason: NotStored | None = None
    """Why nobody else will get the response, so the client's method, range and conditions stay."""
    recodes: bool = False
    """Whether the client may be sent the response in another coding than the origin's."""
    stream: Stream | None = None
    """The client's, if it waits for this fetch. It gets any interim responses and trailers."""
    give_up: Callable[[], bool] | None = None
    is_awaited: Callable[[], bool] | None = None
    """See `UpstreamRequest` for both."""
    accepts: Callable[[Response, CacheMeta, Entry | None], bool] | None = None
    """Only a fetch ahead has this test of a response beside `stored`. A failure changes nothing."""

    @property
    def may_use_file(self) -> bool:
        """False if the request passes the cache by because no file could serve it."""
        return self.pass_reason not in _FILE_FAILED

    def for_origin(self, deps: Dependencies, extra: Fields) -> UpstreamRequest:
        site, _ = split_url(self.url)
        target = self.route.query.for_origin(self.request.target.decode("latin-1"))
        omit = _NOTHING if self.pass_reason else SELECTING_FIELDS
        request = self.request
        if request.withheld is not None and self.route.overrides.is_private:
            index = request.index | index_of(request.withheld)
            request = replace(request, fields=request.fields + request.withheld, index=index)
        fields = origin.request_fields(deps, self.route, site, request, self.client, omit)
        method = self.request.method if self.pass_reason else b"GET"
        on_interim = interim_trailers.interim_sender(deps, self.route, self.stream)
        onward = UpstreamRequest(
            method,
            target.encode("latin-1"),
            fields + extra,
            on_interim=on_interim,
            give_up=self.give_up,
            is_awaited=self.is_awaited,
            claims=claims.unkeyed(request.index, self.route.overrides.vary),
        )
        if request.body is not None:
            request_bodies.attach(request, onward)
        return onward
