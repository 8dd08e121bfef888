"""Where a fetch puts a body: in memory, in a file from start to end, or in a file in parts."""

import contextlib

from dhproxy.cache.files.body_file import BodyFile
from dhproxy.cache.flight.shared_body import WINDOW, BrokenBodyError
from dhproxy.cache.flight.state import Flight
from dhproxy.cache.storage.file_body import FileWriter
from dhproxy.http import parts
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.messages import ProxyError, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.parts.reader import PartReader


def place_body(
    deps: Dependencies,
    flight: Flight,
    response: Response,
    length: int | None,
    span: range | None,
    meta: CacheMeta,
    seekable: bool,
    may_use_file: bool,
) -> tuple[BodyFile | None, bool]:
    """Returns the file, if it is to be read in parts, and whether it is too long to be shared."""
    cache, in_memory = deps.cache, deps.settings.retained_bytes
    writer = cache.store.writer(length, in_memory if meta.storable and span is None else 0)
    writer.size = span.start if span else 0
    flight.body.begin(writer)
    if writer.retained or not meta.storable or length is None or (length <= WINDOW and not span):
        return None, False
    in_parts = parts.version_of(response, length) is not None
    if span is not None and not in_parts:
        return None, False
    room = min(length, parts.PART) if in_parts and seekable else length
    if in_parts and 0 < length <= cache.store.largest_file:
        room = 0
    if (file := cache.new_file(length, room)) is None or not may_use_file:
        return None, file is None and length > in_memory
    if in_parts:
        file.seekable = seekable
        return file, False
    flight.body.begin(FileWriter(file))
    return None, False


def spill(deps: Dependencies, flight: Flight) -> None:
    """Move a body of unknown length that has outgrown its memory to a file, if there is room."""
    if file := deps.cache.new_file(None, flight.body.size):
        flight.body.spill(FileWriter(file))


async def read_into_memory(deps: Dependencies, flight: Flight, reader: PartReader) -> None:
    """Complete a short body that began as a part, so that it can be stored without a disk."""
    body, length = flight.body, reader.file.length or 0
    body.begin(deps.cache.store.writer(length, length))
    if not body.retained:
        flight.forgo_storing(NotStored.NO_ROOM)
        return
    with contextlib.suppress(ProxyError, BrokenBodyError):
        while chunk := await reader.read(body.size, None):
            body.append(bytes(chunk))
        body.finish()
