"""Makes entries' copies in other codings, in threads, once for all who ask meanwhile.

The work borrows its memory from the room for bodies on their way into the store.
"""

import asyncio
import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from dhproxy.cache.body.memory import MemoryBody
from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry import recoded
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.storage.store import Store
from dhproxy.http import codecs
from dhproxy.http.codings import IDENTITY
from dhproxy.server.config.settings import Settings

_THREADS = 2
_LONG_BODY = 8 * 2**20
"""A longer body counts as this long in the queue, so that it leaves room for others."""
_LONGEST_QUEUE = 2 * _LONG_BODY
"""In bytes of bodies: about half a second's work."""
_USUAL_RATIO = 6
"""Text seldom decodes to more than this many times its length."""


class _NoRoomError(Exception):
    pass


@contextlib.contextmanager
def _borrowed(store: Store, size: int) -> Iterator[None]:
    room = MemoryBody(store.budget)
    room.begin(size, size)  # Nothing is written to it.
    if not room.retained:
        raise _NoRoomError
    try:
        yield
    finally:
        room.release()


class Recoder:
    def __init__(self) -> None:
        # Threads of its own, so that name lookups and disk reads never queue behind it. One more
        # than whole bodies may take, so that a passing body's pieces do not either.
        self._threads = ThreadPoolExecutor(_THREADS + 1, "dhproxy-compress")
        self._turns = asyncio.Semaphore(_THREADS)
        self._jobs: dict[tuple[int, bytes], asyncio.Task[bytes | None]] = {}
        """By the identity of the body or its file, which a job keeps alive, and the coding."""
        self._queued_bytes = 0

    def encode(self, encoder: codecs.GzipEncoder, piece: Body) -> asyncio.Future[bytes]:
        return asyncio.get_running_loop().run_in_executor(self._threads, encoder.encode, piece)

    async def copy(
        self, store: Store, entry: Entry, coding: bytes, settings: Settings, optional: bool
    ) -> Entry | None:
        """None if it cannot be made now. An `optional` one gives up at a shorter queue.

        A stored entry keeps the copy, if together they fit in memory.
        """
        if entry.recoded and coding in entry.recoded:
            return entry.recoded[coding]
        name = id(entry.file or entry.body), coding
        if name not in self._jobs:
            longest = min(_LONGEST_QUEUE, settings.flight_bytes // 4) * (1 if optional else 2)
            queued = min(entry.length, _LONG_BODY)
            if self._queued_bytes and self._queued_bytes + queued > longest:
                return None
            self._queued_bytes += queued
            self._jobs[name] = asyncio.create_task(self._job(name, queued, store, entry, settings))
        body = await asyncio.shield(self._jobs[name])
        if entry.recoded and coding in entry.recoded:
            return entry.recoded[coding]
        return None if body is None else recoded.copy_of(entry, coding, body)

    async def _job(
        self, name: tuple[int, bytes], queued: int, store: Store, entry: Entry, settings: Settings
    ) -> bytes | None:
        coding, largest = name[1], settings.retained_bytes
        try:
            if (whole := await store.with_body(entry) if entry.file_only else entry) is None:
                return None
            with _borrowed(store, entry.length):  # It may be evicted meanwhile.
                async with self._turns:
                    body = await self._recode(store, whole, coding, largest)
        except _NoRoomError:
            return None
        finally:
            del self._jobs[name]
            self._queued_bytes -= queued
        # Meanwhile the entry may have been purged, replaced or revalidated.
        stored = store.get(entry.key)
        unchanged = stored is not None and recoded.has_body_of(stored, entry)
        if stored and unchanged and recoded.form_of(stored, largest).recodable:
            copy = None if body is None else recoded.copy_of(stored, coding, body)
            if stored.size + (copy.size if copy else 0) <= settings.max_bytes:
                stored.recoded = {**(stored.recoded or {}), coding: copy}
                store.resize(stored)
        return body

    async def _recode(
        self, store: Store, entry: Entry, coding: bytes, largest: int
    ) -> bytes | None:
        """The result's length is not known, so it first tries with room for a usual one."""
        source = recoded.form_of(entry, largest).coding
        limit = entry.length * _USUAL_RATIO
        if source == IDENTITY:  # Bytes that do not compress grow a little.
            limit = min(entry.length + entry.length // 64 + 64, _LONG_BODY)
        while True:
            limit = min(limit, largest)
            with _borrowed(store, codecs.working_bytes(entry.body, source, limit)):
                body = await asyncio.get_running_loop().run_in_executor(
                    self._threads, codecs.recode, entry.body, source, coding, limit
                )
            if body is not None or limit == largest:
                return body
            limit *= 4 if limit < _LONG_BODY // 2 else 2
