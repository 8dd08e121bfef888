"""Where a running proxy can be found: a Unix socket for its cache, and one for each client port.

The names are abstract, as only Linux has them. They leave no file behind, and like ports they
belong to a network namespace. Anyone can connect to one, so both sides check the other's user.
"""

import asyncio
import contextlib
import logging
import os
import socket
import sys
from collections.abc import Callable, Coroutine, Iterable
from hashlib import blake2b

from dhproxy.server.config.settings import Settings
from dhproxy.server.runtime.handover.channel import Channel
from dhproxy.units import Address

log = logging.getLogger("dhproxy")

AVAILABLE = sys.platform == "linux"


def cache_path(settings: Settings) -> str | None:
    path = settings.cache_dir or settings.snapshot
    return os.path.realpath(path) if path else None


def names_for(settings: Settings, addresses: Iterable[Address]) -> list[str]:
    things = [f"port {address}" for address in addresses if address.port]
    if path := cache_path(settings):
        with contextlib.suppress(OSError):
            # Two containers can have different folders at one path.
            folder = os.stat(path if settings.cache_dir else os.path.dirname(path))
            things.insert(0, f"cache {folder.st_dev} {folder.st_ino} {path}")
    digests = [blake2b(os.fsencode(thing), digest_size=16).hexdigest() for thing in things]
    return [f"\0dhproxy-{digest}" for digest in digests if AVAILABLE]


def connect(names: Iterable[str]) -> Channel | None:
    """To the first that a process has."""
    for name in names:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as sock:
            sock.setblocking(False)
            sock.connect(name)
            return Channel(sock.dup())
    return None


class Rendezvous:
    """Its sockets are handed over with the ports, so that a name is never without a process."""

    def __init__(self) -> None:
        self.sockets: dict[str, socket.socket] = {}
        self.visits: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()

    def open(
        self,
        names: Iterable[str],
        inherited: dict[str, socket.socket],
        answer: Callable[[Channel], Coroutine[None, None, None]],
    ) -> None:
        """Takes what it needs out of `inherited`."""
        for name in names:
            try:
                sock = inherited.pop(name) if name in inherited else _bind(name)
            except OSError as error:
                log.warning("--replace may not find this proxy: %s", error.strerror)
                continue
            sock.setblocking(False)
            self.sockets[name] = sock
            self._loop.add_reader(sock.fileno(), self._accept, sock, answer)

    def leave(self) -> None:
        """Visits that have begun go on."""
        while self.sockets:
            _, sock = self.sockets.popitem()
            self._loop.remove_reader(sock.fileno())
            sock.close()

    async def close(self) -> None:
        self.leave()
        for visit in self.visits:
            visit.cancel()
        await asyncio.gather(*self.visits, return_exceptions=True)

    def _accept(
        self, listening: socket.socket, answer: Callable[[Channel], Coroutine[None, None, None]]
    ) -> None:
        try:
            channel = Channel(listening.accept()[0])
        except OSError:
            return
        if not channel.same_user:
            channel.close()
            return
        visit = asyncio.create_task(answer(channel))
        self.visits.add(visit)
        visit.add_done_callback(self.visits.discard)
        visit.add_done_callback(lambda _: channel.close())


def _bind(name: str) -> socket.socket:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.bind(name)
        sock.listen()
        return sock.dup()
