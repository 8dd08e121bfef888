"""Many clients that want one key, on bare sockets.

A reply's time is the kernel's stamp on its last packet, so it does not depend on how soon or in
what order this process reads the replies.
"""

import select
import socket
import struct
import time
from contextlib import ExitStack, contextmanager

import httptools

from dhproxy.errors import DhproxyError
from tests.bench.proxy.client import TIMEOUT, request_bytes

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_READ = 2**16


class Reply:
    def __init__(self, connection):
        self.connection = connection
        self.size = 0
        self.complete = False
        self.arrived = None
        """Unix time in nanoseconds."""
        self.parser = httptools.HttpResponseParser(self)

    def on_body(self, chunk):
        self.size += len(chunk)

    def on_message_complete(self):
        self.complete = True

    def read(self):
        data, stamps, _, _ = self.connection.recvmsg(_READ, socket.CMSG_SPACE(_TIMESPEC.size))
        if not data:
            raise DhproxyError("a connection closed before the end of its reply")
        for _, _, stamp in stamps:
            seconds, nanoseconds = _TIMESPEC.unpack(stamp)
            self.arrived = seconds * 10**9 + nanoseconds
        self.parser.feed_data(data)


@contextmanager
def gather(cache, clients):
    """Yields that many open connections."""
    with ExitStack() as stack:
        connections = []
        for _ in range(clients):
            connection = socket.create_connection(("127.0.0.1", cache.port), TIMEOUT)
            connections.append(stack.enter_context(connection))
            connection.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        yield connections


def ask(cache, connections, path, gap=0.0):
    """One request on each connection, `gap` seconds apart. Returns when the first was sent."""
    request = request_bytes(cache.port, path)
    began, start = time.time_ns(), time.monotonic()
    for place, connection in enumerate(connections):
        if (early := start + place * gap - time.monotonic()) > 0:
            time.sleep(early)
        connection.sendall(request)
    return began


def collect(cache, connections, size):
    """Read a whole reply of `size` bytes from each. Returns when they arrived, earliest first."""
    replies = [Reply(connection) for connection in connections]
    waiting = {reply.connection.fileno(): reply for reply in replies}
    with select.epoll() as poller:
        for number in waiting:
            poller.register(number, select.EPOLLIN)
        while waiting:
            if not (ready := poller.poll(TIMEOUT)):
                raise DhproxyError(f"{cache.name} left {len(waiting):,} clients unanswered")
            for number, _ in ready:
                waiting[number].read()
                if waiting[number].complete:
                    poller.unregister(number)
                    del waiting[number]
    if wrong := sum((r.parser.get_status_code(), r.size) != (200, size) for r in replies):
        raise DhproxyError(
            f"{cache.name} gave {wrong:,} clients an error or a body of another size"
        )
    if any(reply.arrived is None for reply in replies):
        raise DhproxyError("this kernel does not stamp packets with their time of arrival")
    return sorted(reply.arrived for reply in replies)
