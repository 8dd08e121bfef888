"""One request's way through a body in a file, whose missing parts it has fetched as it goes.

Whatever it asks of the origin, it asks with its own request. So no client's credentials begin a
fetch for another, and none have to be kept.
"""

import contextlib

from dhproxy.cache.body.block_table import BLOCK
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.fill import NEAR, Fill
from dhproxy.cache.body.readers import Body, BrokenBodyError, RangeReader, SequentialReader
from dhproxy.cache.body.shared import Client, Reader
from dhproxy.http import forwarding, parts
from dhproxy.http.messages import ProxyError, Response
from dhproxy.outcome import Outcome
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts import fill as fills
from dhproxy.server.pipeline.parts.resume import ChangedError, RefusedError, Source


class UnusableFileError(Exception):
    """The file lacks bytes that this request cannot add. Nothing has been sent."""

    def __init__(self, file: BodyFile, failure: ProxyError | None = None) -> None:
        self.outdated = file.outdated
        self.failure = failure
        """The origin's, if that is why."""


class PartReader(RangeReader):
    """It reads `spans` of the file, whose response is `head`, for a `client` or for the proxy."""

    def __init__(
        self,
        deps: Dependencies,
        fetch_request: FetchRequest,
        client: Client | None,
        head: Response,
        file: BodyFile,
        spans: list[range],
    ) -> None:
        self.file = file
        self.outcome: Outcome | None = None
        """A miss if `prepare` began a fill, and a delayed hit if it found one."""
        self._deps = deps
        self._fetch_request = fetch_request
        self._head = head
        self._length = file.length or 0
        self._has_version = parts.can_be_fetched(fetch_request.request, head, file.length)
        self._place = Reader(file, client)
        self._place.spans = spans
        self._own: tuple[Source, SequentialReader] | None = None

    async def prepare(self, may_fetch: bool) -> None:
        """Raises unless the file will do, which is best known before the reply's head is sent.

        If any of the spans is missing, the origin must first show that it has the same version.
        """
        file, spans = self.file, self._place.spans
        file.notice_changes()
        if file.outdated:
            raise UnusableFileError(file)
        # What cannot be mended in the middle of a reply is all checked before it.
        for span in [span[:NEAR] for span in spans[:1]] if self._has_version else spans:
            if not await file.check(span) and file.gap(span.start, span.stop) is None:
                raise UnusableFileError(file)
        while missing := self._first_missing():
            if not self._has_version:
                file.outdate()
            running = file.fill_for(missing.start)
            if not (may_fetch and (fill := running or self._start_fill(missing))):
                raise UnusableFileError(file)
            self.outcome = Outcome.DELAYED_HIT if running else Outcome.MISS
            while not (fill.answered or fill.ended):
                await fill.wait(self._place)
            if fill.answered:
                return
            failure = fill.failure
            refused = isinstance(failure, RefusedError)
            # A refusal or a rate limit may be for the other client alone.
            if failure and not (running and (refused or failure.limit or failure.status == 429)):
                changed = isinstance(failure, ChangedError)
                raise UnusableFileError(file, None if refused or changed else failure)

    async def fetch_missing(self) -> None:
        """Wait until the file has all of the spans. Raises BrokenBodyError."""
        while missing := self._first_missing():
            at = missing.start
            while at < missing.stop and not self.file.has(at):
                at += len(await self._read_shared(at, missing.stop))

    def close(self) -> None:
        self._place.close()
        if self._own is not None:
            self._own[0].close()

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        return None if self._own else self._place.in_file(start, stop)

    def read_now(self, start: int, stop: int | None) -> Body | None:
        return self._place.read_now(start, stop)

    async def read(self, start: int, stop: int | None) -> Body:
        stop = self._length if stop is None else stop
        if self._own is None or start >= stop:
            with contextlib.suppress(BrokenBodyError):
                return await self._read_shared(start, stop)
        return await self._read_own(start, stop)

    async def _read_shared(self, start: int, stop: int) -> Body:
        try:
            return await self._place.read(start, stop)
        except BrokenBodyError:
            if self.file.has(start) or not self._start_fill(range(start, stop)):
                raise
        return await self._place.read(start, stop)

    async def _read_own(self, start: int, stop: int) -> Body:
        """Straight from the origin at this client's pace, since the file cannot take the bytes."""
        if not self._has_version:
            self.file.outdate()
            raise BrokenBodyError
        if self._own is None or self._own[0].stop != stop or not self._own[1].continues(start):
            if self._own is not None:
                self._own[0].close()
            self._place.spans = ()
            source = self._source()
            source.narrow(range(start, stop))
            self._own = source, SequentialReader(source.read, start)
        return await self._own[1].read(start, stop)

    def _first_missing(self) -> range | None:
        for span in self._place.spans:
            if gap := self.file.gap(span.start, span.stop):
                return range(max(gap.start, span.start), span.stop)
        return None

    def _start_fill(self, span: range) -> Fill | None:
        """For the missing blocks at the span's start. None if the file cannot take them."""
        file, fetch_request = self.file, self._fetch_request
        if not self._has_version or file.outdated or not file.writable:
            return None
        forwarding.refuse_loop(fetch_request.request, self._deps.hop)
        start = span.start - span.start % BLOCK
        gap = file.gap(start, max(span.stop, start + parts.PART))
        assert gap is not None
        source = self._source()
        source.shared = True
        return fills.start(self._deps, fetch_request.url, file, gap, source)

    def _source(self) -> Source:
        deps, asked = self._deps, self._fetch_request
        request = asked.for_origin(deps, [])
        request.method = b"GET"
        return Source(deps, asked.route, asked.request, request, self._head, self._length)
