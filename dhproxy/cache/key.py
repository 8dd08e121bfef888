"""Cache keys."""

import re
from collections.abc import Container
from hashlib import blake2b

from dhproxy.http import vary
from dhproxy.http.fields import Index

_LONGEST_KEY = 160
_RESPELLABLE = re.compile(r'%[0-9A-Fa-f]{2}|[^!-~]|["<>\\^`{|}\[\]]')
_PLAIN = re.compile(r"[-./?&=\w]*+", re.ASCII)
_PLAIN_URL = re.compile(rf"([^/#]*+)(/{_PLAIN.pattern})", re.ASCII)
_UNRESERVED = re.compile(r"[-.~\w]", re.ASCII)


def base_key(url: str) -> str:
    """Short whatever the url, since policies and shadows remember keys that are not stored."""
    if len(url) <= _LONGEST_KEY:
        return url
    digest = blake2b(url.encode(), digest_size=16).hexdigest()
    return f"{url[: _LONGEST_KEY - len(digest)]}#{digest}"  # No target has a "#".


def key_for(
    url: str,
    names: tuple[bytes, ...],
    index: Index,
    coding: bytes | None = None,
    decodes: bool = False,
) -> str:
    """The key of the variant that a request selects, given the fields that `url` varies by.

    A response in a `coding` that the request accepts, or the proxy `decodes`, goes under the key
    that all requests for that coding share.
    """
    if not names:
        return base_key(url)
    variants = vary.variants(names, index, decodes)
    return f"{base_key(url)} {variants.get(coding) or variants[None]}"


def find_key(
    url: str, names: tuple[bytes, ...], index: Index, decodes: bool, held: Container[str]
) -> str:
    """The best of the keys in `held` that can serve a request, or else its own."""
    base = base_key(url)
    if not names:
        return base
    variants = vary.variants(names, index, decodes)
    for variant in variants.values():
        if (key := f"{base} {variant}") in held:
            return key
    return f"{base} {variants[None]}"


def split_url(url: str) -> tuple[str, str]:
    """The site and the target, without the marks of any `partition`."""
    slash = url.index("/")
    return url[:slash], url[slash : url.index("#")] if "#" in url else url[slash:]


def host_name(authority: str) -> str:
    name, colon, port = authority.rpartition(":")
    return (name if colon and "]" not in port else authority).removesuffix(".")


def normal_target(target: str) -> str:
    """The same for all equivalent spellings (RFC 9110, 4.2.3), which one purge must reach.

    Keys keep them apart: an origin that does not know one would get its 404 stored for all.
    """
    return target if _PLAIN.fullmatch(target) else _RESPELLABLE.sub(_respell, target)


def site_and_normal_target(url: str) -> tuple[str, str]:
    if plain := _PLAIN_URL.fullmatch(url):
        return plain[1], plain[2]
    site, target = split_url(url)
    return site, normal_target(target)


def _respell(match: re.Match[str]) -> str:
    character = chr(int(match[0][1:], 16)) if len(match[0]) == 3 else match[0]
    return character if _UNRESERVED.match(character) else f"%{ord(character):02X}"
