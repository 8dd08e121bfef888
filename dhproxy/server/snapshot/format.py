"""The bytes of a snapshot.

    header   MAGIC, version (2 bytes), the flushed length (8), CRC-32 of those (4)
    record   length of its table (4), length of its payload (8), CRC-32 of both parts (4),
             the table in JSON, the payload

Numbers are big-endian. A table is {"entries": [row, ...]}, with each row's head and body in turn
as the payload, or {"purge": [scope, value, hosts]}. Beside "entries", "routes" may give a digest of
the routes under which they were saved. Beside "purge", "expire_at" makes it a soft one.

Up to the flushed length every record must be sound. Past it, an unsound record is an append that a
power cut interrupted, and ends the file.

The first record may be a spare, {"entries": [], "spare": true}. It fills the header's disk sector,
and is rewritten with the header. Its payload is a copy of the last flushed purge's records, padded
with zeros, if they fit. The flushed length then stops before the originals, so that losing the
file's last append costs neither the snapshot nor that purge.
"""

import io
import json
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple
from zlib import crc32

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.codec import decode_meta, encode_meta
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import base_key
from dhproxy.cache.purge import Purge, Scope

MAGIC = b"dhproxy snapshot\n"
VERSION = 1
_FACTS = struct.Struct(">HQ")
_CHECKSUM = struct.Struct(">I")
_FRAME = struct.Struct(">IQI")
HEADER_BYTES = len(MAGIC) + _FACTS.size + _CHECKSUM.size
SECTOR_BYTES = 512
"""The most that a disk writes whole or not at all."""
_SPARE_TABLE = b'{"entries":[],"spare":true}'
SPARE_BYTES = SECTOR_BYTES - HEADER_BYTES - _FRAME.size - len(_SPARE_TABLE)

Parts = list[Body]
"""A record's table, and then the pieces of its payload."""


class UnusableError(Exception):
    """Its text ends a sentence that begins with the file's name."""


class Routes(NamedTuple):
    """The entries that follow were saved under these routes. None if the file does not say."""

    digest: str | None


def header(length: int) -> bytes:
    """The length gives away a file that was cut between two records, and so lost purges."""
    facts = MAGIC + _FACTS.pack(VERSION, length)
    return facts + _CHECKSUM.pack(crc32(facts))


def first_sector(length: int, spare: bytes) -> bytes:
    return b"".join([header(length), *record([_SPARE_TABLE, spare.ljust(SPARE_BYTES, b"\0")])])


def of_entries(entries: Sequence[Entry], routes: str | None = None) -> Parts:
    rows = [_row(entry) for entry in entries]
    table = json.dumps({"entries": rows, "routes": routes}, separators=(",", ":"))
    return [table.encode(), *(part for entry in entries for part in (entry.head, entry.body))]


def of_purge(purge: Purge) -> Parts:
    hosts = None if purge.hosts is None else sorted(purge.hosts)
    soft = {} if purge.expire_at is None else {"expire_at": purge.expire_at}
    return [json.dumps({"purge": [purge.scope, purge.value, hosts], **soft}).encode()]


def record(parts: Parts) -> list[Body]:
    """In pieces: joining would copy a long body, and hold the GIL meanwhile."""
    checksum = 0
    for part in parts:
        checksum = crc32(part, checksum)
    return [_FRAME.pack(len(parts[0]), sum(map(len, parts[1:])), checksum), *parts]


def entries_in(records: bytes) -> Iterator[Entry]:
    for found in _sound_records(io.BytesIO(records), len(records)):
        yield from (item for item in _items(*found) if isinstance(item, Entry))


class Reader:
    """Iterating raises UnusableError, perhaps after many items, none of which may then be used."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.has_spare = False
        self.end = HEADER_BYTES
        """Of the sound records."""
        self.recovered: list[Purge] = []
        """Purges that only the spare still holds. They are the last items."""
        self._file = file
        self._size = size

    def __iter__(self) -> Iterator[Entry | Purge | Routes]:
        try:
            yield from self._read(self._flushed_length())
        except (struct.error, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise UnusableError("is damaged: part of it cannot be decoded") from None

    def _flushed_length(self) -> int:
        start = self._file.read(HEADER_BYTES)
        if not start.startswith(MAGIC):
            raise UnusableError("is damaged, or is not a snapshot")
        version, length = _FACTS.unpack_from(start, len(MAGIC))
        if version > VERSION:
            raise UnusableError(f"has version {version}, and this dhproxy reads version {VERSION}")
        if start != header(length) or self._size < length:
            raise UnusableError("is damaged: it is not as long as its header says")
        return int(length)

    def _read(self, flushed: int) -> Iterator[Entry | Purge | Routes]:
        spare = b""
        for content, table in _sound_records(self._file, self._size):
            if self.end == HEADER_BYTES and content[:table] == _SPARE_TABLE:
                self.has_spare, spare = True, content[table:].rstrip(b"\0")
            else:
                yield from _items(content, table)
            self.end = self._file.tell()
        if self.end < flushed:
            raise UnusableError(f"is damaged: the record at byte {self.end} fails its checksum")
        if self.end < flushed + len(spare):
            for found in _sound_records(io.BytesIO(spare), len(spare)):
                self.recovered += [item for item in _items(*found) if isinstance(item, Purge)]
            yield from self.recovered


def _sound_records(file: BinaryIO, size: int) -> Iterator[tuple[bytes, int]]:
    """Each one's content and the length of its table, up to the first that is not sound."""
    while size - file.tell() >= _FRAME.size:
        table, payload, checksum = _FRAME.unpack(file.read(_FRAME.size))
        content = file.read(table + payload) if table + payload <= size - file.tell() else b""
        if not content or crc32(content) != checksum:
            return
        yield content, table


def _items(content: bytes, at: int) -> Iterator[Entry | Purge | Routes]:
    table = json.loads(content[:at])
    if "purge" in table:
        scope, value, hosts = table["purge"]
        hosts = None if hosts is None else frozenset(hosts)
        yield Purge(Scope(scope), value, hosts, table.get("expire_at"))
        return
    yield Routes(table.get("routes"))
    route_ids: dict[str, str] = {}
    for url, variant, route_id, status, head, body, seconds, *meta in table["entries"]:
        middle, end = at + head, at + head + body
        yield Entry(
            url,
            base_key(url) + variant,
            route_ids.setdefault(route_id, route_id),
            status,
            content[at:middle],
            content[middle:end],
            decode_meta(meta),
            seconds,
        )
        at = end


def _row(entry: Entry) -> list[object]:
    variant = entry.key.removeprefix(base_key(entry.url))
    facts = entry.route_id, entry.status, len(entry.head), len(entry.body), entry.fetch_seconds
    return [entry.url, variant, *facts, *encode_meta(entry.meta)]
