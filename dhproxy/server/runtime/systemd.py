"""Sockets from systemd, as sd_listen_fds(3) describes, and word to it, as sd_notify(3) does."""

import logging
import os
import socket
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.server.config.endpoints import Endpoint
from dhproxy.server.config.settings import Settings
from dhproxy.server.runtime.ports import Port
from dhproxy.units import Address

log = logging.getLogger("dhproxy")

_FIRST_DESCRIPTOR = 3


class Passed(NamedTuple):
    name: str
    """Its FileDescriptorName."""
    address: Address
    descriptor: int
    """It stays open for as long as the process lives, as systemd's own does."""

    def port(self) -> Port:
        return Port("", self.address, socket.socket(fileno=os.dup(self.descriptor)))


def passed_sockets(environ: Mapping[str, str]) -> list[Passed]:
    """Raises InputError."""
    if environ.get("LISTEN_PID") != str(os.getpid()):
        return []
    count, names = environ.get("LISTEN_FDS", "0"), environ.get("LISTEN_FDNAMES", "").split(":")
    if not count.isdecimal():
        raise InputError(f"LISTEN_FDS is {count[:80]!r}, which is not a number of sockets")
    return [
        Passed("".join(names[at : at + 1]), _address_of(descriptor), descriptor)
        for at, descriptor in enumerate(range(_FIRST_DESCRIPTOR, _FIRST_DESCRIPTOR + int(count)))
    ]


def with_sockets(settings: Settings, passed: list[Passed]) -> Settings:
    """They take the place of the addresses in the settings, which still say by port what each is.

    So does a socket's name, if it is `admin`, `http` or `https`. Port 80 is plain unless either
    says otherwise. Raises InputError.
    """
    schemes = {endpoint.address.port: endpoint.scheme for endpoint in settings.listen}
    exact = {endpoint.address: endpoint.scheme for endpoint in settings.listen}
    clients, admin = [], []
    for name, address, _ in passed:
        by_port = address.port == settings.admin.port and address.port not in schemes
        if name == "admin" or address == settings.admin or by_port:
            admin.append(address)
            continue
        scheme = exact.get(address, schemes.get(address.port, "http" * (address.port == 80)))
        if name == "https" and not settings.tls_cert:
            raise InputError("the socket named https needs a certificate; add --tls-cert")
        clients.append(Endpoint(address, name if name in ("http", "https") else scheme))
    if len(admin) > 1:
        raise InputError(f"systemd passed {len(admin)} sockets for the admin port; give it one")
    listen = tuple(clients) or settings.listen
    return replace(settings, listen=listen, admin=admin[0] if admin else settings.admin)


def ignored_addresses(given: Settings, served: Settings) -> list[str]:
    """A warning for each, from the settings before and after `with_sockets`."""
    ports = {endpoint.address.port for endpoint in served.listen}
    return [
        f"ignoring --listen {endpoint.address}, since systemd passed others; see the socket unit"
        for endpoint in given.listen
        if endpoint.address.port not in ports and given.listen != Settings.listen
    ]


def notify(*lines: str) -> None:
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        return
    address = f"\0{name[1:]}" if name.startswith("@") else name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)
    except OSError as error:
        log.warning("cannot report the start to NOTIFY_SOCKET %s: %s", name, error)


def _address_of(descriptor: int) -> Address:
    try:
        with socket.socket(fileno=os.dup(descriptor)) as sock:
            is_tcp = sock.family in (socket.AF_INET, socket.AF_INET6)
            if is_tcp and sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                return Address(*sock.getsockname()[:2])
    except OSError:
        pass
    raise InputError(
        f"descriptor {descriptor} of LISTEN_FDS is not a listening TCP socket; give the socket"
        " unit ListenStream=HOST:PORT and Accept=no"
    )
