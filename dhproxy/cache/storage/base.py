"""A reader of a body's byte ranges, and a writer of a body."""

from abc import ABC, abstractmethod

from dhproxy.cache.entry import Body
from dhproxy.cache.files.body_file import BodyFile


class RangeReader(ABC):
    """One client's access to a body. Each call gives the bytes from `start` on, but none from
    `stop` on. They may be fewer than that, and are empty only at `stop` or at the body's end.
    """

    __slots__ = ()

    @abstractmethod
    def read_now(self, start: int, stop: int | None) -> Body | None:
        """None if they would have to be waited for."""

    @abstractmethod
    async def read(self, start: int, stop: int | None) -> Body: ...

    def in_file(self, start: int, stop: int | None) -> tuple[int, int] | None:
        """A descriptor, and how many of them can be sent from it at once, at the same offsets."""
        return None

    def close(self) -> None:  # noqa: B027
        """The reply is over."""


class BodyWriter(ABC):
    """Takes a body as it arrives, and gives its bytes back meanwhile."""

    size = 0
    retained = False
    """Whether it has room for every byte. If not, the caller must `discard` what has been read."""
    reserved = 0
    """The bytes of memory that it holds."""
    file: BodyFile | None = None

    @abstractmethod
    def append(self, chunk: bytes) -> None: ...

    @abstractmethod
    def peek(self, start: int, stop: int) -> Body | None:
        """Some of that range, whose start must have been appended. None if only `file` has it."""

    @abstractmethod
    def discard(self, stop: int) -> None:
        """Nobody will ask for the bytes before `stop`."""

    @abstractmethod
    def finish(self) -> Body | None:
        """The body for an entry, if it was retained in memory."""

    @abstractmethod
    def release(self) -> None:
        """Give the room back. It may be called again."""
