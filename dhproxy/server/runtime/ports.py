"""A proxy's listening sockets: those that it inherits, and those that it binds."""

import contextlib
import errno
import socket
from collections.abc import Iterable
from typing import NamedTuple

from dhproxy.eventloop import BACKLOG, binding
from dhproxy.server.config.settings import Settings
from dhproxy.units import Address


class Port(NamedTuple):
    setting: str
    """`listen` or `admin`, or empty for one from systemd."""
    wanted: Address
    """As the setting has it, perhaps with a host name or port 0."""
    socket: socket.socket

    @property
    def address(self) -> Address:
        return Address(*self.socket.getsockname()[:2])


class Ports:
    """While a socket is open here the kernel queues its connections, whoever accepts them."""

    def __init__(self, settings: Settings, inherited: Iterable[Port] = ()) -> None:
        """Closes the inherited sockets that the settings do not name. Raises InputError."""
        self.clients: list[tuple[Port, bool]] = []
        """Each with whether it has TLS."""
        self.admin: list[Port] = []
        self._spare = list(inherited)
        try:
            for endpoint in settings.listen:
                secure = settings.has_tls(endpoint)
                self.clients += [(port, secure) for port in self._open("listen", endpoint.address)]
            self.admin += self._open("admin", settings.admin)
        except BaseException:
            self.close()
            raise
        finally:
            for port in self._spare:
                port.socket.close()

    @property
    def all(self) -> list[Port]:
        return [port for port, _ in self.clients] + self.admin

    @property
    def urls(self) -> list[str]:
        return [
            f"{'https' if secure else 'http'}://{port.address}" for port, secure in self.clients
        ]

    @property
    def admin_url(self) -> str:
        return f"http://{self.admin[0].address}"

    def close_to_clients(self) -> None:
        for port, _ in self.clients:
            port.socket.close()
        self.clients = []

    def close(self) -> None:
        self.close_to_clients()
        for port in self.admin:
            port.socket.close()
        self.admin = []

    def _open(self, setting: str, wanted: Address) -> list[Port]:
        """One for each address that the host has."""
        opened: list[Port] = []
        with binding(wanted, f"--{setting}"), contextlib.ExitStack() as undo:
            places = resolve(wanted)
            for family, place in places:
                try:
                    sock = self._inherit(setting, wanted, place) or _bind(family, place)
                except OSError as error:
                    # `localhost` can stand for ::1 on a machine that has IPv6 turned off.
                    lacking = error.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)
                    if lacking and (opened or place != places[-1][1]):
                        continue
                    raise
                opened.append(Port(setting, wanted, undo.enter_context(sock)))
            undo.pop_all()
        return opened

    def _inherit(self, setting: str, wanted: Address, place: Address) -> socket.socket | None:
        for port in self._spare:
            same_choice = (port.setting, port.wanted) == (setting, wanted)
            if port.address == place or (same_choice and port.address.host == place.host):
                self._spare.remove(port)
                return port.socket
        return None


def resolve(wanted: Address) -> list[tuple[socket.AddressFamily, Address]]:
    """Raises OSError."""
    try:
        found = socket.getaddrinfo(*wanted, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise OSError("that is not a host name") from None
    return list(dict.fromkeys((f[0], Address(str(f[4][0]), wanted.port)) for f in found))


def _bind(family: socket.AddressFamily, place: Address) -> socket.socket:
    return socket.create_server(place, family=family, backlog=BACKLOG)
