"""The new process's side."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dhproxy.cache.purge import Purge, Scope
from dhproxy.errors import InputError, InUseError
from dhproxy.server.config.settings import Settings
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.runtime.handover import copying, rendezvous
from dhproxy.server.runtime.handover.channel import Channel, Message, purges_in
from dhproxy.server.runtime.ports import Port, resolve
from dhproxy.units import Address

T = TypeVar("T")

_DYING_SECONDS = 2.0
"""A process that was killed may keep its ports and locks for a moment after its channel."""
_REFUSALS = {
    "busy": "another process is replacing it; try again",
    "hung": "it does not answer; stop it, and start again",
    "resumed": "it has gone on, since this process was too slow; try again",
    "unknown": "it is a release that this one cannot replace; stop it, and start again",
}


class Predecessor:
    """The proxy that has these settings' ports or cache. Without one, every step does nothing."""

    def __init__(self) -> None:
        self.pid: int | None = None
        self.ports: list[Port] = []
        self.names: dict[str, socket.socket] = {}
        self._channel: Channel | None = None
        self._gone = False
        self._replace = False
        self._cache: str | None = None

    async def find(self, settings: Settings, replace: bool) -> None:
        """Without `replace`, only one that is stopping will do. Raises InputError."""
        if replace and not rendezvous.AVAILABLE:
            raise InputError("--replace needs Linux; stop the proxy, and start it again")
        self._replace, addresses = replace, []
        for endpoint in settings.listen:
            with contextlib.suppress(OSError):  # Binding will report it.
                addresses += [address for _, address in resolve(endpoint.address)]
        channel = self._channel = rendezvous.connect(rendezvous.names_for(settings, addresses))
        if channel is None:
            return
        try:
            if not channel.same_user:
                raise _refusal("it belongs to another user; run this command as that user")
            await channel.send("replace" if replace else "follow")
            if offer := await self._expect("offer"):
                self._take(offer, channel.sockets)
        except InputError:
            self.close()
            if replace:
                raise

    def has_cache_of(self, settings: Settings) -> bool:
        """Whether it holds the folder or the snapshot that these settings name."""
        if self._cache is None or (ours := rendezvous.cache_path(settings)) is None:
            return False
        with contextlib.suppress(OSError):
            return os.path.samefile(ours, self._cache)
        return ours == self._cache

    async def release(self, deps: Dependencies) -> None:
        """Returns when it accepts no more, and has let go of the cache. Raises InputError."""
        if self._channel is None:
            return
        copy = self._replace and rendezvous.cache_path(deps.settings) is None
        await self._channel.send("ready", copy=copy)
        while (message := await self._expect("entries", "released")) is not None:
            if message["say"] == "released":
                return
            copying.receive(deps, message)
            await asyncio.sleep(0)  # For the channel's pulse, and for signals.
        if copy:
            deps.cache.store.purge(Purge(Scope.ALL))

    async def retire(self) -> list[Purge]:
        """Returns the purges that it has had since it let go. Raises InputError."""
        if self._channel is None:
            return []
        await self._channel.send("serving", pid=os.getpid())
        answer = await self._channel.receive()
        if answer["say"] == "resumed":
            raise _refusal(_REFUSALS["resumed"])
        return purges_in(answer)

    async def once_free(self, acquire: Callable[[], Awaitable[T]]) -> T:
        """For something that it held."""
        deadline = time.monotonic() + _DYING_SECONDS
        while self._gone and time.monotonic() < deadline:
            with contextlib.suppress(InputError):
                return await acquire()
            await asyncio.sleep(0.02)
        try:
            return await acquire()
        except InUseError as error:
            if not self._replace or self.pid is not None:
                raise
            raise InputError(
                f"{str(error).rpartition(';')[0]}; --replace cannot take it from another program,"
                " or from dhproxy 0.2 or older, so stop that first"
            ) from None

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
            self._channel = None
        while self.names:
            self.names.popitem()[1].close()

    def _take(self, offer: Message, sockets: list[socket.socket]) -> None:
        if len(sockets) != len(offer["ports"]) + len(offer["names"]):
            raise _refusal("its sockets did not all arrive; raise ulimit -n")
        self.pid, self._cache = offer["pid"], offer["cache"]
        self.ports = [Port(role, Address(*at), sockets.pop(0)) for role, at in offer["ports"]]
        self.names = {name: sockets.pop(0) for name in offer["names"]}

    async def _expect(self, *words: str) -> Message | None:
        """None if it has ended, and so left everything to us."""
        assert self._channel is not None
        message = await self._channel.receive()
        if message["say"] == "gone":
            self._gone = True
            return None
        if message["say"] not in words:
            raise _refusal(_REFUSALS.get(message["say"], _REFUSALS["unknown"]))
        return message


def _refusal(reason: str) -> InputError:
    return InputError(f"cannot replace the running proxy: {reason}")
