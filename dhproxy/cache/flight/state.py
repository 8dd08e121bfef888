"""The state machine of one fetch. Only its methods change it.

    REQUESTED ---receive--> RECEIVING ---publish--> STREAMING
        |                       |                       |
        +--------end------------+-----------------------+--> ENDED

Waiters may look at the head or the failure only once it is STREAMING or ENDED. A short body goes
from RECEIVING straight to ENDED, so that it lands before anyone wakes and is sent in one piece.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from dhproxy.cache.entry import Entry
from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.flight.shared_body import Client, Reader, SharedBody
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.not_stored import NotStored


class State(Enum):
    REQUESTED = auto()
    RECEIVING = auto()
    STREAMING = auto()
    ENDED = auto()


# Looking a member up in its enum is slow in Python 3.11.
_REQUESTED, _RECEIVING, _STREAMING, _ENDED = State


class Ending(StrEnum):
    STORED = "stored"
    SHARED = "shared"
    """Fit for every waiter, but too large or short-lived to store, or refused by the policy."""
    UNSHAREABLE = "unshareable"
    FAILED = "failed"
    TIMED_OUT = "timed_out"
    OUTDATED = "outdated"
    """Purged or invalidated on its way."""

    @classmethod
    def of_failure(cls, failure: ProxyError) -> "Ending":
        return cls.TIMED_OUT if failure.status == 504 else cls.FAILED


@dataclass(slots=True)
class ResponseHead:
    response: Response
    """Less Age and Content-Length, which each reply states for itself."""
    length: int | None
    age: bytes | None
    """As the origin stated it."""
    meta: CacheMeta
    key: str
    """Not the flight's, if the response varies in a way that was not known."""
    shareable: bool
    """Whether waiters that select the same variant may have it."""
    revalidated: Entry | None
    """The entry that a 304 confirmed, whose body is this response's."""
    file: BodyFile | None = None
    """Where the body is, if it is read in parts and not from the flight."""
    span: range | None = None
    """All that the flight has of the body, if that is a part which cannot be joined to others."""


class Flight:
    """Times are monotonic seconds, but for those that end in `_at`: they are the policy's."""

    state = _REQUESTED
    head: ResponseHead | None = None
    failure: ProxyError | None = None
    not_stored: NotStored | None = None
    outdated = False
    fills = False
    """Whether it is filling a file, whose readers decide how long it goes on."""
    background = False
    """Whether it was begun with no client to wait for it."""
    joins = 0
    head_starts = 0.0
    """The seconds by which those that joined came after the flight began, in all."""
    seconds = 0.0
    """How long the fetch took: to the last byte if the body was retained, and else to the head."""
    published_at = 0.0
    evicted_at: float | None = None
    """The `missed_at` of the page that left when this one landed."""
    _landed = False
    _purged_groups: frozenset[str] = frozenset()
    _departed = 0
    _abandoned_since: float | None = None

    def __init__(self, url: str, key: str, began: float, missed_at: float) -> None:
        self.url = url
        self.key = key
        self.began = began
        self.missed_at = missed_at
        self.body = SharedBody()

    @property
    def published(self) -> bool:
        return self.state is _STREAMING or self.state is _ENDED

    @property
    def will_store(self) -> bool:
        return self.head is not None and self.not_stored is None

    @property
    def waiters(self) -> int:
        """Less those that had closed their side when `abandoned_for` last counted."""
        return len(self.body.readers) - self._departed

    @property
    def ending(self) -> Ending:
        if self._landed:
            return Ending.STORED
        if self.failure is not None:
            return Ending.of_failure(self.failure)
        if self.outdated:
            return Ending.OUTDATED
        return Ending.SHARED if self.head and self.head.shareable else Ending.UNSHAREABLE

    def join(self, client: Client, now: float) -> Reader:
        """For a delayed hit. The request that began the flight joins the body alone."""
        self.joins += 1
        self.head_starts += now - self.began
        return self.body.join(client)

    def receive(self, head: ResponseHead, not_stored: NotStored | None) -> None:
        assert self.state is _REQUESTED
        self.state, self.head = _RECEIVING, head
        self.not_stored = not_stored or self.not_stored
        if not self._purged_groups.isdisjoint(head.meta.groups):
            self.outdate()

    def publish(self, published_at: float) -> None:
        assert self.state is _RECEIVING
        self.state, self.published_at = _STREAMING, published_at
        self.body.wake()

    def stop_timing(self, now: float) -> None:
        self.seconds = self.seconds or now - self.began

    def forgo_storing(self, reason: NotStored) -> None:
        self.not_stored = self.not_stored or reason

    def outdate(self) -> None:
        self.outdated = True
        self.forgo_storing(NotStored.PURGED)

    def outdate_if_in(self, group: str) -> None:
        """For a purge that comes before the head has said which groups it is in."""
        self._purged_groups |= {group}

    def fail(self, failure: ProxyError) -> None:
        self.failure = failure.with_traceback(None)
        self.forgo_storing(NotStored.ORIGIN_ERROR)

    def land(self, evicted: Entry | None) -> None:
        """Storage has taken the response."""
        assert self.will_store
        self._landed, self.evicted_at = True, evicted.missed_at if evicted else None

    def refuse(self) -> None:
        """The policy has turned the response down, which the paper counts as evicting it."""
        self.evicted_at = self.missed_at
        self.forgo_storing(NotStored.NOT_ADMITTED)

    def end(self, now: float, ended_at: float) -> None:
        assert self.state is not _ENDED
        if self.state is not _STREAMING:
            self.published_at = ended_at
        if not self._landed:
            self.forgo_storing(NotStored.ORIGIN_ERROR)
        self.state = _ENDED
        self.stop_timing(now)
        self.body.close()

    @property
    def is_unwanted(self) -> bool:
        """Whether all its clients have left before any response came."""
        return self.head is None and all(reader.client.has_left for reader in self.body.readers)

    def abandoned_for(self, now: float) -> float | None:
        """Seconds since a call first found nobody waiting. Call it now and then."""
        readers = self.body.readers
        self._departed = sum(reader.client.has_left for reader in readers)
        # Once bytes flow, a client that only closed its side is told from one that is gone.
        if len(readers) > (0 if self.published else self._departed):
            self._abandoned_since = None
        elif self._abandoned_since is None:
            self._abandoned_since = now
        else:
            return now - self._abandoned_since
        return None
