"""The public port, and what concerns all its connections together."""

import asyncio
import ssl

from dhproxy.cache.store import Store
from dhproxy.eventloop import binding
from dhproxy.server.connection import Connection, Handler
from dhproxy.server.settings import Settings
from dhproxy.server.wire import Outbox
from dhproxy.units import Address

STREAM_BYTES = 2**20
"""What the buffers of a body that streams through take, once they are all full."""
_BACKLOG = 8192
_BATCH = 1000


class Listener:
    def __init__(self, handler: Handler, settings: Settings) -> None:
        self.settings = settings
        self.connections: set[Connection] = set()
        self.draining = False
        self._handler = handler
        self._outbox = Outbox()
        self._server: asyncio.Server | None = None

    async def open(self, tls: ssl.SSLContext | None) -> Address:
        with binding(self.settings.listen, "--listen"):
            self._server = await asyncio.get_running_loop().create_server(
                self._connect,
                *self.settings.listen,
                backlog=1,
                ssl=tls,
                ssl_handshake_timeout=self.settings.client_timeout if tls else None,
            )
        # asyncio also takes `backlog` for how many accepts to try in a row. Out of files, it would
        # fail and set a timer that many times, over and over.
        for listening in self._server.sockets:
            with listening.dup() as sock:
                sock.listen(_BACKLOG)
        return Address(*self._server.sockets[0].getsockname()[:2])

    def stop_accepting(self) -> None:
        self.draining = True
        if self._server is not None:
            self._server.close()

    def abort(self) -> None:
        for connection in list(self.connections):
            connection.wire.abort()

    async def inspect(self) -> None:
        """One sweep for all, since a timer for each request would cost more than a hit does."""
        loop = asyncio.get_running_loop()
        for count, connection in enumerate(list(self.connections), 1):
            if connection in self.connections:
                if self.draining:
                    connection.wind_down()
                connection.inspect(loop.time(), self.settings)
            if count % _BATCH == 0:
                await asyncio.sleep(0)

    def shed(self, store: Store) -> None:
        """Slow clients hold memory that no other bound covers. Past the budget, they go."""
        now = asyncio.get_running_loop().time()
        holders: dict[int, list[Connection]] = {}
        sizes: dict[int, int] = {}
        for connection in self.connections:
            if (entry := connection.wire.pinned) is not None:
                stored = store.entries.get(entry.key)
                if stored is None or stored.body is not entry.body:
                    holders.setdefault(id(entry.body), []).append(connection)
                    sizes[id(entry.body)] = len(entry.body)
            elif connection.holds_up_a_stream(now):
                holders[id(connection)], sizes[id(connection)] = [connection], STREAM_BYTES
        excess = sum(sizes.values()) - self.settings.flight_bytes
        for held in sorted(sizes, key=lambda held: len(holders[held]) / (sizes[held] + 1)):
            if excess <= 0:
                break
            excess -= sizes[held]
            for connection in holders[held]:
                connection.wire.abort()

    def _connect(self) -> Connection:
        return Connection(
            self._handler, self._outbox, self.connections, self.settings.max_connections
        )
