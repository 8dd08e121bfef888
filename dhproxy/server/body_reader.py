"""Bytes that a socket pushes and a coroutine pulls: an upload, or one direction of a tunnel."""

import asyncio
from collections import deque
from collections.abc import Callable

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError

_HIGH_WATER = 64 * 1024
_WORTH_A_CHUNK = 1024
"""Smaller ones are joined, since each takes some 50 bytes besides its own."""


class BodyReader:
    """Calls `update_reading` when `full` changes, so that its owner can stop or resume reading."""

    def __init__(self, update_reading: Callable[[], None]) -> None:
        self.full = False
        self.ended = False
        self._update_reading = update_reading
        self._chunks: deque[bytes] = deque()
        self._bytes = 0
        self._error: ProxyError | None = None
        self._reader: asyncio.Future[None] | None = None

    def feed(self, chunk: bytes) -> None:
        if not chunk:
            return
        if self._chunks and len(self._chunks[-1]) + len(chunk) <= _WORTH_A_CHUNK:
            self._chunks[-1] += chunk
        else:
            self._chunks.append(chunk)
        self._bytes += len(chunk)
        self._wake()
        if self._bytes > _HIGH_WATER and not self.full:
            self.full = True
            self._update_reading()

    def put_back(self, data: bytes) -> None:
        """Have the next read begin with what earlier ones gave."""
        if data:
            self._chunks.appendleft(data)
            self._bytes += len(data)

    def end(self) -> None:
        self.ended = self._error is None
        self._wake()

    def fail(self, error: ProxyError) -> None:
        if not self.ended:
            self._error = self._error or error
            self._wake()

    async def read(self) -> bytes:
        """All that has come since the last read. Empty at the end."""
        while not (self._chunks or self.ended or self._error):
            self._reader = asyncio.get_running_loop().create_future()
            await self._reader
        if self._error and not self._chunks:
            raise self._error
        data = b"".join(self._chunks)
        self._chunks.clear()
        self._bytes = 0
        if self.full:
            self.full = False
            self._update_reading()
        return data

    def _wake(self) -> None:
        if self._reader is not None and not self._reader.done():
            self._reader.set_result(None)


async def read_upload(body: BodyReader, clock: Clock, timeout: float) -> bytes:
    try:
        async with clock.timeout(timeout):
            return await body.read()
    except TimeoutError:
        raise ProxyError(408, "the request's body took too long to arrive") from None
