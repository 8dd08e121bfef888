"""An entry as the index keeps it."""

import json
import os
from typing import Any, NamedTuple
from zlib import crc32

from dhproxy.cache.entry import Body, Entry
from dhproxy.cache.key import host_name, normal_target, split_url
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.sharing import Audience

PAGE = 4096
_LISTING_BYTES = 200
_RECORD_BYTES = 150
_NO_GROUPS: frozenset[str] = frozenset()
_encode = json.JSONEncoder(separators=(",", ":")).encode


class Listing(NamedTuple):
    """All that the policy and the routes need to know of an entry."""

    key: str
    url: str
    source: str
    size: int
    seconds: float
    usable_until: float
    revalidatable: bool
    vary: str
    """The names, with commas between."""


class Saved(NamedTuple):
    """An entry on its way to the index or from it. With a file, its body is not in the index."""

    entry: Entry
    length: int
    file: str | None
    blocks: bytes | None


def listing_of(entry: Entry, size: int) -> Listing:
    meta = entry.meta
    until = meta.expires + (meta.stale_while_revalidate or 0)
    vary = vary_of(entry)
    return Listing(
        entry.key,
        entry.url,
        entry.source,
        size,
        entry.fetch_seconds,
        until,
        meta.has_validator,
        vary,
    )


def vary_of(entry: Entry) -> str:
    return b",".join(entry.meta.vary).decode("latin-1")


def names_in(vary: str) -> tuple[bytes, ...]:
    return tuple(vary.encode("latin-1").split(b",")) if vary else ()


def makes_sense(listing: Listing) -> bool:
    key, url, source, size, seconds, usable_until, _, vary = listing
    return (
        type(key) is type(url) is type(source) is type(vary) is str
        and type(seconds) is type(usable_until) is float
        and type(size) is int
        and size > 0
        and "/" in url
    )


def size_in_index(entry: Entry, body_bytes: int) -> int:
    """About what its rows take. Short ones share a page as far as they fit whole."""
    groups = sum(3 * len(group) + 40 for group in entry.meta.groups)
    content = _RECORD_BYTES + len(entry.url) + len(entry.head) + body_bytes
    content = PAGE // (PAGE // content) if content < PAGE else in_pages(content)
    names = 2 * len(entry.key) + 3 * len(entry.url) + len(entry.source)
    return content + _LISTING_BYTES + names + groups


def in_pages(size: int) -> int:
    return size + -size % PAGE


def saved_of(entry: Entry) -> Saved:
    if (file := entry.file) is None or file.path is None:
        return Saved(entry, entry.length, None, None)
    return Saved(entry, entry.length, os.path.basename(file.path), file.blocks.saved())


def place_of(url: str) -> tuple[str, str]:
    """The host and the target, as purges spell them."""
    site, target = split_url(url)
    return host_name(site), normal_target(target)


def content_of(saved: Saved) -> tuple[int, bytes, bytes, Body]:
    """The checksum, the record, the head and the body."""
    entry, meta = saved.entry, saved.entry.meta
    record = _encode(
        [
            *(entry.url, entry.status, entry.fetch_seconds, saved.length, saved.file),
            *(meta.audience.name, meta.generated_at, meta.expires, meta.must_revalidate),
            *(meta.stale_while_revalidate, meta.stale_if_error, meta.has_validator),
            [name.decode("latin-1") for name in meta.vary],
            sorted(meta.groups),
        ]
    ).encode()
    body = b"" if saved.file else entry.body
    return _checksum(entry.key, record, entry.head, body), record, entry.head, body


def parse(row: tuple[Any, ...]) -> Saved | None:
    """From the key, the source, the content and the blocks. None if they are damaged."""
    key, source, checksum, record, head, body, blocks = row
    try:
        if checksum != _checksum(key, record, head, body):
            return None
    except (TypeError, AttributeError):
        return None
    url, status, seconds, length, file, audience, *times, vary, groups = json.loads(record)
    if file is None and len(body) != length:
        return None
    meta = CacheMeta(Audience[audience], *times)
    meta.vary = tuple(name.encode("latin-1") for name in vary)
    meta.groups = frozenset(groups) if groups else _NO_GROUPS
    entry = Entry(url, key, str(source), status, head, body, meta, seconds)
    return Saved(entry, length, file, blocks if isinstance(blocks, bytes) else b"")


def _checksum(key: str, record: bytes, head: bytes, body: Body) -> int:
    return crc32(body, crc32(head, crc32(record, crc32(key.encode()))))
