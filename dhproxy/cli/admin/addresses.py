"""DHPROXY_ADMIN, which names both the proxies for `purge` and the admin address of `serve`."""

from dhproxy.errors import InputError
from dhproxy.units import Address, parse_address


def admin_addresses(listed: str) -> list[Address]:
    """Addresses or their URLs, with commas between them."""
    texts = [text.strip().removeprefix("http://").removesuffix("/") for text in listed.split(",")]
    return [parse_address(text) for text in texts]


def is_only_for_purge(variable: str) -> bool:
    """Whether `purge` can read it, though it is not one address to listen on."""
    try:
        count = sum(len(admin_addresses(word)) for word in variable.split())
    except InputError:
        return False
    return count > 1 or "/" in variable
