"""An ordinary link in front of the proxy. Loopback's large buffers hide what waits for a client."""

import asyncio
import contextlib
import socket

RATE = 2 * 2**20
"""Bytes a second on each connection."""
SEGMENT, BUFFER = 1400, 2**16


@contextlib.asynccontextmanager
async def narrow_link(port):
    """Yields a port that leads to `port`, and takes replies steadily through small buffers."""
    relays = set()

    async def relay(reader, writer):
        relays.add(task := asyncio.current_task())
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError), _small_socket() as sock:
                await asyncio.get_running_loop().sock_connect(sock, ("127.0.0.1", port))
                await _until_either_ends(_upload(reader, sock), _download(sock, writer))
        finally:
            writer.close()
            relays.discard(task)

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in relays:
            task.cancel()
        await asyncio.gather(*relays)


def _small_socket():
    sock = socket.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, SEGMENT)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER)
    sock.setblocking(False)
    return sock


async def _until_either_ends(*directions):
    tasks = [*map(asyncio.create_task, directions)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _upload(reader, sock):
    while data := await reader.read(BUFFER):
        with contextlib.suppress(ConnectionError):  # The end of a reply may still wait to be read.
            await asyncio.get_running_loop().sock_sendall(sock, data)


async def _download(sock, writer):
    while data := await asyncio.get_running_loop().sock_recv(sock, BUFFER):
        writer.write(data)
        await writer.drain()
        await asyncio.sleep(len(data) / RATE)
