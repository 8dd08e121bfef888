"""Connections to one origin: its addresses, new connections, and the idle ones."""

import asyncio
import contextlib
import math
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from aiohappyeyeballs import AddrInfoType, start_connection

from dhproxy.clock import Clock
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.settings import Settings
from dhproxy.server.upstream.http1.forward_proxy import open_tunnel
from dhproxy.server.upstream.http1.protocol import OriginProtocol

Resolver = Callable[[str, int], Awaitable[Sequence[AddrInfoType]]]

_IDLE_SECONDS = 4
"""Many servers close after 5. A POST sent just then is lost, since it may not be tried again."""
_ADDRESS_SECONDS = 5
_NEXT_ADDRESS_SECONDS = 0.25  # RFC 8305, 5


async def system_resolver(host: str, port: int) -> Sequence[AddrInfoType]:
    return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)


class Connector:
    """A reload makes a new one, so nothing verified or looked up before it is used after it."""

    def __init__(
        self,
        origin: Origin,
        settings: Settings,
        trust: ssl.SSLContext,
        clock: Clock,
        resolver: Resolver,
    ) -> None:
        self._origin = origin
        self._settings = settings
        self._trust = trust if origin.scheme == "https" else None
        self._names = origin.tls_names or (origin.host.removesuffix("."),)
        self._clock = clock
        self._resolver = resolver
        self._idle: deque[OriginProtocol] = deque()
        self._closed = False
        self._used_at = clock.monotonic()
        self._addresses: Sequence[AddrInfoType] = ()
        self._addresses_expire = -math.inf
        self._lookup: asyncio.Task[None] | None = None

    def take(self) -> OriginProtocol | None:
        """The idle connection that was used last."""
        while self._idle:
            if (connection := self._idle.pop()).is_reusable:
                return connection
            connection.close()
        return None

    def keep(self, connection: OriginProtocol) -> None:
        self._used_at = connection.idle_since = now = self._clock.monotonic()
        if self._closed or now >= connection.expires:
            connection.close()
        else:
            self._idle.append(connection)

    async def connect(self) -> OriginProtocol:
        """Raises an OSError, which may be a TimeoutError."""
        self._used_at = self._clock.monotonic()
        remembered = self._addresses if self._used_at < self._addresses_expire else None
        try:
            async with self._clock.timeout(self._settings.connect_timeout):
                return await self._open()
        except OSError:
            self.forget_addresses()
            if remembered is None:
                raise
            async with self._clock.timeout(self._settings.connect_timeout):
                if {*await self._resolve()} == {*remembered}:
                    raise
                return await self._open()

    def forget_addresses(self) -> None:
        self._addresses_expire = -math.inf

    def close_idle(self, now: float = math.inf) -> None:
        """Those that have been idle for too long by `now`."""
        while self._idle and now >= self._idle[0].idle_since + _IDLE_SECONDS:
            self._idle.popleft().close()

    def is_unused(self, now: float) -> bool:
        return not self._idle and now > self._used_at + _IDLE_SECONDS

    def close(self) -> None:
        """Connections that are in use finish their responses first."""
        self._closed = True
        self.close_idle()

    async def _open(self) -> OriginProtocol:
        loop, origin = asyncio.get_running_loop(), self._origin
        if origin.socket:
            _, connection = await loop.create_unix_connection(OriginProtocol, origin.socket)
        else:
            connection = await (self._open_by_any_name() if self._trust else self._open_tcp(None))
        if not connection.is_reusable:
            connection.close()
            raise ConnectionError("it hung up or spoke before it was asked")
        connection.expires = self._clock.monotonic() + self._settings.origin_keepalive_time
        return connection

    async def _open_by_any_name(self) -> OriginProtocol:
        """The name that works is tried first from then on."""
        errors, names = [], self._names
        for at, name in enumerate(names):
            try:
                connection = await self._open_tcp(name)
            except ssl.SSLError as error:
                errors.append(error)
            else:
                self._names = names[at:] + names[:at]
                return connection
        raise errors[0]

    async def _open_tcp(self, name: str | None) -> OriginProtocol:
        addresses, origin = await self._resolve(), self._origin
        sock = await start_connection(addresses, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS)
        if origin.proxy and self._trust:
            try:
                await open_tunnel(sock, origin.proxy, origin)
            except BaseException:
                sock.close()
                raise
        try:
            _, connection = await asyncio.get_running_loop().create_connection(
                OriginProtocol, sock=sock, ssl=self._trust, server_hostname=name
            )
        except ConnectionResetError as error:
            if self._trust:
                raise ssl.SSLEOFError from error
            raise
        return connection

    async def _resolve(self) -> Sequence[AddrInfoType]:
        if self._clock.monotonic() >= self._addresses_expire:
            if self._lookup is None or self._lookup.done():
                self._lookup = asyncio.create_task(self._look_up())
            if not self._addresses:
                await asyncio.shield(self._lookup)
            else:
                # A name server that is slow leaves time to try the last known addresses.
                with contextlib.suppress(TimeoutError):
                    async with self._clock.timeout(self._settings.connect_timeout / 2):
                        await asyncio.shield(self._lookup)
        if not self._addresses:
            raise socket.gaierror
        return self._addresses

    async def _look_up(self) -> None:
        """If it fails, the last known addresses stay."""
        peer = self._origin.proxy or self._origin
        host, port = peer.host, peer.port
        with contextlib.suppress(OSError, UnicodeError):
            self._addresses = _literal(host, port) or await self._resolver(host, port)
        lifetime = min(_ADDRESS_SECONDS, self._settings.origin_keepalive_time)
        self._addresses_expire = self._clock.monotonic() + lifetime


def _literal(host: str, port: int) -> Sequence[AddrInfoType]:
    try:
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        return ()
