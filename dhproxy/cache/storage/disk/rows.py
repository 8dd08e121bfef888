"""An entry as the index keeps it."""

import json
import os
from functools import lru_cache
from typing import Any, NamedTuple
from zlib import crc32

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.codec import decode_meta, encode_meta
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import host_name, normal_target, split_url
from dhproxy.http.cache_meta import CacheMeta

PAGE = 4096
_LISTING_BYTES = 200
_RECORD_BYTES = 150
_encode = json.JSONEncoder(separators=(",", ":")).encode


class Listing(NamedTuple):
    """All that the policy and the routes need to know of an entry."""

    key: str
    url: str
    source: str
    """The entry's `route_id`. These names are the columns', and so part of the stored format."""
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


class Summary(NamedTuple):
    """An entry without its head and body."""

    key: str
    url: str
    status: int
    length: int
    meta: CacheMeta


def summary_of(entry: Entry) -> Summary:
    return Summary(entry.key, entry.url, entry.status, entry.length, entry.meta)


def parse_summary(key: str, usable_until: float, record: str) -> Summary | None:
    """From a record in hexadecimal. None if it makes no sense: its checksum needs the body."""
    try:
        url, status, _, length, _, *meta = json.loads(bytes.fromhex(record))
        return Summary(key, url, status, length, _meta_of(meta, usable_until))
    except (ValueError, TypeError, LookupError, AttributeError):
        return None


def _meta_of(values: list[Any], usable_until: object) -> CacheMeta:
    """A soft purge lowers `usable_until` alone, since changing the record would copy the body."""
    meta = decode_meta(values)
    if isinstance(usable_until, float):
        meta.expires = min(meta.expires, usable_until)
    return meta


def listing_of(entry: Entry, size: int) -> Listing:
    meta, vary = entry.meta, b",".join(entry.meta.vary).decode("latin-1")
    until = meta.expires + (meta.stale_while_revalidate or 0)
    terms = entry.fetch_seconds, until, meta.has_validator, vary
    return Listing(entry.key, entry.url, entry.route_id, size, *terms)


@lru_cache(256)  # So that a million variants share a few tuples.
def names_in(vary: str) -> tuple[bytes, ...]:
    return tuple(vary.encode("latin-1").split(b",")) if vary else ()


def makes_sense(listing: Listing) -> bool:
    key, url, route_id, size, seconds, usable_until, _, vary = listing
    return (
        type(key) is type(url) is type(route_id) is type(vary) is str
        and type(seconds) is type(usable_until) is float
        and type(size) is int
        and size > 0
        and "/" in url
    )


def size_on_disk(entry: Entry, in_file: int | None) -> int:
    """About what its rows take, and `in_file` bytes if it has a file. Short rows share a page as
    far as they fit whole.
    """
    body_bytes = entry.length if in_file is None else 0
    groups = sum(3 * len(group) + 40 for group in entry.meta.groups)
    content = _RECORD_BYTES + len(entry.url) + len(entry.head) + body_bytes
    content = PAGE // (PAGE // content) if content < PAGE else in_pages(content)
    names = 2 * len(entry.key) + 3 * len(entry.url) + len(entry.route_id)
    return content + _LISTING_BYTES + names + groups + in_pages(in_file or 0)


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
    entry = saved.entry
    facts = entry.url, entry.status, entry.fetch_seconds, saved.length, saved.file
    record = _encode([*facts, *encode_meta(entry.meta)]).encode()
    body = b"" if saved.file else entry.body
    return _checksum(entry.key, record, entry.head, body), record, entry.head, body


def parse(row: tuple[Any, ...]) -> Saved | None:
    """From what `Database.find` gives. None if it is damaged."""
    key, route_id, checksum, record, head, body, blocks, usable_until = row
    try:
        if checksum != _checksum(key, record, head, body):
            return None
    except (TypeError, AttributeError):
        return None
    url, status, seconds, length, file, *meta = json.loads(record)
    if file is None and len(body) != length:
        return None
    entry = Entry(
        url, key, str(route_id), status, head, body, _meta_of(meta, usable_until), seconds
    )
    return Saved(entry, length, file, blocks if isinstance(blocks, bytes) else b"")


def _checksum(key: str, record: bytes, head: bytes, body: Body) -> int:
    return crc32(body, crc32(head, crc32(record, crc32(key.encode()))))
