"""How a reply reads a body, and the readers of bodies that nobody else shares."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

Body = bytes | memoryview


class BrokenBodyError(Exception):
    """The rest of the body will not come."""


class RangeReader(ABC):
    """One client's access to a body. Each call gives the bytes from `start` on, but none from
    `stop` on. They may be fewer than that, and are empty only at `stop` or at the body's end.
    """

    __slots__ = ()

    @abstractmethod
    def read_now(self, start: int, stop: int | None) -> Body | None:
        """None if the bytes would have to be waited for."""

    @abstractmethod
    async def read(self, start: int, stop: int | None) -> Body: ...

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        """A descriptor, and how many bytes can be sent from it at once, at the same offsets."""
        return None

    def close(self) -> None:  # noqa: B027
        """The reply is over."""


class MemoryReader(RangeReader):
    __slots__ = ("_body",)

    def __init__(self, body: Body) -> None:
        self._body = body

    def read_now(self, start: int, stop: int | None) -> Body:
        return memoryview(self._body)[start:stop]

    async def read(self, start: int, stop: int | None) -> Body:
        return self.read_now(start, stop)


class SequentialReader(RangeReader):
    """For bytes that come once and in order, from `position` on. It keeps one chunk of them."""

    def __init__(self, next_chunk: Callable[[], Awaitable[Body]], position: int = 0) -> None:
        self.position = position
        self._next_chunk = next_chunk
        self._chunk: Body = b""

    def continues(self, start: int) -> bool:
        return self.position - len(self._chunk) <= start <= self.position

    def read_now(self, start: int, stop: int | None) -> Body | None:
        if start == stop:
            return b""
        if start < self.position:
            return memoryview(self._chunk)[start - self.position :][: stop and stop - start]
        self._chunk = b""
        return None

    async def read(self, start: int, stop: int | None) -> Body:
        if (chunk := self.read_now(start, stop)) is not None:
            return chunk
        self._chunk = await self._next_chunk()
        self.position += len(self._chunk)
        return self.read_now(start, stop) or b""
