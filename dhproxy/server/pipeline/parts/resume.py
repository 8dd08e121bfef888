"""The one source of every body that comes from an origin, in as many requests as that takes.

Each response that adds bytes to a body passes `_accept`: it is the same version, it may be shared
as widely as the body is, and it has as many bytes as it says.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from zlib import crc32

from dhproxy.http import parts
from dhproxy.http.failures import RESUME_DELAYS, is_origin_trouble
from dhproxy.http.fields import Fields, without
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.parts import Part, Version
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline import origin
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse


class ChangedError(ProxyError):
    """The origin no longer has that version."""

    def __init__(self, cause: str = "the body changed at the origin") -> None:
        super().__init__(502, cause)


class RefusedError(ProxyError):
    """The origin answered, with neither a part that can be used nor word of a change."""


class Source:
    """A span of one body. Every request that it makes is `request`, for the client's `asked`.

    It begins with a response that has come (`adopt`), or asks for its span itself (`open`).
    """

    upstream: UpstreamResponse | None = None
    """The response that is being read."""
    shared = False
    """Whether the bytes reach other requests than the one that they are fetched for."""
    seekable = True
    """Whether the origin is thought to answer ranges."""
    endless = False
    give_up: Callable[[], bool] | None = None
    """See `UpstreamRequest`."""
    _first: tuple[Response, int | None] | None = None
    """In a pool, what another member must answer for its body to be compared with ours."""
    _checksum = 0
    _reread: int | None = None
    """The checksum of the bytes that another member has sent again so far."""
    _promised: int | None = None
    """Where the response must end, if no Content-Length sees to that."""
    _members: frozenset[Origin] = frozenset()

    def __init__(
        self,
        deps: Dependencies,
        route: Route,
        asked: Request,
        request: UpstreamRequest,
        whole: Response,
        length: int | None,
    ) -> None:
        """`whole` and `length` are those of the whole body."""
        self._deps = deps
        self._route = route
        self._asked = asked
        self._request = request
        self._whole = whole
        self._length = length
        self.position = self._start = self._offset = 0
        self.stop = self._until = sys.maxsize if length is None else length

    def adopt(self, response: Response, upstream: UpstreamResponse, part: Part | None) -> None:
        """Without a `part`, the response's body is the whole, whatever its status."""
        self.upstream, self.seekable = upstream, parts.offers_ranges(response)
        if part is not None:
            self.narrow(part.span)
            self._read_from(upstream, part)
            self.seekable |= response.status == 206
        if len(self._route.origins) > 1:
            self._first, self._members = (response, upstream.length), frozenset({upstream.member})

    def narrow(self, span: range) -> None:
        """Give only those bytes. After the first read, they must begin with the next."""
        if span.start != self.position:
            self.position = self._start = span.start
        self.stop = span.stop

    async def open(self) -> Part:
        """Ask once for the rest. The part holds the next byte, and may be the whole body."""
        version = parts.version_of(self._whole, self._length)
        assert version is not None
        asked = self._deps.clock.time()
        response, upstream = await self._ask(parts.asking_for(self._rest, version))
        try:
            if parts.refuses_range(response, upstream.length):
                response, upstream = await self._ask([])
            part = self._accept(version, response, upstream.length, asked)
        except BaseException:
            self.close()
            raise
        self._read_from(upstream, part)
        return part

    async def read(self) -> bytes:
        """Empty at the span's end. Raises a ProxyError."""
        try:
            if (chunk := await self._next()) is not None:
                return chunk
            failure = ProxyError(502, "the origin's answer was cut short")
        except ChangedError:
            raise
        except ProxyError as error:
            failure = error.with_traceback(None)
        return await self._resume(failure)

    def make_endless(self) -> None:
        assert self.upstream is not None
        self.endless = True
        self.upstream.make_endless()

    def close(self) -> None:
        if self.upstream is not None:
            self.upstream.close()
            self.upstream = None

    @property
    def _rest(self) -> range:
        return range(self.position, self.stop)

    async def _next(self) -> bytes | None:
        """From the response in hand. None if the rest needs another."""
        upstream = self.upstream
        while upstream is not None and self.position < self.stop:
            chunk = await upstream.read()
            stats = self._deps.telemetry.stats
            stats.fetched_bytes += len(chunk)
            if self._route.name:
                stats.routes[self._route.name].fetched_bytes += len(chunk)
            start, self._offset = self._offset, self._offset + len(chunk)
            if self._promised is not None:
                await self._count(upstream, self._promised, chunk)
            if not chunk:
                if self._reread is not None:
                    raise ChangedError
                return b"" if self._until >= self.stop else None
            if start < self.position:
                self._compare(chunk[max(self._start - start, 0) : self.position - start])
            if chunk := chunk[self.position - start : self.stop - start]:
                self.position += len(chunk)
                if self._first is not None:
                    self._checksum = crc32(chunk, self._checksum)
                return chunk
        return None if self.position < self.stop else b""

    async def _count(self, upstream: UpstreamResponse, promised: int, chunk: bytes) -> None:
        """The last bytes are held back until the response has shown that they are its last."""
        goes_on = chunk and self._offset < promised
        if not goes_on and (self._offset != promised or (chunk and await upstream.read())):
            raise ChangedError("the origin's part is not as long as its Content-Range")

    def _compare(self, repeated: bytes) -> None:
        if self._reread is not None:
            self._reread = crc32(repeated, self._reread)
            if self._offset >= self.position:
                if self._reread != self._checksum:
                    raise ChangedError
                self._reread = None

    async def _resume(self, failure: ProxyError) -> bytes:
        """Each other member of a pool is asked at once. Then any, if it can send the rest."""
        delays: list[float] = []
        others = len(self._route.origins) - len(self._members) if self._first else 0
        version = parts.version_of(self._whole, self._length)
        if self._request.is_repeatable and not self.endless:
            delays = [0] * others + [*RESUME_DELAYS] * bool(version and self.seekable)
        # Two servers' copies can share a date, and a short start is soon read again.
        proven = version and b"etag" in self._whole.index
        proven = proven and self.position - self._start >= parts.PART
        for tried, delay in enumerate(delays, 1):
            self.close()
            if delay:
                await self._deps.clock.sleep(delay)
            try:
                await (self._repeat() if tried <= others and not proven else self.open())
                if (chunk := await self._next()) is not None:
                    return chunk
            except (ChangedError, RefusedError):
                if tried >= others:
                    raise
            except ProxyError as error:
                failure = error
        raise failure

    async def _repeat(self) -> None:
        """Another member's body must begin with the bytes that were passed on. So the whole is
        one member's body, even where there is no validator to show it.
        """
        assert self._first is not None
        response, upstream = await self._ask(None)
        self._require_answer(response)
        if not parts.is_same_response((response, upstream.length), self._first):
            raise ChangedError
        self._offset, self._until, self._promised = 0, self.stop, None
        if response.status == 206 and (part := parts.part_of(response, upstream.length)):
            self._read_from(upstream, part)
        self._reread = 0 if self.position > self._start else None

    async def _ask(self, selecting: Fields | None) -> tuple[Response, UpstreamResponse]:
        """With those fields in place of the request's own range and conditions, if given."""
        self.close()
        request = replace(self._request, on_interim=None, give_up=self.give_up, avoid=self._members)
        if selecting is not None:
            request.fields = without(request.fields, SELECTING_FIELDS) + selecting
        response, self.upstream = await origin.ask(self._deps, self._route, request)
        self._members |= {self.upstream.member}
        return response, self.upstream

    def _accept(
        self, version: Version, response: Response, length: int | None, asked: float
    ) -> Part:
        self._require_answer(response)
        status, in_pool = response.status, len(self._route.origins) > 1
        if status not in (200, 206, 404, 410, 412, 416):
            raise RefusedError(502, f"the origin answered {status} for a part of the body")
        part = parts.part_of_version(response, length, version, in_pool)
        overrides, now = self._route.overrides, self._deps.clock.time()
        if part is None or self.position not in part.span:
            if self.shared and parts.is_one_users(response, self._asked, overrides, asked, now):
                raise RefusedError(502, "the origin has another body for this user")
            raise ChangedError
        if not parts.may_add(part, self._whole, self._asked, self.shared, overrides, asked, now):
            raise RefusedError(502, "the origin's part of the body may not be shared")
        return part

    def _require_answer(self, response: Response) -> None:
        if is_origin_trouble(status := response.status):
            told = status if status in (429, 503) else 502  # These mean "try later".
            error = ProxyError(told, f"the origin answered {status} for a part of the body")
            error.retry_after = response.index.get(b"retry-after")
            raise error

    def _read_from(self, upstream: UpstreamResponse, part: Part) -> None:
        self._offset, self._until, self._reread = part.span.start, part.span.stop, None
        self._promised = part.span.stop if upstream.length is None else None


def source_of(
    deps: Dependencies,
    route: Route,
    asked: Request,
    request: UpstreamRequest,
    response: Response,
    upstream: UpstreamResponse,
) -> Source:
    """For the body of the origin's response to `request`."""
    is_part = response.status == 206 and request.method == b"GET"
    part = parts.part_of(response, upstream.length) if is_part else None
    whole, length = (part.whole, part.length) if part else (response, upstream.length)
    source = Source(deps, route, asked, request, whole, length)
    source.adopt(response, upstream, part)
    return source
