"""A body in a file, with its readers and the fills that bring what it lacks."""

import math
from collections.abc import Callable

from dhproxy.cache.body.block_file import BlockFile
from dhproxy.cache.body.block_table import BLOCK, LONGEST
from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.body.fill import NEAR, Fill
from dhproxy.cache.body.memory import MemoryBody, MemoryBudget
from dhproxy.cache.body.readers import Body, BrokenBodyError
from dhproxy.cache.body.shared import Reader, SharedBody
from dhproxy.http.messages import ProxyError
from dhproxy.http.parts import PART


class BodyFile(BlockFile, SharedBody):
    def __init__(self, space: FileSpace, length: int | None, path: str | None = None) -> None:
        super().__init__(space, length, path)
        self.readers = {}
        self.fills: list[Fill] = []
        self.restartable = True
        """False for a body with no validator. Its one fill is all that it will ever have."""
        self.seekable = False
        """Whether the origin is thought to answer ranges."""
        self.seconds = 0.0
        """How long fetching its blocks took."""
        self.hits = 0
        self._on_idle: list[Callable[[], None]] = []

    @property
    def retained(self) -> bool:
        return self.writable or self.restartable

    @property
    def complete(self) -> bool:
        return self.held == self.length

    @property
    def in_use(self) -> bool:
        return bool(self.fills or self.readers)

    @property
    def settled(self) -> bool:
        """Whether nothing is on its way into it."""
        return self._leaving or (not self.fills and self._writing is None)

    def stop_filling(self) -> None:
        """Leave the folder at once if fetches are writing to it, which could go on for hours."""
        if self.fills or not self.stored:
            self.leave_folder()

    def learn_of_origin(self, restartable: bool, seekable: bool) -> None:
        self.restartable, self.seekable = restartable, restartable and seekable

    def when_idle(self, callback: Callable[[], None]) -> None:
        """Call it once, as soon as the file has neither readers nor fills."""
        self._on_idle.append(callback)
        self._tell_if_idle()

    def outdate(self) -> None:
        self.outdated = True
        self.notify_storage()

    def fill_for(self, offset: int) -> Fill | None:
        """The fill, if any, for which that byte is best waited."""
        within = NEAR if self._is_seekable() else math.inf
        bringing = [fill for fill in self.fills if fill.brings(offset, within)]
        return max(bringing, key=lambda fill: fill.position, default=None)

    def begin_fill(self, fill: Fill) -> None:
        self.fills.append(fill)

    def restart_fill(self, fill: Fill) -> bool:
        """The origin is sending the whole body in place of the fill's span.

        False if the fill is needless, since another is bringing the whole already.
        """
        self.seekable = False
        if any(other.answered and other.brings(fill.start, math.inf) for other in self.fills):
            return False
        fill.start, fill.position, fill.stop = 0, 0, self._end(None)
        return True

    def answer_fill(self, fill: Fill, stop: int, now: float) -> None:
        """The origin has begun to send the right version, up to `stop`."""
        fill.stop, fill.answered, fill.seconds = min(fill.stop, stop), True, now - fill.began
        fill.wake()

    def write(self, fill: Fill, data: Body, now: float) -> bool:
        """False if the fill has no reason to go on."""
        rest = memoryview(data)[: fill.stop - fill.position]
        while rest:
            if fill.position % BLOCK == 0 and not self._goes_on(fill, now):
                return False
            rest = rest[fill.add(rest) :]
            if fill.position % BLOCK == 0 or fill.position == self.length:
                self._put_block(fill)
        self.size = max(self.size, fill.position)
        fill.wake()
        return True

    def finish_fill(self, fill: Fill) -> None:
        """The response has come to its proper end, which tells a length that it did not state."""
        if self.length is None:
            self.length = fill.position
            self._put_block(fill)

    def end_fill(self, fill: Fill, failure: ProxyError | None, now: float) -> None:
        if not fill.ended:
            fill.ended, fill.failure = True, failure and failure.with_traceback(None)
            fill.seconds = fill.seconds or now - fill.began
            self.fills.remove(fill)
            self.seconds = max(self.seconds, now - fill.began)
            self.notify_storage()
            self.wake()
            self._tell_if_idle()

    def bytes_at(self, start: int, stop: int | None) -> Body | None:
        if start >= (stop := self._end(stop)):
            return b""
        self._wake_writer()
        if self.has(start):
            return self.read_now(start, stop)
        return next(filter(None, (fill.peek(start, stop) for fill in self.fills)), None)

    async def await_bytes(self, reader: Reader, start: int, stop: int | None) -> Body | None:
        if self.has(start):
            if (chunk := await self.read(start, self._end(stop))) or not self.has(start):
                return chunk
        elif fill := self.fill_for(start):
            await fill.wait(reader)
            return None
        raise BrokenBodyError

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        self._wake_writer()
        count = self.sendable(start, self._end(stop))
        return (self.descriptor, count) if count else None

    def reader_left(self) -> None:
        self._wake_writer()
        self._tell_if_idle()

    async def read_whole(self, budget: MemoryBudget) -> Body | None:
        """All of it, in memory. None if blocks are missing, or the budget has no room."""
        body, length = MemoryBody(budget), self.length or 0
        body.begin(length, length)
        try:
            self.notice_changes()
            while body.retained and body.size < length:
                if (chunk := await self.read(body.size, length)) is None:
                    return None
                body.append(bytes(chunk))
            body.finish()
        finally:
            body.release()
        return body.whole

    def _end(self, stop: int | None) -> int:
        length = LONGEST if self.length is None else self.length
        return length if stop is None else min(stop, length)

    def _is_seekable(self) -> bool:
        return self.seekable and not self.outdated

    def _put_block(self, fill: Fill) -> None:
        if block := fill.take_block():
            self.put(fill.position - len(block), block)

    def _goes_on(self, fill: Fill, now: float) -> bool:
        """At the start of a block: whether any reader wants what the fill is bringing."""
        at = fill.position
        self.seconds = max(self.seconds, now - fill.began)
        if not self.restartable:
            return True
        if self.complete or not self.writable:
            return False
        spans = [span for reader in self.readers for span in reader.spans if span.stop > at]
        if self._is_seekable():
            if not self.gap(at, min(at + NEAR, fill.stop)) or any(map(fill.runs_into, self.fills)):
                return False
            spans = [span for span in spans if span.start <= at + NEAR]
        if spans or at - fill.start < PART or fill.stop - at <= PART:
            fill.wanted_at = now
            return True
        return self.stored and not self.seekable and now - fill.wanted_at <= fill.patience

    def _tell_if_idle(self) -> None:
        while self._on_idle and not self.in_use:
            self._on_idle.pop()()
