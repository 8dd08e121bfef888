"""A certificate's names and expiry (RFC 5280, 4.1), which `ssl` tells only of a peer's.

It reads only what OpenSSL has already accepted, and checks nothing.
"""

import base64
import re
from datetime import UTC, datetime
from typing import NamedTuple

_PEM = re.compile(rb"-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----(.*?)-----END", re.DOTALL)
_VERSION, _EXTENSIONS, _UTC_TIME, _DNS_NAME = 0xA0, 0xA3, 0x17, 0x82
_COMMON_NAME, _ALTERNATIVE_NAMES = b"\x55\x04\x03", b"\x55\x1d\x11"


class Facts(NamedTuple):
    names: frozenset[str]
    """In lower case: its DNS names, or its common name if it has none."""
    expires: float
    """Unix time."""


class _Element(NamedTuple):
    tag: int
    value: bytes

    @property
    def children(self) -> list["_Element"]:
        return _elements(self.value)


def read(pem: bytes) -> Facts:
    """Of the first certificate in a file. Raises ValueError."""
    try:
        certificate = _elements(base64.b64decode(_PEM.findall(pem)[0]))[0]
        fields = [field for field in certificate.children[0].children if field.tag != _VERSION]
        validity, subject = fields[3:5]
        names = _dns_names(fields) or _common_names(subject)
        lowered = frozenset(name.decode("latin-1").lower().removesuffix(".") for name in names)
        return Facts(lowered, _time(validity.children[1]))
    except IndexError:
        raise ValueError("not a certificate") from None


def _dns_names(fields: list[_Element]) -> list[bytes]:
    return [
        name.value
        for field in fields
        if field.tag == _EXTENSIONS
        for extension in field.children[0].children
        if extension.children[0].value == _ALTERNATIVE_NAMES
        for name in extension.children[-1].children[0].children
        if name.tag == _DNS_NAME
    ]


def _common_names(subject: _Element) -> list[bytes]:
    attributes = (attribute.children for part in subject.children for attribute in part.children)
    return [value.value for kind, value in attributes if kind.value == _COMMON_NAME]


def _time(element: _Element) -> float:
    text = element.value.decode()
    if element.tag == _UTC_TIME:
        text = ("20" if text < "50" else "19") + text
    return datetime.strptime(text[:12], "%Y%m%d%H%M").replace(tzinfo=UTC).timestamp() + (
        int(text[12:14]) if text[12:14].isdigit() else 0
    )


def _elements(data: bytes) -> list[_Element]:
    """Those that follow one another in DER."""
    found, at = [], 0
    while at < len(data):
        tag, length, at = data[at], data[at + 1], at + 2
        if length & 0x80:
            digits = length & 0x7F
            length, at = int.from_bytes(data[at : at + digits]), at + digits
        found.append(_Element(tag, data[at : at + length]))
        at += length
    return found
