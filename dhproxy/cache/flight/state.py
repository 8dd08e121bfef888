"""The state machine of one fetch. Only its methods change it.

    REQUESTED ---receive--> RECEIVING ---publish--> STREAMING
        |                       |                       |
        +--------end------------+-----------------------+--> ENDED

Waiters may look at the head or the failure only once it is STREAMING or ENDED. A short body goes
from RECEIVING straight to ENDED, so that it lands before anyone wakes and is sent in one piece.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.memory import MemoryBody, MemoryBudget
from dhproxy.cache.body.readers import Body
from dhproxy.cache.body.shared import Client, Reader
from dhproxy.cache.entry import prepared_head, recoded
from dhproxy.cache.entry.entry import Entry
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.compression import Form
from dhproxy.http.failures import Failure
from dhproxy.http.messages import ProxyError, Response, has_body
from dhproxy.http.not_stored import NotStored


class State(Enum):
    REQUESTED = auto()
    RECEIVING = auto()
    STREAMING = auto()
    ENDED = auto()


# Looking a member up in its enum is slow in Python 3.11.
_REQUESTED, _RECEIVING, _STREAMING, _ENDED = State
_MOST_PURGES = 1000
"""By group, while a flight has no head. After more it is outdated, whatever its groups."""


class Ending(StrEnum):
    STORED = "stored"
    SHARED = "shared"
    """Fit for every waiter, but too large or short-lived to store, or refused by the policy."""
    UNSHAREABLE = "unshareable"
    FAILED = "failed"
    TIMED_OUT = "timed_out"
    OUTDATED = "outdated"
    """Purged or invalidated on its way."""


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
    form: Form | None
    """With `--compress`, if it is storable."""
    span: range | None = None
    """All that the flight has of the body, if that is a part which cannot be joined to others."""
    failure: Failure | None = None
    """If its status says that the origin is in trouble."""


class Flight:
    """Times are monotonic seconds, but for those that end in `_at`: they are the policy's."""

    def __init__(
        self,
        url: str,
        key: str,
        route_id: str,
        began: float,
        missed_at: float,
        budget: MemoryBudget,
    ) -> None:
        self.url = url
        self.key = key
        self.route_id = route_id
        self.began = began
        self.missed_at = missed_at
        self.state = _REQUESTED
        self.published = False
        """Whether it is STREAMING or ENDED."""
        self.head: ResponseHead | None = None
        self._memory = MemoryBody(budget)
        self.body: MemoryBody | BodyFile = self._memory
        self.failure: ProxyError | None = None
        self.not_stored: NotStored | None = None
        self.will_store = False
        """Whether it has a head, and so far no reason not to store it."""
        self.outdated = False
        self.landed: Entry | None = None
        self.open_entry: Entry | None = None
        """Its response, if that is a file that any request can read, and complete, by itself."""
        self.background = False
        """Whether it was begun with no client to wait for it."""
        self.is_ahead = False
        """Whether its request is the proxy's own, too."""
        self.joins = 0
        self.head_starts = 0.0
        """The seconds by which those that joined came after the flight began, in all."""
        self.seconds = 0.0
        """How long the fetch took: to the last byte if that was retained, and else to the head."""
        self.published_at = 0.0
        self.evicted_at: float | None = None
        """The `missed_at` of the page that left when this one landed."""
        self._purged_groups: tuple[frozenset[str], ...] = ()
        self._departed = 0
        self._abandoned_since: float | None = None

    @property
    def readers(self) -> dict[Reader, None]:
        return self.body.readers

    @property
    def length(self) -> int | None:
        """That of the whole body, as soon as it is known and all of it can be read."""
        if self.head is not None and self.head.length is not None:
            return self.head.length
        return self.body.size if self.body.complete and self.body.retained else None

    @property
    def is_collecting(self) -> bool:
        """Whether waiting will bring the whole body, so that it can be read in any order."""
        body = self.body
        coming = self.state is not _ENDED and self.open_entry is None
        return coming and body.retained and not body.complete

    @property
    def waiters(self) -> int:
        """Less those that had closed their side when `abandoned_for` last counted."""
        if self.body is self._memory:
            return len(self.body.readers) - self._departed
        return len(self._clients()) - self._departed

    @property
    def ending(self) -> Ending:
        """Unless it has a failure."""
        if self.landed is not None:
            return Ending.STORED
        if self.outdated:
            return Ending.OUTDATED
        return Ending.SHARED if self.head and self.head.shareable else Ending.UNSHAREABLE

    def join(self, client: Client, now: float) -> Reader:
        """For a delayed hit. The request that began the flight joins the body alone."""
        self.joins += 1
        self.head_starts += now - self.began
        return Reader(self.body, client)

    def begin_body(self, length: int | None, limit: int, start: int) -> bool:
        """Returns whether memory has room for it. See `MemoryBody.begin`."""
        self._memory.begin(length, limit, start)
        return self._memory.retained

    def move_body(self, file: BodyFile) -> list[Body]:
        """Its readers go on in the file. Returns the bytes so far, for the file's first fill."""
        self.body = file
        return self._memory.hand_over(file)

    def release_memory(self) -> None:
        """The bytes that moved to a file have been written, or read by all."""
        self._memory.release()

    def to_entry(self) -> Entry | None:
        """None until there is a body for it: a whole one, or a file that can gain its parts."""
        head, arrived = self.head, self.body
        if head is None:
            return None
        body: Body | None = None
        if head.revalidated:
            body, file = head.revalidated.body, head.revalidated.file
        elif isinstance(arrived, MemoryBody):
            body, file = arrived.whole, None
        elif arrived.restartable or (arrived.complete and arrived.retained):
            body, file = b"", arrived
        if body is None:
            return None
        status = head.response.status
        entry = Entry(
            self.url,
            head.key,
            self.route_id,
            status,
            prepared_head.prepare(head.response),
            body if has_body(status) else b"",
            head.meta,
            self.seconds,
            self.missed_at,
        )
        entry.file = file
        if head.revalidated:
            recoded.inherit(entry, head.revalidated)
        return entry

    def receive(self, head: ResponseHead, not_stored: NotStored | None) -> None:
        assert self.state is _REQUESTED
        self.state, self.head = _RECEIVING, head
        self.not_stored = not_stored or self.not_stored
        self.will_store = self.not_stored is None
        if self._purged_groups and not all(map(head.meta.groups.isdisjoint, self._purged_groups)):
            self.outdate()

    def publish(self, published_at: float) -> None:
        assert self.state is _RECEIVING
        self.state, self.published, self.published_at = _STREAMING, True, published_at
        self.body.wake()

    def mark_background(self, is_ahead: bool) -> None:
        self.background, self.is_ahead = True, is_ahead

    def open(self, entry: Entry) -> None:
        self.open_entry = entry

    def stop_timing(self, now: float) -> None:
        self.seconds = self.seconds or now - self.began

    def forgo_storing(self, reason: NotStored) -> None:
        self.not_stored, self.will_store = self.not_stored or reason, False

    def outdate(self) -> None:
        self.outdated = True
        self.forgo_storing(NotStored.PURGED)

    def outdate_if_in(self, groups: frozenset[str]) -> None:
        """For a purge that comes before the head has said which groups it is in."""
        if len(self._purged_groups) < _MOST_PURGES:
            self._purged_groups += (groups,)
        else:
            self.outdate()

    def fail(self, failure: ProxyError) -> None:
        self.failure = failure.with_traceback(None)
        self.forgo_storing(NotStored.ORIGIN_ERROR)

    def land(self, entry: Entry, evicted: Entry | None) -> None:
        """Storage has taken the response."""
        assert self.will_store
        self.landed, self.evicted_at = entry, evicted.missed_at if evicted else None
        self._memory.release()

    def refuse(self) -> None:
        """The policy has turned the response down, which the paper counts as evicting it."""
        self.evicted_at = self.missed_at
        self.forgo_storing(NotStored.NOT_ADMITTED)

    def end(self, now: float, ended_at: float) -> None:
        assert self.state is not _ENDED
        if self.state is not _STREAMING:
            self.published_at = ended_at
        if self.landed is None:
            self.forgo_storing(NotStored.ORIGIN_ERROR)
        self.state, self.published = _ENDED, True
        self.seconds = self.seconds or now - self.began
        self._memory.close()
        self.body.wake()

    @property
    def is_unwanted(self) -> bool:
        """Whether all its clients have left before any response came."""
        return self.head is None and all(client.has_left for client in self._clients())

    @property
    def is_useless(self) -> bool:
        """Whether its body is of no use to any request but those that are reading it."""
        kept = self.body.retained and (self.will_store or self.body is self._memory)
        return self.published and not (kept or self.open_entry)

    def abandoned_for(self, now: float) -> float | None:
        """Seconds since a call first found nobody waiting. Call it now and then."""
        clients = self._clients()
        self._departed = sum(client.has_left for client in clients)
        # Once bytes flow, a client that only closed its side is told from one that is gone.
        if len(clients) > (0 if self.published else self._departed):
            self._abandoned_since = None
        elif self._abandoned_since is None:
            self._abandoned_since = now
        else:
            return now - self._abandoned_since
        return None

    def _clients(self) -> set[Client]:
        return {reader.client for reader in self.body.readers if reader.client is not None}
