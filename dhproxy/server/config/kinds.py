"""The kinds of value that settings take, and how each is read from text."""

import ipaddress
import os
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from dhproxy.errors import InputError
from dhproxy.http.credentials import STANDARD
from dhproxy.http.request_body import METHODS
from dhproxy.http.rules import FIXED_IN_REQUESTS, FIXED_IN_RESPONSES
from dhproxy.server.config.endpoints import parse_endpoints
from dhproxy.server.config.logins import parse_sources
from dhproxy.server.config.origins import parse_hosts, parse_origins, parse_proxy, parse_tls_name
from dhproxy.server.config.presets import PRESETS
from dhproxy.server.config.repositories.table import parse_mirrors
from dhproxy.units import parse_address, parse_count, parse_duration, parse_percentage, parse_size

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Kind(NamedTuple):
    metavar: str
    parse: Callable[[str], Any]
    repeats: bool = False
    """Whether a flag may be repeated, and a key hold a list. `parse` then gives a tuple."""


def _switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise InputError(f"{text!r} is neither true nor false")
    return word in ("true", "yes", "on", "1")


def _positive(parse: Callable[[str], float]) -> Callable[[str], float]:
    def checked(text: str) -> float:
        if (value := parse(text)) <= 0:
            raise InputError(f"{text!r} must be above zero")
        return value

    return checked


def _rate(text: str) -> float:
    if not re.fullmatch(r"\d{1,9}(\.\d{1,9})?(/s)?", text.strip(), re.ASCII):
        raise InputError(f"{text!r} is not a rate; write a number of fetches a second")
    return float(text.strip().removesuffix("/s"))


def _one_of(words: Collection[str], complaint: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if (word := text.strip().lower()) not in words:
            *others, last = words
            raise InputError(f"{text!r} {complaint}; write {', '.join(others)} or {last}")
        return word

    return parse


def _token(text: str) -> str:
    if not re.fullmatch(r"[!-~]+", text.strip()):
        raise InputError("a token must be printable ASCII without spaces")
    return text.strip()


def _path(text: str) -> str:
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a file name")
    return os.path.expanduser(text)


def _names(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.split(","))))


def _network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text.removeprefix("[").replace("]", ""), strict=False)
    except ValueError:
        raise InputError(
            f"{text[:80]!r} is not an IP address or a network; write 127.0.0.1 or 10.0.0.0/8"
        ) from None


def _methods(text: str) -> tuple[bytes, ...]:
    """GET and HEAD are always cached, but nginx's users will list them."""
    names = [name.upper() for name in _names(text.replace(" ", ","))]
    for name in names:
        if name not in ("GET", "HEAD", *map(bytes.decode, METHODS)):
            raise InputError(f"{name[:80]!r} is not a method to cache; write POST, QUERY or both")
    return tuple(method for method in METHODS if method.decode() in names)


def _header_name(name: str, fixed: frozenset[bytes], wildcards: bool) -> str:
    if not _TOKEN.fullmatch(name) or ("*" in name and not wildcards):
        raise InputError(f"{name[:80]!r} is not a header's name; write one such as X-Frame-Options")
    if name.lower().encode() in fixed:
        raise InputError(f"the proxy itself manages {name}, so no rule can; leave it out")
    return name.lower()


def _header_names(fixed: frozenset[bytes], wildcards: bool = True) -> Kind:
    def parse(text: str) -> tuple[str, ...]:
        return tuple(_header_name(name, fixed, wildcards) for name in _names(text))

    return Kind("A,B", parse, repeats=True)


def _public_headers(text: str) -> tuple[str, ...]:
    names: tuple[str, ...] = PRIVATE_HEADERS.parse(text)
    for name in names:
        if name.encode() in STANDARD:
            raise InputError(
                f"{name.title()} always names a user; where it does not matter, remove it with"
                " --remove-request-header"
            )
    return names


def _header(fixed: frozenset[bytes]) -> Kind:
    def parse(text: str) -> tuple[tuple[bytes, bytes], ...]:
        if not text:
            return ()
        # No message shows the value, which may be a credential.
        name, colon, value = text.partition(":")
        if not colon:
            raise InputError("a header needs a colon; write one such as 'X-Frame-Options: DENY'")
        _header_name(name := name.strip(), fixed, wildcards=False)
        if not value.replace("\t", " ").isprintable():
            raise InputError(f"the value of {name} has a line break or control character")
        if len(value) > _LONGEST_VALUE:
            raise InputError(f"the value of {name} is longer than {_LONGEST_VALUE} characters")
        return ((name.encode(), value.strip().encode()),)

    return Kind("'NAME: VALUE'", parse, repeats=True)


_LONGEST_VALUE = 8192
_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
ORIGINS = Kind("URL", parse_origins, repeats=True)
PROXY = Kind("URL", parse_proxy)
TLS_NAME = Kind("NAME", parse_tls_name)
HOSTS = Kind("HOSTS", parse_hosts, repeats=True)
MIRRORS = Kind("KIND=URL", parse_mirrors, repeats=True)
LOGINS = Kind("KIND=FILE", parse_sources, repeats=True)
ADDRESS = Kind("HOST:PORT", parse_address)
ENDPOINTS = Kind("HOST:PORT", parse_endpoints, repeats=True)
COUNT = Kind("N", parse_count)
SIZE = Kind("SIZE", _positive(parse_size))
DURATION = Kind("DURATION", parse_duration)
TIMEOUT = Kind("DURATION", _positive(parse_duration))
PERCENTAGE = Kind("PERCENT", parse_percentage)
RATE = Kind("N", _positive(_rate))
SWITCH = Kind("", _switch)
NAME = Kind("NAME", str.strip)
NAMES = Kind("A,B", _names, repeats=True)
NETWORKS = Kind("ADDRESSES", lambda text: tuple(map(_network, _names(text))), repeats=True)
CACHED_METHODS = Kind("A,B", _methods, repeats=True)
PRESET = Kind("NAME", _one_of(PRESETS, "is not a preset"))
REQUEST_HEADER = _header(FIXED_IN_REQUESTS)
RESPONSE_HEADER = _header(FIXED_IN_RESPONSES)
REQUEST_HEADER_NAMES = _header_names(FIXED_IN_REQUESTS | {b"host"})
RESPONSE_HEADER_NAMES = _header_names(FIXED_IN_RESPONSES)
KEY_HEADERS = _header_names(FIXED_IN_REQUESTS, wildcards=False)
TAG_HEADERS = _header_names(FIXED_IN_RESPONSES, wildcards=False)
PRIVATE_HEADERS = _header_names(frozenset())
PUBLIC_HEADERS = Kind("A,B", _public_headers, repeats=True)
FILE = Kind("FILE", _path)
FILES = Kind("FILE", lambda text: (_path(text),), repeats=True)
FOLDER = Kind("DIR", _path)
LOG_FORMAT = Kind("FORMAT", _one_of(("combined", "json"), "is not a log format"))
INTERIM = Kind("WHEN", _one_of(("http2", "always", "never"), "names no clients"))
TOKEN = Kind("TOKEN", _token)
