"""A body on its way from the origin to any number of clients, in memory or in a file.

A *retained* body keeps every byte, so that clients can join late and the body can be stored. It
runs at the origin's speed. Any other keeps a window, and runs at its slowest reader's speed.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from dhproxy.cache.body.readers import Body, RangeReader

WINDOW = 256 * 1024


class Client(Protocol):
    endless: bool

    @property
    def has_left(self) -> bool: ...


class Reader(RangeReader):
    """One place in a shared body. Unless that is retained, the reader can only go forwards."""

    __slots__ = ("_woken", "body", "client", "offset", "spans")

    def __init__(self, body: "SharedBody", client: Client | None) -> None:
        self.body = body
        self.client = client
        """None if the proxy reads for itself."""
        self.offset = 0
        self.spans: Sequence[range] = ()
        """What it is going to read of a file. Fills run for as long as they bring that."""
        self._woken: asyncio.Future[None] | None = None
        body.readers[self] = None

    def read_now(self, start: int, stop: int | None) -> Body | None:
        self.offset = start
        if chunk := self.body.bytes_at(start, stop):
            self.offset += len(chunk)
        return chunk

    async def read(self, start: int, stop: int | None) -> Body:
        while (chunk := self.read_now(start, stop)) is None:
            if chunk := await self.body.await_bytes(self, start, stop):
                break
        return chunk

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        self.offset = start
        return self.body.in_file(start, stop)

    def wait(self) -> asyncio.Future[None]:
        """For any news. A future of its own, since a client that leaves cancels it."""
        self._woken = asyncio.get_running_loop().create_future()
        return self._woken

    def wake(self) -> None:
        if self._woken is not None and not self._woken.done():
            self._woken.set_result(None)

    def close(self) -> None:
        if self in self.body.readers:
            del self.body.readers[self]
            self.body.reader_left()


class SharedBody(ABC):
    readers: dict[Reader, None]
    size = 0
    """The bytes that have come."""
    reserved = 0
    """The bytes of the memory budget that it holds."""
    _reader_moved: asyncio.Future[None] | None = None

    @property
    @abstractmethod
    def retained(self) -> bool: ...

    @property
    @abstractmethod
    def complete(self) -> bool: ...

    @abstractmethod
    def bytes_at(self, start: int, stop: int | None) -> Body | None:
        """As `RangeReader.read_now`, and at most a window."""

    @abstractmethod
    async def await_bytes(self, reader: Reader, start: int, stop: int | None) -> Body | None:
        """After `bytes_at` had none. Returns the bytes, or None when they may have come."""

    @abstractmethod
    def discard(self, stop: int) -> None:
        """No reader will ask for the bytes before `stop`."""

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        return None

    def wake(self) -> None:
        for reader in self.readers:
            reader.wake()

    def reader_left(self) -> None:
        self._wake_writer()

    async def make_room(self) -> bool:
        """Wait until the window has room. False if nobody is left to read it."""
        while self.readers:
            slowest = min(reader.offset for reader in self.readers)
            self.discard(slowest)
            if self.size - slowest <= max(WINDOW, self.reserved):
                return True
            self._reader_moved = asyncio.get_running_loop().create_future()
            await self._reader_moved
        return False

    def _wake_writer(self) -> None:
        if self._reader_moved is not None and not self._reader_moved.done():
            self._reader_moved.set_result(None)
