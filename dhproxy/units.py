"""Counts, durations, sizes and addresses as people write them in flags and files."""

import re
from typing import NamedTuple

from dhproxy.errors import InputError

_QUANTITY = re.compile(r"\s*(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*([^\W\d]*)\s*")
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}


def parse_count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19 and int(text) >= 1):
        raise InputError(f"{text!r} must be a whole number, 1 or more")
    return int(text)


def parse_duration(text: str) -> float:
    """Seconds. A bare number counts as seconds."""
    match = _QUANTITY.fullmatch(text)
    unit = (match[2].lower() or "s") if match else ""
    if not match or unit not in _SECONDS:
        raise InputError(f"{text!r} is not a duration; write one such as 200ms, 1.5s, 10m or 2h")
    return round(float(match[1]) * _SECONDS[unit], 9)


def parse_size(text: str) -> int:
    """Bytes. KiB and K are 1024, and kB is 1000."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _BYTES:
        raise InputError(f"{text!r} is not a size; write one such as 512, 64KiB or 256MiB")
    return int(float(match[1]) * _BYTES[match[2].lower()])


def parse_percentage(text: str) -> float:
    """A share: 0.25 for 25%. The sign is required, since 0.25 and 25 could each mean either."""
    match = _QUANTITY.fullmatch(text.rstrip().removesuffix("%"))
    if not (match and text.rstrip().endswith("%") and not match[2] and float(match[1]) <= 1000):
        raise InputError(f"{text!r} is not a percentage from 0% to 1000%; write one such as 25%")
    return float(match[1]) / 100


def format_duration(seconds: float) -> str:
    for unit, scale in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if abs(seconds) >= scale:
            return f"{_three_digits(seconds / scale)} {unit}"
    return f"{_three_digits(seconds * 1e6)} µs" if seconds else "0 ms"


def format_percentage(share: float) -> str:
    """As `parse_percentage` reads it."""
    return f"{share * 100:.9f}".rstrip("0").rstrip(".") + "%"


def format_size(size: float) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= scale:
            return f"{_three_digits(size / scale)} {unit}"
    return f"{size:.0f} B"


def _three_digits(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    """HOST:PORT to listen on. Without a host it is loopback; port 0 picks a free one."""
    match = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):)?([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65535:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:8080")
    return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))
