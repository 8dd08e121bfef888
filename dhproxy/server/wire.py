"""The writing side of a client's connection."""

import asyncio
import contextlib
import socket
import struct
import sys

from dhproxy.cache.entry import Entry
from dhproxy.cache.feed import WINDOW

Data = bytes | memoryview

_WORTH_A_COPY = 4096
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Wire:
    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        peer = transport.get_extra_info("peername")
        self.client: str = peer[0] if peer else "unknown"
        self.secure = transport.get_extra_info("sslcontext") is not None
        self.most_at_once = WINDOW if self.secure else sys.maxsize
        """TLS would make its own copy of a long body. A plain socket only keeps a reference."""
        self.writes = 0
        self.paused = False
        self.half_closed = False
        """The client has sent all that it will. Usually it is gone, but it may still be reading."""
        self.last_reply = False
        """Whether the next reply to begin is the connection's last."""
        self.pinned: Entry | None = None
        self._resumed: asyncio.Future[None] | None = None

    def send(self, head: bytes, body: Data) -> None:
        self.writes += 1
        if len(body) <= _WORTH_A_COPY:
            self.transport.write(head + body)
        else:
            self.transport.writelines((head, body))

    def send_all(self, *pieces: Data) -> None:
        self.writes += 1
        self.transport.writelines(pieces)

    async def drain(self) -> None:
        while self.paused:
            self._resumed = asyncio.get_running_loop().create_future()
            await self._resumed

    def resume(self) -> None:
        self.paused = False
        if self._resumed is not None and not self._resumed.done():
            self._resumed.set_result(None)

    def abort(self, reset: bool = True) -> None:
        """A reset, since to an HTTP/1.0 client a plain close would mark the body's end."""
        if reset and (sock := self.transport.get_extra_info("socket")) is not None:
            with contextlib.suppress(OSError, ValueError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()
