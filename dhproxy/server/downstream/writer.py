"""The writing side of a client's connection."""

import asyncio
import contextlib
import os
import socket
import struct
import sys
from collections import Counter

from dhproxy.cache.body.readers import Body
from dhproxy.cache.body.shared import WINDOW
from dhproxy.cache.entry.entry import Entry
from dhproxy.server.downstream.drops import DropCause

if sys.platform == "linux":
    import fcntl
    import termios

_WORTH_A_COPY = 4096
_LONGEST_RUN = 32
_HIGH_WATER = 64 * 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class WriteBatch:
    """Short replies wait here until the event loop has been through its other sockets.

    Writing them in a run, and not each between two stretches of Python, keeps the kernel's
    code in the processor's cache, and wakes a busy peer less often.
    """

    def __init__(self) -> None:
        self._writers: list[Writer] = []

    def add(self, writer: "Writer") -> None:
        writers = self._writers
        writers.append(writer)
        if len(writers) == 1:
            asyncio.get_running_loop().call_soon(self._flush)
        elif len(writers) >= _LONGEST_RUN:
            self._flush()

    def _flush(self) -> None:
        writers, self._writers = self._writers, []
        for writer in writers:
            writer.flush()


class Writer:
    def __init__(
        self, transport: asyncio.Transport, write_batch: WriteBatch, drops: Counter[DropCause]
    ) -> None:
        self.transport = transport
        self._write_batch = write_batch
        self._drops = drops
        self._held = b""
        self._acknowledged_writes = 0
        self._aborted = False
        peer = transport.get_extra_info("peername")
        self.client: str = peer[0] if peer else "unknown"
        self.secure = transport.get_extra_info("sslcontext") is not None
        copies = self.secure or not type(transport).__module__.startswith("uvloop")
        self.max_write = WINDOW if copies else sys.maxsize
        """TLS and asyncio copy what they cannot send at once. uvloop only keeps a reference."""
        self.writes = 0
        self.paused = False
        self.half_closed = False
        """The client has sent all that it will. Usually it is gone, but it may still be reading."""
        self.last_reply = False
        """Whether the next reply to begin is the connection's last."""
        self.pinned: Entry | None = None
        self._resumed: asyncio.Future[None] | None = None

    def send(self, head: bytes, body: Body = b"") -> None:
        if self._held or len(head) + len(body) > _WORTH_A_COPY:
            self.send_now(*filter(None, (head, body)))
        else:
            self.writes += 1
            self._held = head + body
            self._write_batch.add(self)

    def send_now(self, *pieces: Body) -> None:
        self.writes += 1
        if self._held:
            pieces, self._held = (self._held, *pieces), b""
        self.transport.writelines(pieces)

    def flush(self) -> None:
        held, self._held = self._held, b""
        if held and not self.transport.is_closing():
            self.transport.write(held)

    async def send_file(self, descriptor: int, offset: int, count: int) -> int:
        """Without TLS only. Returns how many bytes were sent, and raises OSError."""
        transport = self.transport
        transport.set_write_buffer_limits(0)  # Nothing may be left in it, to be overtaken.
        try:
            self.flush()
            await self.drain()
            if transport.is_closing() or transport.get_write_buffer_size():
                raise ConnectionError
            self.writes += 1
            try:
                return os.sendfile(
                    transport.get_extra_info("socket").fileno(), descriptor, offset, count
                )
            except BlockingIOError:
                # Only the transport can wait for its socket, and time limits watch its buffer.
                piece = os.pread(descriptor, min(count, _WORTH_A_COPY), offset)
                transport.write(piece)
                await self.drain()
                return len(piece)
        finally:
            if not transport.is_closing():
                transport.set_write_buffer_limits(_HIGH_WATER)

    async def drain(self) -> None:
        while self.paused:
            self._resumed = asyncio.get_running_loop().create_future()
            await self._resumed

    def resume(self) -> None:
        self.paused = False
        if self._resumed is not None and not self._resumed.done():
            self._resumed.set_result(None)

    def unacknowledged(self) -> int:
        """Bytes in the kernel that the client has yet to take, or 0 where that cannot be asked.

        The kernel takes megabytes at a time from us, so only this shows a slow client's progress.
        """
        if self._acknowledged_writes == self.writes:
            return 0
        count = 0
        sock = self.transport.get_extra_info("socket")
        if sys.platform == "linux" and sock is not None:
            with contextlib.suppress(OSError, ValueError):
                # SIOCOUTQ, under the name that Python has for its number.
                (count,) = struct.unpack("i", fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)))
        if not (count or self._held or self.transport.get_write_buffer_size()):
            self._acknowledged_writes = self.writes
        return count

    def count_drop(self, cause: DropCause) -> None:
        self._drops[cause] += 1

    def drop(self, cause: DropCause) -> None:
        """Reset the connection, and count why."""
        if not self._aborted:
            self.count_drop(cause)
            self.abort()

    def abort(self) -> None:
        """A reset, since to an HTTP/1.0 client a plain close would mark the body's end."""
        self._aborted = True
        self.flush()
        if (sock := self.transport.get_extra_info("socket")) is not None:
            with contextlib.suppress(OSError, ValueError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()
