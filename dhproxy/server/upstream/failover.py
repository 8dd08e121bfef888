"""A response that goes on from another member of the pool when its own breaks off."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from zlib import crc32

from dhproxy.http import parts
from dhproxy.http.fields import without
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse

_CACHING = b"cache-control cdn-cache-control vary set-cookie".split()
_MUST_AGREE = [
    *b"etag last-modified content-type content-encoding content-range content-length".split(),
    *_CACHING,
]


class FailoverResponse(UpstreamResponse):
    """The other member's body is read from its start, and must begin with the bytes that were
    passed on. So the whole is one member's body, even where there is no validator to show it.
    Where there is a strong entity tag, and much has been passed on, only the rest is asked for.
    """

    def __init__(
        self,
        request: UpstreamRequest,
        first: UpstreamResponse,
        ask_another: Callable[[UpstreamRequest], Awaitable[UpstreamResponse]],
    ) -> None:
        self.origin, self.status, self.reason = first.origin, first.status, first.reason
        self.fields, self.index, self.length = first.fields, first.index, first.length
        self.member = first.member
        self._identity = _identity(first)
        self._request = request
        self._source = first
        self._ask_another = ask_another
        self._endless = False
        self._passed = 0
        self._checksum = 0

    @property
    def is_buffered(self) -> bool:
        return self._source.is_buffered

    async def read(self) -> bytes:
        try:
            chunk = await self._source.read()
        except ProxyError:
            rest = None if self._endless else await self._resume()
            if rest is None:
                raise
            if not rest:
                return await self.read()
            chunk = rest
        self._passed += len(chunk)
        self._checksum = crc32(chunk, self._checksum)
        self.trailers = self._source.trailers
        return chunk

    def tunnel(self, from_client: BodyReader) -> None:
        self._source.tunnel(from_client)

    def make_endless(self) -> None:
        self._endless = True
        self._source.make_endless()

    def close(self) -> None:
        self._source.close()

    async def _resume(self) -> bytes | None:
        """What was read of a new source beyond the bytes passed on. None if no member will do."""
        request, part = self._request, _part_in(self)
        version = part and parts.tagged_version_of(part.whole, part.length)
        missing = part.span[self._passed :] if part else range(0)
        if version and missing and self._passed >= parts.PART:
            fields = without(request.fields, SELECTING_FIELDS) + parts.asking_for(missing, version)
            request = replace(request, fields=fields)
        while True:
            self._source.close()
            try:
                self._source = await self._ask_another(request)
            except ProxyError:
                return None
            if version and self._goes_on_with(version, missing):
                return b""
            with contextlib.suppress(ProxyError):
                if _identity(self._source) == self._identity:
                    rest = await self._skip_passed()
                    if rest is not None:
                        return rest

    def _goes_on_with(self, version: parts.Version, missing: range) -> bool:
        """Its length must be declared, since nothing else counts its bytes."""
        source, sent = self._source, _part_in(self._source)
        return (
            sent is not None
            and (sent.span, source.length) == (missing, len(missing))
            and parts.tagged_version_of(sent.whole, sent.length) == version
            and _values(source, _CACHING) == _values(self, _CACHING)
        )

    async def _skip_passed(self) -> bytes | None:
        left, checksum, rest = self._passed, 0, b""
        while left:
            if not (chunk := await self._source.read()):
                return None
            skipped, rest = chunk[:left], chunk[left:]
            checksum = crc32(skipped, checksum)
            left -= len(skipped)
        return rest if checksum == self._checksum else None


def _identity(response: UpstreamResponse) -> tuple[object, ...]:
    return response.status, *_values(response, _MUST_AGREE)


def _values(response: UpstreamResponse, names: list[bytes]) -> list[bytes | None]:
    return [*map(response.index.get, names)]


def _part_in(response: UpstreamResponse) -> parts.Part | None:
    head = Response(response.status, response.reason, response.fields, response.index)
    return parts.part_of(head, response.length)
