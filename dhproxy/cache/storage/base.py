"""The storage interface: a lookup that never waits, a reader of byte ranges, and a writer."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from dhproxy.cache.entry import Body, Entry
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.purge import Purge
from dhproxy.http.fields import Index
from dhproxy.policies.base import Policy
from dhproxy.policies.capacity import Capacity

Keep = Callable[[str, str], str | None]
"""From an entry's url and source: the source that it has from now on, or None if it must go."""


_NO_KEY = "#"


def coldest_first(
    capacity: Capacity, now: Callable[[], float], k: int = 0, max_bytes: float = 0
) -> Iterator[str]:
    """Take keys out in the order of the policy's choice, until the rest are within these limits."""
    policy, sizes = capacity.policy, capacity.sizes
    while len(sizes) > k or capacity.bytes > max_bytes:
        key = policy.evict_more(_NO_KEY, now(), 1.0, 0)
        if key not in sizes:  # A user's policy may refuse every landing.
            policy.forget(key := next(iter(sizes)))
        capacity.bytes -= sizes.pop(key)
        yield key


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


class Storage(ABC):
    """`get` sees what is in memory, so that looking up and joining a flight stay one step.

    With a disk, `load` brings an entry there first.
    """

    has_disk = False
    purged_later = 0
    """Entries that a purge removed after it had returned, since they were only on the disk."""
    evictions = 0
    bypasses = 0
    """Landing entries that the policy refused."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def used_bytes(self) -> int:
        """The memory that entries take."""

    @property
    @abstractmethod
    def reserved_bytes(self) -> int:
        """The memory that writers hold."""

    @property
    def disk_bytes(self) -> int:
        return 0

    @abstractmethod
    def list_keys(self) -> list[str]:
        """In order of landing."""

    @abstractmethod
    def varies(self, url: str) -> bool: ...

    @abstractmethod
    def key_of(self, url: str, index: Index, decodes: bool = False) -> str:
        """The key that a request with these fields selects. See `key.find_key`."""

    @abstractmethod
    def get(self, key: str) -> Entry | None: ...

    def load(self, url: str, key: str) -> asyncio.Future[bool] | None:
        """What to wait for before `get`, if anything. It says whether the entry came. After it,
        `key_of` may know better.
        """
        return None

    async def load_covered(self, purge: Purge, most: int) -> None:  # noqa: B027
        """Before `covered_by`."""

    async def with_body(self, entry: Entry) -> Entry | None:
        """A filed entry with its body in memory. None if that lacks parts, or there is no room."""
        return None

    def new_file(self, length: int | None) -> BodyFile | None:
        """For a body that can land as a file. None if it cannot."""
        return None

    async def sync(self) -> bool:
        """Wait until every purge would outlast a crash. False if one would not."""
        return True

    @abstractmethod
    def reader(self, entry: Entry) -> RangeReader:
        """For a body in memory. It goes on working if the entry is evicted or purged."""

    @abstractmethod
    def writer(self, length: int | None, limit: int) -> BodyWriter:
        """For a body of `length` bytes, if that is known. It retains at most `limit`."""

    @abstractmethod
    def request(self, key: str) -> None:
        """Tell the policy of a hit, a delayed hit or a miss."""

    @abstractmethod
    def abandon(self, key: str) -> None:
        """A fetch for `key` will not land."""

    @abstractmethod
    def land(self, entry: Entry) -> list[Entry]:
        """Returns who left to make room, or `entry` itself if it was refused."""

    def resize(self, entry: Entry) -> None:
        """A stored entry has gained a copy in another coding, which takes memory."""
        self.land(entry)

    @abstractmethod
    def remove(self, key: str) -> None: ...

    @abstractmethod
    def covered_by(self, purge: Purge) -> list[Entry]:
        """What it would remove. The policy does not hear of this."""

    @abstractmethod
    def purge(self, purge: Purge) -> int:
        """Returns how many entries left."""

    @abstractmethod
    def reshape(self, policy: Policy, max_bytes: int) -> Iterator[None]:
        """Have the old policy evict down to the new limits, and hand the rest to the new one.

        Each step deals with one entry. They are all served meanwhile.
        """

    def sweep(self, keep: Keep) -> Iterator[None]:
        """Each step looks at one entry."""
        for key in self.list_keys():
            if (entry := self.get(key)) is not None:
                self._review(entry, keep)
            yield

    def _review(self, entry: Entry, keep: Keep) -> None:
        if (source := keep(entry.url, entry.source)) is None:
            self.remove(entry.key)
        else:
            entry.source = source
