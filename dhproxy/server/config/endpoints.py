"""The addresses of `--listen`."""

import re
from typing import NamedTuple

from dhproxy.units import Address, parse_address

_URL = re.compile(r"(https?)://(.*?)/?", re.IGNORECASE)


class Endpoint(NamedTuple):
    address: Address
    scheme: str = ""
    """`http` or `https`. If it is empty, the address has TLS whenever there is a certificate."""


def parse_endpoints(text: str) -> tuple[Endpoint, ...]:
    return tuple(_endpoint(part.strip()) for part in text.split(","))


def _endpoint(text: str) -> Endpoint:
    if url := _URL.fullmatch(text):
        return Endpoint(parse_address(url[2]), url[1].lower())
    return Endpoint(parse_address(text))
