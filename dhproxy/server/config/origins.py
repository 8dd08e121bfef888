"""Where an origin is, how it is reached, and which other hosts its redirects may lead to."""

import ipaddress
import re
from base64 import b64encode
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes

from yarl import URL

from dhproxy.errors import InputError

DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST = re.compile(r"[-\w.:%]+", re.ASCII)
_SOCKET = re.compile(r"(?:http://)?unix:(?!\d+(?:/|$))(?://(?=/))?([^:\0]+)(?::(/.*)?)?", re.I)
_ESCAPED_SOCKET = re.compile(r"http\+unix://([^/\0]+)(/.*)?", re.I)
_PATTERN = re.compile(r"((?:\*\.)?[-\w]+(?:\.[-\w]+)*|\[[0-9a-f:.]+\])\.?(?::(\d{1,5}))?", re.ASCII)
_BEFORE_AN_ORIGIN = re.compile(r"[,\s]+(?=(?:https?|http\+unix|unix):)", re.I)
_LONGEST_SOCKET = 107


@dataclass(frozen=True)
class ForwardProxy:
    host: str
    port: int
    login: bytes = field(default=b"", repr=False)
    """As Proxy-Authorization spells it. It is never shown."""

    def __str__(self) -> str:
        return Origin("http", self.host, self.port).url


@dataclass(frozen=True)
class Origin:
    scheme: str
    host: str
    """In lower case. An IPv6 address has no brackets."""
    port: int
    path: str = ""
    """Goes before each target. It has no slash at its end."""
    socket: str = ""
    """The file of a Unix socket, to connect to in place of the host."""
    tls_names: tuple[str, ...] = ()
    """Those to send and verify in place of the host. Each is tried if the one before fails."""
    proxy: ForwardProxy | None = None

    def __hash__(self) -> int:
        return hash(self.host) + self.port

    @cached_property
    def authority(self) -> str:
        """As a Host field spells it."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == DEFAULT_PORTS[self.scheme] else f"{host}:{self.port}"

    @cached_property
    def url(self) -> str:
        if self.socket:
            return f"unix:{self.socket}" + (f":{self.path}" if self.path else "")
        return f"{self.scheme}://{self.authority}{self.path}"

    def is_at(self, other: "Origin") -> bool:
        """Whether both are one server, whatever their paths."""
        return replace(self, path="", tls_names=()) == replace(other, path="", tls_names=())

    def reached_by(self, proxy: ForwardProxy | None, name: str = "", host: str = "") -> "Origin":
        """`name` is the one for TLS. Without it, an address goes by the Host that it is sent."""
        names: tuple[str, ...] = (name,) if name else ()
        if not name and _is_address(self.host) and (site := _PATTERN.fullmatch(host.lower())):
            names = tuple(dict.fromkeys((site[1].strip("[]"), self.host)))
        return self if self.socket else replace(self, tls_names=names, proxy=proxy)

    def within(self, folder: Path) -> "Origin":
        """With the name of its socket counted from `folder`."""
        return replace(self, socket=str(folder / self.socket)) if self.socket else self

    def __str__(self) -> str:
        return self.url


class HostPattern(NamedTuple):
    name: str
    """A host, or `*.` and a name."""
    port: int | None

    def matches(self, origin: Origin) -> bool:
        host = origin.host.removesuffix(".")
        named = host.endswith(self.name[1:]) if self.name[0] == "*" else host == self.name
        return named and self.port in (None, origin.port)

    def __str__(self) -> str:
        name = f"[{self.name}]" if ":" in self.name else self.name
        return name if self.port is None else f"{name}:{self.port}"


def parse_origins(text: str) -> tuple[Origin, ...]:
    """Commas or spaces part the members of a pool, but a path may hold either."""
    return tuple(_origin(word.strip()) for word in _BEFORE_AN_ORIGIN.split(text.strip(", \t\r\n")))


def _origin(text: str) -> Origin:
    socket, address = "", text
    if match := _SOCKET.fullmatch(text):
        socket, address = match[1], f"http://localhost{match[2] or ''}"
    elif match := _ESCAPED_SOCKET.fullmatch(text):
        socket, address = unquote(match[1]), f"http://localhost{match[2] or ''}"
    try:
        url = URL(address)
        host, port = url.raw_host or "", url.port
        usable = url.scheme in DEFAULT_PORTS and _HOST.fullmatch(host) and socket.isprintable()
    except ValueError:
        usable = False
    if not (usable and port):
        raise InputError(
            f"{text!r} is not an origin; write one such as http://127.0.0.1:8000"
            " or unix:/run/app.sock"
        )
    if url.user is not None or url.password is not None:
        raise InputError("an origin cannot hold a user name or password; clients send their own")
    if url.raw_query_string or url.raw_fragment:
        raise InputError("an origin cannot hold a query or a fragment; end it before the ? or #")
    if len(socket.encode()) > _LONGEST_SOCKET:
        raise InputError(f"the name of a socket may have {_LONGEST_SOCKET} bytes; move {socket}")
    return Origin(url.scheme, host, port, url.raw_path.rstrip("/"), socket)


def origin_at(scheme: str, authority: str, proxy: ForwardProxy | None = None) -> Origin | None:
    """The server that a link or a client names. None unless that is a plain host and port."""
    named = _PATTERN.fullmatch(authority.lower())
    if named is None or "*" in authority or scheme not in DEFAULT_PORTS:
        return None
    port = int(named[2] or DEFAULT_PORTS[scheme])
    return Origin(scheme, named[1].strip("[]"), port, proxy=proxy) if 0 < port < 2**16 else None


def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False


def ascii_name(text: str) -> str:
    """A host's name as DNS spells it, in lower case. It is `?` if there is no such spelling."""
    try:
        return text.strip().removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        return "?"


def parse_tls_name(text: str) -> str:
    name = ascii_name(text)
    if name and not (re.fullmatch(r"[-\w]+(\.[-\w]+)*", name) or _is_address(name)):
        raise InputError(f"{text[:80]!r} is not a name; write one such as app.example.org, no port")
    return name


def parse_proxy(text: str) -> ForwardProxy | None:
    """None for an empty text. No message shows the text, which may hold a password."""
    if not (text := text.strip()):
        return None
    try:
        url = URL(text if "://" in text else f"http://{text}")
        host, port = url.raw_host or "", url.port
        plain = url.scheme == "http" and url.raw_path_qs in ("", "/") and not url.raw_fragment
    except ValueError:
        plain = False
    if not (plain and port and _HOST.fullmatch(host)):
        raise InputError(
            "that is not an HTTP proxy; write http://proxy.example.org:3128, with USER:PASSWORD@"
            " before the host if it needs a login, and any / ? # or @ in those percent-encoded"
        )
    if url.raw_user is None and url.raw_password is None:
        return ForwardProxy(host, port)
    login = unquote_to_bytes(f"{url.raw_user or ''}:{url.raw_password or ''}")
    return ForwardProxy(host, port, b"Basic " + b64encode(login))


def parse_hosts(text: str) -> tuple[HostPattern, ...]:
    return tuple(map(_host_pattern, text.replace(",", " ").split()))


def _host_pattern(text: str) -> HostPattern:
    match = _PATTERN.fullmatch(text.lower())
    if match is None or not 0 < int(match[2] or 1) < 2**16:
        raise InputError(
            f"{text[:80]!r} is not a host; write cdn.example.org or *.example.org,"
            " with a port or without"
        )
    return HostPattern(match[1].strip("[]"), int(match[2]) if match[2] else None)
