"""Which variant of a resource a request selects (RFC 9111, 4.1)."""

import re
from collections.abc import Mapping
from functools import lru_cache
from hashlib import blake2b

from dhproxy.http import claims, codings
from dhproxy.http.codings import COMPRESSED, IDENTITY
from dhproxy.http.fields import Index, members

_CODINGS = b"accept-encoding"
# The origin sees our value of this field and not the client's, so no request can match it.
_UNMATCHABLE = {b"*", b"x-forwarded-for"}
# Lists in which neither order nor case has meaning: weights say what is preferred.
_WEIGHTED = {b"accept-charset", b"accept-encoding", b"accept-language"}
# Not lists: a space beside a comma is part of the value.
_OPAQUE = {b"authorization", b"cookie", b"referer", b"user-agent"}
_FULL_WEIGHT = re.compile(rb";q=1(\.0*)?$")


def field_names(response: Index, always: tuple[bytes, ...]) -> tuple[bytes, ...] | None:
    """The request fields that a response varies by. None if no other request can ever match.

    An encoded one varies by Accept-Encoding, though origins often forget to say so.
    """
    encoded = b"content-encoding" in response and codings.of_response(response) != IDENTITY
    if not (encoded or b"vary" in response):
        return always
    stated = response.get(b"vary", b"")
    return (_names if len(stated) < 256 else _names.__wrapped__)(stated, always, encoded)


@lru_cache(maxsize=256)
def _names(stated: bytes, always: tuple[bytes, ...], encoded: bool) -> tuple[bytes, ...] | None:
    names = {*members(stated.lower()), *always, *[_CODINGS] * encoded}
    return tuple(sorted(names)) if names.isdisjoint(_UNMATCHABLE) else None


def coexist(names: tuple[bytes, ...], others: tuple[bytes, ...]) -> bool:
    """Whether one url can have variants by both lists, the longer of which then finds them all.

    Many origins name Accept-Encoding only when they compress, and `--compress` takes it out.
    """
    return names == others or (bool(names and others) and {*names} ^ {*others} == {_CODINGS})


def variants(names: tuple[bytes, ...], index: Index, decodes: bool) -> Mapping[bytes | None, str]:
    """Those that can serve a request, best first. Digests, so a key is short and shows no cookie.

    Under None is its own. Under each coding that it accepts is the one shared by all who accept
    that, however they spell it. If the proxy `decodes`, the other codings follow. Last, under
    no name, is one that varies by the other fields alone.
    """
    claimed = claims.for_key(index) if claims.are_keyed(names) else b""
    values, size = [], len(claimed)
    for name in names:
        values.append(value := index.get(name))
        size += 80 + len(name) + len(value or b"")
    find = _variants if size <= 1024 else _variants.__wrapped__
    return find(names, tuple(values), claimed, decodes)


@lru_cache(maxsize=1024)
def _variants(
    names: tuple[bytes, ...], values: tuple[bytes | None, ...], claimed: bytes, decodes: bool
) -> Mapping[bytes | None, str]:
    lines = {
        name: name if value is None else name + b":" + _normalise(name, value)
        for name, value in zip(names, values, strict=True)
    }
    if claimed:
        lines[b""] = claimed
    found: dict[bytes | None, str] = {None: _digest(lines)}
    if _CODINGS in names:
        accepted = codings.accepted({_CODINGS: values[names.index(_CODINGS)] or b""})
        for coding in (*accepted, *COMPRESSED * decodes):
            if coding != IDENTITY:
                found[coding] = _digest({**lines, _CODINGS: b"content-encoding=" + coding})
        if others := {name: lines[name] for name in lines if name != _CODINGS}:
            found[b""] = _digest(others)
    return found


def _digest(lines: dict[bytes, bytes]) -> str:
    return blake2b(b"\n".join(lines.values()), digest_size=16).hexdigest()


def _normalise(name: bytes, value: bytes) -> bytes:
    if name in _OPAQUE:
        return value.strip()
    if name not in _WEIGHTED:
        return b",".join(members(value))
    choices = [_FULL_WEIGHT.sub(b"", m) for m in members(b"".join(value.lower().split()))]
    # Many origins take the first language whatever the weights, so that order is kept.
    return b",".join(choices if name == b"accept-language" else sorted(choices))
