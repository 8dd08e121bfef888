"""A body that is collected in memory, within a budget, and read while it comes."""

import mmap
from bisect import bisect_right
from collections.abc import Callable

from dhproxy.cache.body.readers import Body, BrokenBodyError
from dhproxy.cache.body.shared import WINDOW, Reader, SharedBody

SMALL_BODY = 256 * 1024
SMALL_BODY_RESERVE = 8 * 2**20
"""Beyond the budget, for small bodies, so that large ones never crowd them out."""
_WORTH_A_CHUNK = 4096
_WORTH_A_MAPPING = 2**21


class MemoryBudget:
    """The bytes that bodies on their way retain between them."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self.owed = 0
        """What evicted bodies take beyond their own allowance, until their readers are done."""
        self.spare: Callable[[], float] = lambda: 0
        """Room that entries are not using, which bodies of known length may take as well."""


class MemoryBody(SharedBody):
    """Readers may join before `begin`."""

    retained = complete = False

    def __init__(self, budget: MemoryBudget) -> None:
        self.readers = {}
        self.size = self.reserved = self._limit = 0
        self.retained = self.complete = self.broken = False
        self.whole: Body | None = None
        """All of it, once a retained body is complete."""
        self._budget = budget
        self._chunks: list[Body] = []
        self._ends: list[int] = []
        self._mapping: memoryview | None = None

    def begin(self, length: int | None, limit: int, start: int = 0) -> None:
        """It retains at most `limit` bytes. `start` is the offset of the first that will come."""
        self._limit, self.size = limit, start
        self.retained = limit > 0 and self._reserve(length or 0, self._budget.spare())
        # Joining chunks would take the room twice, and the heap would not give either back.
        if self.retained and length and length >= _WORTH_A_MAPPING:
            self._mapping = memoryview(mmap.mmap(-1, length, mmap.MAP_PRIVATE))

    def append(self, chunk: bytes) -> None:
        start, self.size = self.size, self.size + len(chunk)
        if self._mapping is not None:
            self._mapping[start : self.size] = chunk
            self._chunks, self._ends = [self._mapping[: self.size]], [self.size]
        elif self._chunks and len(self._chunks[-1]) + len(chunk) <= _WORTH_A_CHUNK:
            # A body that comes a byte at a time would otherwise take many times its size.
            self._chunks[-1], self._ends[-1] = bytes(self._chunks[-1]) + chunk, self.size
        else:
            self._chunks.append(chunk)
            self._ends.append(self.size)
        if self.retained and self.size > self.reserved:
            self.retained = self._reserve(self.size)

    def finish(self) -> None:
        self.complete = True
        if self.retained:
            if len(self._chunks) != 1:
                self._chunks, self._ends = [b"".join(self._chunks)], [self.size]
            self.whole = self._chunks[0]

    def close(self) -> None:
        """The fetch is over, however that came about. The caller wakes the readers."""
        self.broken = not self.complete
        if not self.readers:
            self.release()

    def release(self) -> None:
        """Give the room back. It may be called again."""
        self._budget.used -= self.reserved
        self.reserved = 0

    def hand_over(self, other: SharedBody) -> list[Body]:
        """Its readers go on in `other`. Returns the bytes so far, which the caller puts there.

        They keep their room in the budget until `release`.
        """
        for reader in self.readers:
            reader.body = other
        other.readers |= self.readers
        chunks, self._chunks, self.readers = self._chunks, [], {}
        return chunks

    def bytes_at(self, start: int, stop: int | None) -> Body | None:
        if self.broken:
            raise BrokenBodyError
        if start == stop or (self.complete and start >= self.size):
            return b""
        self._wake_writer()  # Even with nothing to give: the reader may have skipped ahead.
        if start >= self.size:
            if not self.retained and len(self.readers) == 1:
                self.discard(start)  # The origin may be slow to send more.
            return None
        at = bisect_right(self._ends, start)
        chunk = self._chunks[at]
        offset = self._ends[at] - len(chunk)
        stop = start + WINDOW if stop is None else min(start + WINDOW, stop)
        return memoryview(chunk)[start - offset : stop - offset]

    async def await_bytes(self, reader: Reader, start: int, stop: int | None) -> None:
        await reader.wait()

    def discard(self, stop: int) -> None:
        passed = bisect_right(self._ends, stop)
        del self._chunks[:passed], self._ends[:passed]
        if len(self.readers) == 1 and self.size - stop <= WINDOW:
            self.release()

    def reader_left(self) -> None:
        if not (self.complete or self.broken):
            self._wake_writer()
        elif self.reserved and not self.readers:
            self.release()

    def _reserve(self, total: int, spare: float = 0) -> bool:
        more, budget = total - self.reserved, self._budget
        room = budget.limit + spare + SMALL_BODY_RESERVE * (total <= SMALL_BODY)
        if total > self._limit or (more and budget.used + budget.owed + more > room):
            return False
        budget.used += more
        self.reserved = total
        return True
