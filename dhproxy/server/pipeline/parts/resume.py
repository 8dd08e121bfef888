"""A span of one version of a body, from the origin, in as many requests as that takes."""

from dataclasses import replace

from dhproxy.http import parts
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.messages import ProxyError
from dhproxy.http.parts import Part, Version
from dhproxy.server.pipeline import origin
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.upstream.base import UpstreamResponse

RETRY_DELAYS = (0, 0.25, 1.0)
"""Before each request in a row that brings no new byte."""


class ChangedError(ProxyError):
    """The origin no longer has that version."""


class RefusedError(ProxyError):
    """The origin answered, with neither the part nor word of a change."""


async def ask_for_part(
    deps: Dependencies, wanted: FetchRequest, version: Version, span: range
) -> tuple[Part, UpstreamResponse]:
    """The part holds the span's first byte, and may be the whole. The caller closes the source."""
    plain = replace(wanted, pass_reason=None, stream=None)  # Less the client's own range.
    request = plain.for_origin(deps, parts.asking_for(span, version))
    response, source = await origin.ask(deps, wanted.route, request)
    length = source.length
    if length is None and parts.is_whole_of(response, version):
        length = version.length
    part = parts.part_of(response, length)
    if part is not None and parts.is_of(part, version) and span.start in part.span:
        return part, source
    source.close()
    if is_origin_trouble(response.status):
        told = response.status if response.status in (429, 503) else 502  # These mean "try later".
        raise ProxyError(told, f"the origin answered {response.status} for a part of the body")
    if response.status in (200, 206, 404, 410, 412, 416):
        raise ChangedError(502, "the body changed at the origin")
    raise RefusedError(502, f"the origin answered {response.status} for a part of the body")


class ResumingSource:
    """Every request is `wanted`'s own, with its credentials."""

    def __init__(
        self, deps: Dependencies, wanted: FetchRequest, version: Version, span: range
    ) -> None:
        self.position = span.start
        self._deps = deps
        self._wanted = wanted
        self._version = version
        self._stop = span.stop
        self._source: UpstreamResponse | None = None
        self._coming = span

    async def read(self) -> bytes:
        """Empty at the span's end. Raises a ProxyError."""
        if self.position >= self._stop:
            return b""
        failure = ProxyError(502, "the origin's answer was cut short")
        for delay in RETRY_DELAYS:
            if delay:
                await self._deps.clock.sleep(delay)
            try:
                if chunk := await self._next():
                    return chunk
            except (ChangedError, RefusedError):
                raise
            except ProxyError as error:
                failure = error
            self.close()
        raise failure

    def close(self) -> None:
        if self._source is not None:
            self._source.close()
            self._source = None

    async def _next(self) -> bytes:
        if self._source is None:
            rest = range(self.position, self._stop)
            part, self._source = await ask_for_part(self._deps, self._wanted, self._version, rest)
            self._coming = part.span
        while self._coming and (chunk := await self._source.read()):
            self._deps.telemetry.stats.fetched_bytes += len(chunk)
            start, stop = self._coming.start, min(self._coming.stop, self._stop)
            self._coming = self._coming[len(chunk) :]
            if chunk := chunk[self.position - start : stop - start]:
                self.position += len(chunk)
                return chunk
        return b""
