"""A fill: one response from the origin on its way into the missing blocks of a file."""

import math

from dhproxy.cache.body.block_table import BLOCK
from dhproxy.cache.body.readers import Body
from dhproxy.cache.body.shared import Reader
from dhproxy.http.messages import ProxyError

NEAR = 2 * 2**20
"""Bytes that are sooner waited for, or read past, than asked for on another connection."""


class Fill:
    """It begins at the start of a block, and has its unfinished block in memory.

    Only its file changes it. Times are monotonic seconds.
    """

    def __init__(self, url: str, span: range, began: float, patience: float) -> None:
        self.url = url
        self.start = self.position = span.start + -span.start % BLOCK
        self.stop = span.stop
        self.began = began
        self.patience = patience
        """How long it goes on with no reader, if the rest could be had only by fetching all."""
        self.wanted_at = math.inf
        self.answered = False
        """Whether the origin has begun to send the right version."""
        self.seconds = 0.0
        """How long it waited for that."""
        self.ended = False
        self.failure: ProxyError | None = None
        self.readers: dict[Reader, None] = {}
        """Those that are waiting for it."""
        self._block = memoryview(b"")

    @property
    def waiters(self) -> int:
        return len(self.readers)

    @property
    def is_unwanted(self) -> bool:
        """Whether all its clients have left before the origin answered."""
        clients = (reader.client for reader in self.readers)
        return not self.answered and all(client and client.has_left for client in clients)

    def brings(self, offset: int, within: float) -> bool:
        """Whether that byte is in its unfinished block, or at most `within` bytes ahead."""
        return -(self.position % BLOCK) <= offset - self.position <= within and offset < self.stop

    def runs_into(self, other: "Fill") -> bool:
        """Whether it has come to a long span that the other is bringing."""
        at = self.position
        return other is not self and other.start <= at <= other.position and other.stop - at > NEAR

    def add(self, data: memoryview) -> int:
        """Returns how many bytes it took, which is none past the end of a block."""
        if not (within := self.position % BLOCK):
            self._block = memoryview(bytearray(BLOCK))
        count = min(len(data), BLOCK - within)
        self._block[within : within + count] = data[:count]
        self.position += count
        return count

    def take_block(self) -> memoryview:
        """The bytes of its last block, which end at `position`."""
        block, self._block = self._block[: self.position % BLOCK or BLOCK], memoryview(b"")
        return block

    def peek(self, start: int, stop: int) -> Body | None:
        """From the unfinished block."""
        first = self.position - self.position % BLOCK
        if not (self._block and first <= start < self.position):
            return None
        return self._block[start - first : min(stop, self.position) - first]

    async def wait(self, reader: Reader) -> None:
        """For its answer, more bytes or its end."""
        self.readers[reader] = None
        try:
            await reader.wait()
        finally:
            del self.readers[reader]

    def wake(self) -> None:
        for reader in self.readers:
            reader.wake()
