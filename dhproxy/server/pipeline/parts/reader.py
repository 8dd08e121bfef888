"""One request's way through a body in a file, whose missing parts it has fetched as it goes.

Whatever it asks of the origin, it asks with its own request. So no client's credentials fetch for
another, and none have to be kept.
"""

from dhproxy.cache.entry import Body
from dhproxy.cache.files.block_table import BLOCK
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.flight.shared_body import BrokenBodyError, Client, Reader
from dhproxy.cache.flight.state import Flight
from dhproxy.cache.storage.base import RangeReader
from dhproxy.http import forwarding, parts
from dhproxy.http.messages import ProxyError, Response
from dhproxy.outcome import Outcome
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import FetchRequest
from dhproxy.server.pipeline.parts.fill import NEAR, Fill, Tasks
from dhproxy.server.pipeline.parts.resume import ChangedError, RefusedError, ResumingSource

_MOST_FAILURES = 2
"""After this many fills in a row have brought it nothing, a reader fetches for itself alone."""


class PartReader(RangeReader):
    def __init__(
        self,
        deps: Dependencies,
        tasks: Tasks,
        wanted: FetchRequest,
        client: Client | None,
        head: Response,
        file: BodyFile,
        spans: list[range],
    ) -> None:
        self.file = file
        self.outcome: Outcome | None = None
        """A miss if `prepare` began a fill, and a delayed hit if it found one."""
        self._deps = deps
        self._tasks = tasks
        self._wanted = wanted
        self._client = client or _NOBODY
        self._head = head
        self._length = file.length or 0
        self._version = parts.version_of(head, file.length)
        self._place: tuple[Fill, Reader] | None = None
        self._own: ResumingSource | None = None
        self._own_chunk = memoryview(b"")
        file.wanted[self] = self._spans = spans

    async def prepare(self, may_fetch: bool = True) -> bool:
        """Whether the file will do, which is best known before the reply's head is sent.

        If any of the spans is missing, the origin must first show that it has the same version.
        """
        file = self.file
        file.notice_changes()
        if file.outdated:
            return False
        # What cannot be mended in the middle of a reply is all checked before it.
        checked = [span[:NEAR] for span in self._spans[:1]] if self._version else self._spans
        for span in checked:
            if not await file.check(span) and file.gap(span.start, span.stop) is None:
                return False
        if self._version is None and self._first_missing():
            self._discard_file()
            return False
        while missing := self._first_missing():
            running = self._running(missing.start)
            if not (may_fetch and (fill := running or self._start(missing))):
                return False
            self.outcome = Outcome.DELAYED_HIT if running else Outcome.MISS
            while not (fill.answered or fill.ended):
                await self._wait(fill)
            failure = fill.failure
            if fill.answered:
                break
            if isinstance(failure, ChangedError) or (
                isinstance(failure, RefusedError) and not running
            ):
                return False
            if failure is None or isinstance(failure, RefusedError):
                continue
            if not (running and failure.status == 429):  # That would be another client's limit.
                raise ProxyError(failure.status, str(failure), failure.limit)
        return True

    def close(self) -> None:
        del self.file.wanted[self]
        self._leave()
        if self._own is not None:
            self._own.close()

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        count = self.file.sendable(start, self._length if stop is None else stop)
        return (self.file.descriptor, count) if count and self._own is None else None

    def read_now(self, start: int, stop: int | None) -> Body | None:
        stop = self._length if stop is None else stop
        if start >= stop:
            return b""
        if self.file.has(start):
            return self.file.read_now(start, stop)
        for fill in self.file.fills:
            if chunk := fill.peek(start, stop):
                return memoryview(chunk)
        return None

    async def read(self, start: int, stop: int | None) -> Body:
        stop, failures = self._length if stop is None else stop, 0
        if self._own is not None and start < stop:
            return await self._read_own(start, stop)
        while (chunk := self.read_now(start, stop)) is None:
            if self.file.has(start):
                if (chunk := await self.file.read(start, stop)) is not None:
                    break
                if self.file.has(start):
                    return await self._read_own(start, stop)
            fill = self._running(start)
            if fill is None and failures < _MOST_FAILURES:
                fill = self._start(range(start, stop))
            if fill is None:
                return await self._read_own(start, stop)
            await self._wait(fill)
            failures += fill.ended
        return chunk

    def _first_missing(self) -> range | None:
        for span in self._spans:
            if gap := self.file.gap(span.start, span.stop):
                return range(max(gap.start, span.start), span.stop)
        return None

    def _running(self, offset: int) -> Fill | None:
        bringing: list[Fill] = [fill for fill in self.file.fills if fill.reaches_soon(offset)]
        return max(bringing, key=lambda fill: fill.position, default=None)

    def _start(self, span: range) -> Fill | None:
        """For the missing blocks at the span's start. None if the file cannot take them."""
        deps, file, wanted = self._deps, self.file, self._wanted
        if self._version is None or file.outdated or not file.writable:
            return None
        forwarding.refuse_loop(wanted.request, deps.hop)
        start = span.start - span.start % BLOCK
        gap = file.gap(start, max(span.stop, start + parts.PART))
        assert gap is not None
        flight = Flight(wanted.url, wanted.key, deps.clock.monotonic(), deps.scheduler.now())
        fill = Fill(deps, flight, file, gap)
        fill.start(self._tasks, wanted, self._head, self._version)
        return fill

    async def _wait(self, fill: Fill) -> None:
        if self._place is None or self._place[0] is not fill:
            self._leave()
            self._place = fill, fill.flight.body.join(self._client)
        await self._place[1].wait()

    def _leave(self) -> None:
        if self._place is not None:
            fill, place = self._place
            fill.flight.body.leave(place)
            self._place = None

    async def _read_own(self, start: int, stop: int) -> Body:
        """Straight from the origin, at this client's pace."""
        if self._version is None:
            self._discard_file()
            raise BrokenBodyError
        own, chunk = self._own, self._own_chunk
        if own is not None and own.position - len(chunk) <= start < own.position:
            return chunk[start - own.position :][: stop - start]
        if own is None or own.position != start or not (data := await own.read()):
            if own is not None:
                own.close()
            self._leave()
            self.file.wanted[self] = []
            self._own = ResumingSource(self._deps, self._wanted, self._version, range(start, stop))
            data = await self._own.read()
        self._own_chunk = memoryview(data)
        return self._own_chunk[: stop - start]

    def _discard_file(self) -> None:
        self.file.outdated = True
        self.file.notify_storage()


class _Nobody:
    """In the place of a client, for a reader that is the proxy's own."""

    endless = False
    has_left = True

    def pin(self, entry: object) -> None:
        pass


_NOBODY = _Nobody()
