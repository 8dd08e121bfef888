"""Accepting, pausing and closing, on the clients' ports and the admin port together."""

from dhproxy.server.admin.app import AdminPort
from dhproxy.server.downstream.listener import Listener
from dhproxy.server.runtime.ports import Ports


class Entrances:
    def __init__(self, ports: Ports, listener: Listener, admin: AdminPort) -> None:
        self.ports = ports
        self.admin = admin
        self._listener = listener

    async def open(self) -> None:
        """Those that have not been closed, with keep-alive."""
        if self.ports.clients:
            self._listener.keep_alive()
        for port, secure in self.ports.clients:
            await self._listener.accept(port.socket, secure)
        await self.admin.accept([port.socket for port in self.ports.admin])

    def end_keep_alive(self, patience: float) -> None:
        self._listener.end_keep_alive(patience)
        self.admin.keeps_alive = False

    async def pause(self) -> None:
        """The kernel queues connections meanwhile."""
        self._listener.stop_accepting()
        await self.admin.stop_accepting()

    def close_to_clients(self) -> None:
        self._listener.stop_accepting()
        self.ports.close_to_clients()

    def close(self) -> None:
        """After `pause`."""
        self.ports.close()
