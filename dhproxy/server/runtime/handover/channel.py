"""Messages between two proxies: lines of JSON on a Unix socket, with any descriptors."""

import asyncio
import contextlib
import json
import os
import socket
import struct
from collections.abc import Iterable, Sequence
from typing import Any

from dhproxy.cache.purge import Purge, Scope

VERSION = 1
"""Of the messages. Releases must be able to replace each other, so add keys and change none."""
SILENCE_SECONDS = 10.0
"""Each side sends an empty line every second. One that is silent for this long is hung."""
_MOST_DESCRIPTORS = 253
_CREDENTIALS = struct.Struct("iII")

Message = dict[str, Any]


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        credentials = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        self.same_user = _CREDENTIALS.unpack(credentials)[1] == os.geteuid()
        self.sockets: list[socket.socket] = []
        """Those that have arrived. Any that are still here are closed with the channel."""
        self.is_broken = False
        """Whether a message could not be sent."""
        self._socket = sock
        self._received = bytearray()
        self._sending = False
        self._loop = asyncio.get_running_loop()
        self._pulse = self._loop.call_later(1, self._beat)

    async def send(self, say: str, sockets: Sequence[socket.socket] = (), **rest: object) -> None:
        """If the other side has gone, `receive` is what tells."""
        line = json.dumps({"version": VERSION, "say": say, **rest}).encode() + b"\n"
        self._sending = True
        try:
            if sockets:
                socket.send_fds(self._socket, [b"\n"], [sock.fileno() for sock in sockets])
            async with asyncio.timeout(SILENCE_SECONDS):
                await self._loop.sock_sendall(self._socket, line)
        except OSError:
            self.is_broken = True
        self._sending = False

    async def receive(self) -> Message:
        """Its `say` is `gone` or `hung` if the other side is, or `unknown` if it makes no sense."""
        while True:
            while (end := self._received.find(b"\n")) >= 0:
                line = self._received[:end]
                del self._received[: end + 1]
                if line:
                    return _parse(line)
            await self._readable()
            try:
                data, descriptors, _, _ = socket.recv_fds(self._socket, 2**16, _MOST_DESCRIPTORS)
            except BlockingIOError:
                return {"say": "hung"}
            except OSError:
                return {"say": "gone"}
            if not data:
                return {"say": "gone"}
            self._received += data
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
                self.sockets.append(socket.socket(fileno=descriptor))

    def close(self) -> None:
        self._pulse.cancel()
        for sock in (self._socket, *self.sockets):
            sock.close()

    async def _readable(self) -> None:
        readable = asyncio.Event()
        self._loop.add_reader(self._socket.fileno(), readable.set)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SILENCE_SECONDS):
                    await readable.wait()
        finally:
            self._loop.remove_reader(self._socket.fileno())

    def _beat(self) -> None:
        self._pulse = self._loop.call_later(1, self._beat)
        if not self._sending:
            with contextlib.suppress(OSError):
                self._socket.send(b"\n")


def rows_of(purges: Iterable[Purge]) -> list[Message]:
    return [
        {
            "scope": purge.scope,
            "value": purge.value,
            "hosts": None if purge.hosts is None else [*purge.hosts],
            "expire_at": purge.expire_at,
        }
        for purge in purges
    ]


def purges_in(message: Message) -> list[Purge]:
    """Less any keys that a later release has added."""
    return [
        Purge(
            Scope(row["scope"]),
            row["value"],
            None if row["hosts"] is None else frozenset(row["hosts"]),
            row["expire_at"],
        )
        for row in message.get("purges", ())
    ]


def _parse(line: bytearray) -> Message:
    with contextlib.suppress(ValueError, TypeError, KeyError):
        message: Message = json.loads(line)
        if message["version"] == VERSION and message["say"]:
            return message
    return {"say": "unknown"}
