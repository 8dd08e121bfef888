"""The proxy's own certificates, and which of them a client gets."""

import ssl
from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path
from typing import TypeVar

from dhproxy.errors import InputError
from dhproxy.server.config import x509
from dhproxy.server.config.settings import Settings
from dhproxy.server.config.tls import reading

T = TypeVar("T")

_Files = tuple[str, str | None]
"""A certificate's and its key's."""


class Certificates:
    """As the files were when it was made. A reload makes another. Raises InputError."""

    def __init__(self, settings: Settings) -> None:
        self.expiries: dict[str, float] = {}
        """Unix times, by file."""
        groups: dict[frozenset[str], list[_Files]] = {}
        for cert, key in zip_longest(settings.tls_cert, settings.tls_key):
            facts = _inspect(cert, key)
            self.expiries[cert] = facts.expires
            groups.setdefault(facts.names, []).append((cert, key))
        contexts = {names: _context(files, settings.http2) for names, files in groups.items()}
        self.default = next(iter(contexts.values()), None)
        """The context in which every handshake begins. None if there is no certificate."""
        self._by_name = {name: contexts[names] for names in reversed(contexts) for name in names}
        if len(contexts) > 1:
            for context in contexts.values():
                context.sni_callback = self._switch

    def _switch(self, connection: ssl.SSLObject, name: str | None, _: ssl.SSLContext) -> None:
        if name and (context := choose(self._by_name, name)):
            connection.context = context


def choose(by_name: Mapping[str, T], name: str) -> T | None:
    """An exact name beats a wildcard, which stands for one label (RFC 9525, 6.3)."""
    name = name.lower().removesuffix(".")
    return by_name.get(name) or by_name.get(f"*.{name.partition('.')[2]}")


def _inspect(cert: str, key: str | None) -> x509.Facts:
    _load(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), cert, key)
    try:
        return x509.read(Path(cert).read_bytes())
    except (OSError, ValueError):
        raise InputError(f"cannot read the names and dates in --tls-cert {cert}") from None


def _context(group: list[_Files], http2: bool) -> ssl.SSLContext:
    """For certificates with the same names. OpenSSL keeps the last of each type, such as RSA."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.options |= ssl.OP_NO_RENEGOTIATION  # With it, a write could have to wait for a read.
    for cert, key in reversed(group):
        _load(context, cert, key)
    context.set_alpn_protocols(["h2", "http/1.1"] if http2 else ["http/1.1"])
    return context


def _load(context: ssl.SSLContext, cert: str, key: str | None) -> None:
    files = f"--tls-cert {cert}" + (f" with --tls-key {key}" if key else "")
    with reading(files, "a PEM certificate and its own private key, without a password"):
        context.load_cert_chain(cert, key, password="")
