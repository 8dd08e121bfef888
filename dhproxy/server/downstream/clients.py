"""What all client connections share, and what the listener asks of each, whatever its protocol."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.entry import Entry
from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.drops import DropCause
from dhproxy.server.downstream.stream import Handler
from dhproxy.server.downstream.writer import WriteBatch, Writer

LINGER_SECONDS = 2.0
"""How long to go on reading after our last reply, lest a reset overtake it (RFC 9112, 9.6)."""
STALLED_SECONDS = 10.0
"""Clients that read slowly take bytes in bursts, which can be seconds apart."""
IDLE_SECONDS = 5.0
"""A connection that has had no request for this long gives way when there is no room."""
MOST_REFUSED = 256
"""How many connections past the cap may stay open to read their 503."""
TOO_MANY = ProxyError(503, "the proxy has too many connections", "max_connections")


class HeldBody(NamedTuple):
    """One that cannot be freed until a client has taken it."""

    body: Body
    entry: Entry | None
    idle: float
    """Seconds since the client last took any."""
    drop: Callable[[DropCause], None]
    patience: float = STALLED_SECONDS
    """Until it has been idle for this long, the client counts as reading, and is not dropped."""


class Clients:
    def __init__(self, handler: Handler, clock: Clock) -> None:
        self.handler = handler
        self.clock = clock
        self.admitted: set[ClientConnection] = set()
        self.refused: dict[ClientConnection, None] = {}
        """Oldest first."""
        self.spare: dict[ClientConnection, None] = {}
        """Those to ask to `give_way` when there is no room, oldest first."""
        self.drops = Counter(dict.fromkeys(DropCause, 0))
        self.write_batch = WriteBatch()
        self.draining = False
        self.patience = 0.0
        """How long a connection that is drained may be idle before it is closed."""

    def admit(self, connection: "ClientConnection", most: int) -> None:
        while len(self.admitted) >= most and self.spare:
            del self.spare[other := next(iter(self.spare))]
            if other.give_way():
                self.forget(other)
        if len(self.admitted) < most:
            self.admitted.add(connection)
            return
        self.refused[connection] = None
        if len(self.refused) > MOST_REFUSED:
            oldest = next(iter(self.refused))
            self.forget(oldest)
            oldest.writer.drop(DropCause.MAX_CONNECTIONS)

    def replace(self, old: "ClientConnection", new: "ClientConnection") -> None:
        if old in self.admitted:
            self.admitted.add(new)
        else:
            self.refused[new] = None
        self.forget(old)

    def forget(self, connection: "ClientConnection") -> None:
        self.admitted.discard(connection)
        self.refused.pop(connection, None)
        self.spare.pop(connection, None)

    def __contains__(self, connection: "ClientConnection") -> bool:
        return connection in self.admitted or connection in self.refused


class ClientConnection(asyncio.Protocol, ABC):
    writer: Writer

    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._handler = clients.handler
        self._closing = False
        self._state: object = None
        self._since = 0.0

    @property
    @abstractmethod
    def only_sends(self) -> bool:
        """Whether every reply that it owes has begun, and no other request is expected."""

    @abstractmethod
    def drain(self, now: float) -> None:
        """Take no more requests, and end endless replies. Call it now and then."""

    @abstractmethod
    def shut_down(self) -> None:
        """End the connection now. That is a drop only if the client is owed something."""

    @abstractmethod
    def check_timeouts(self, now: float, settings: Settings) -> None:
        """End whatever has been in one state for too long. Call it now and then."""

    @abstractmethod
    def held_bodies(self, now: float) -> Iterator[HeldBody]: ...

    def answer_with(self, handler: Handler) -> Self:
        """In place of the one that connections have by default."""
        self._handler = handler
        return self

    @abstractmethod
    def give_way(self) -> bool:
        """End the connection if it is still idle, or its client seems to have left."""

    def pause_writing(self) -> None:
        self.writer.paused = True

    def _seconds_in(self, state: object, now: float) -> float:
        """For how long each call has had this state."""
        if state != self._state:
            self._state, self._since = state, now
        return now - self._since

    def _end_output(self) -> None:
        """After all that is written. The connection closes when the client's side does."""
        self.writer.flush()
        transport = self.writer.transport
        if self.writer.half_closed or transport.is_closing():
            transport.close()
        else:
            with contextlib.suppress(OSError):
                transport.write_eof()

    def _linger(self, idle: float) -> None:
        if idle > LINGER_SECONDS:
            self.writer.transport.close()
