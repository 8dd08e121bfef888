"""The public ports, and what concerns all their connections together."""

import asyncio
import socket
from functools import partial

from dhproxy.cache.storage.store import Store
from dhproxy.clock import Clock
from dhproxy.eventloop import BACKLOG
from dhproxy.server.config.certificates import Certificates
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.clients import ClientConnection, Clients, HeldBody
from dhproxy.server.downstream.drops import DropCause
from dhproxy.server.downstream.http1 import connection as http1
from dhproxy.server.downstream.http2 import connection as http2
from dhproxy.server.downstream.stream import Handler
from dhproxy.server.downstream.tls_transport import TlsTransport
from dhproxy.server.downstream.writer import Writer

_BATCH = 1000


class Listener:
    def __init__(self, handler: Handler, settings: Settings, clock: Clock) -> None:
        self.settings = settings
        self._clients = Clients(handler, clock)
        self._clock = clock
        self.connections = self._clients.admitted
        """Those that count towards `max_connections`, from before any TLS handshake."""
        self.drops = self._clients.drops
        self.certificates = Certificates(settings)
        self.plain_handler: Handler | None = None
        """For connections without TLS, if they have one of their own."""
        self._servers: list[asyncio.Server] = []

    async def accept(self, listening: socket.socket, secure: bool) -> None:
        """The socket stays the caller's, and open when accepting stops."""
        loop = asyncio.get_running_loop()
        # asyncio also takes `backlog` for how many accepts to try in a row. Out of files, it would
        # fail and set a timer that many times, over and over.
        backlog = 1 if isinstance(loop, asyncio.BaseEventLoop) else BACKLOG
        connect = partial(self._connect, secure)
        self._servers.append(
            await loop.create_server(connect, sock=listening.dup(), backlog=backlog)
        )
        listening.listen(BACKLOG)

    def end_keep_alive(self, patience: float) -> None:
        """Each connection closes after its next reply, or after that many idle seconds."""
        self._clients.draining, self._clients.patience = True, patience

    @property
    def is_draining(self) -> bool:
        return self._clients.draining

    def keep_alive(self) -> None:
        self._clients.draining = False

    def stop_accepting(self) -> None:
        while self._servers:
            self._servers.pop().close()

    def abort(self) -> None:
        for connection in self._all():
            connection.shut_down()

    async def check_timeouts(self) -> None:
        """One sweep for all, since a timer for each request would cost more than a hit does."""
        for count, connection in enumerate(self._all(), 1):
            if connection in self._clients:
                if self._clients.draining:
                    connection.drain(self._clock.monotonic())
                connection.check_timeouts(self._clock.monotonic(), self.settings)
            if count % _BATCH == 0:
                await asyncio.sleep(0)

    def limit_evicted_bodies(self, store: Store) -> int:
        """Evicted bodies that clients still read are under no other bound, so they get one here.

        Past it, bodies go with their readers, beginning with those that have lain unread longest.
        A body that is being read stays. Returns what those leave over, for fetches to do without.
        """
        now = self._clock.monotonic()
        readers: dict[int, list[HeldBody]] = {}
        sizes: dict[int, int] = {}
        for connection in self.connections:
            for held in connection.held_bodies(now):
                stored = held.entry and store.get(held.entry.key)
                if stored is None or not stored.holds(held.body):
                    readers.setdefault(id(held.body), []).append(held)
                    sizes[id(held.body)] = len(held.body)

        def worth(body: int) -> tuple[int, float]:
            unread = min(reader.idle for reader in readers[body])
            return -int(unread), len(readers[body]) / (sizes[body] + 1)

        excess = sum(sizes.values()) - self.settings.flight_bytes
        for body in sorted(sizes, key=worth):
            if excess <= 0:
                break
            if any(held.idle < held.patience for held in readers[body]):
                continue
            excess -= sizes[body]
            for reader in readers[body]:
                reader.drop(DropCause.MEMORY)
        return max(excess, 0)

    def _all(self) -> list[ClientConnection]:
        return [*self.connections, *self._clients.refused]

    def _connect(self, secure: bool) -> asyncio.Protocol:
        tls = self.certificates.default if secure else None
        handler = (None if secure else self.plain_handler) or self._clients.handler

        def as_http2(clients: Clients, writer: Writer) -> ClientConnection:
            return http2.Connection(clients, writer).answer_with(handler)

        # A reload may have changed what ALPN offers since, so under TLS that alone decides.
        upgrade = as_http2 if self.settings.http2 or tls else None
        connection = http1.Connection(self._clients, self.settings.max_connections, upgrade)
        connection.answer_with(handler)
        return TlsTransport(tls, connection, connection.tls_failed) if tls else connection
