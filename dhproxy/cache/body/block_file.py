"""A sparse file of a body, any of whose blocks may be missing.

Each block has a checksum, and is checked whenever it has to come from the disk, or the file has
been changed by someone else. So nothing needs flushing: what a crash loses is merely missing.
The event loop touches only what the kernel has in memory. All else is for threads.
"""

import asyncio
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from dhproxy.cache.body.block_table import (
    BLOCK,
    CHECKED,
    MISSING,
    UNCHECKED,
    UNWRITTEN,
    Block,
    BlockTable,
    blocks_in,
)
from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.body.handle import Handle, Stamp, cause, require_free

_RUN = 8
"""The most blocks to check or to send in one go."""
_MOST_UNWRITTEN = 4
_PROBE = bytearray(1)


class BlockFile(ABC):
    """It is closed with its last reference, and then deleted unless a stored entry keeps it."""

    def __init__(self, space: FileSpace, length: int | None, path: str | None = None) -> None:
        self.length = length
        self.blocks = BlockTable(length or 0)
        self.held = 0
        """The bytes in the blocks that it has."""
        self.allocated = 0
        """On the disk, once it has been opened. After a crash, that can be more than it holds."""
        self.writable = True
        """False once a write has failed, or there was no room for it."""
        self.outdated = False
        """Whether it is known to be of no use to a new request."""
        self.path = path
        space.paths.add(path)
        space.files.add(self)
        self._leaving = False
        self._on_change: Callable[[Any], None] | None = None
        self._space = space
        self._handle = Handle(path)
        self._loop = asyncio.get_running_loop()
        self._states = self.blocks.states
        self._unwritten: dict[int, Block] = {}
        self._writing: asyncio.Future[str | None] | None = None
        self._loads = 0
        self._temp_bytes = 0
        self._stamp: Stamp | None = None

    def __del__(self) -> None:
        kept = self.stored
        try:
            self._loop.call_soon_threadsafe(
                self._space.release, self._handle, self.path, kept, self._temp_bytes
            )
        except RuntimeError:
            self._handle.close(kept)

    @property
    def descriptor(self) -> int:
        return self._handle.descriptor

    @property
    def stored(self) -> bool:
        return self._on_change is not None

    @property
    @abstractmethod
    def in_use(self) -> bool: ...

    @abstractmethod
    def stop_filling(self) -> None: ...

    def restore_blocks(self, saved: bytes) -> None:
        self.blocks.restore(saved)
        self.held = self.blocks.held(self.length)

    def keep(self, on_change: Callable[[Self], None]) -> None:
        """It belongs to a stored entry from now on, whose storage hears of each change."""
        self._on_change = on_change
        self._count_as_temporary(0)

    def unlink(self) -> None:
        """It becomes a temporary file, for those who are reading it."""
        self._space.paths.discard(self.path)
        self._on_change = self.path = None
        self._count_as_temporary(self.held if self.in_use else 0)
        self._space.run(Handle.unlink, self._handle).add_done_callback(lambda _: self)

    def leave_folder(self) -> None:
        """Never write or delete its path again. Its readers keep the blocks that it has."""
        if not self.stored:
            self.unlink()
            return
        self._leaving = True
        self.notify_storage()
        self._space.paths.discard(self.path)
        self._on_change = self.path = None
        self.writable, self.outdated = False, not self.in_use
        if self.in_use:
            self._space.run(self._handle.forget_path).add_done_callback(lambda _: self)
        else:
            self._handle.path = None

    def close_if_idle(self) -> None:
        """Close a kept file that nobody is using. It opens again when it is needed."""
        if self.stored and not (self.in_use or self._writing or self._loads):
            self._space.release(self._handle, None, True, 0)
            self._handle, self._stamp = Handle(self.path), None
            self.blocks.uncheck()

    def reserve(self, total: int) -> bool:
        """Whether there is room for it to hold that many bytes."""
        if self.stored:
            return not self._space.over_budget
        if total > self._temp_bytes:
            if not self._space.has_room(total - self._temp_bytes):
                return False
            self._count_as_temporary(total)
        return True

    def has(self, offset: int) -> bool:
        return self.blocks.state_at(offset) != MISSING

    def gap(self, start: int, stop: int) -> range | None:
        """The first run of missing blocks that has any of those bytes, up to the one at `stop`."""
        last = blocks_in(stop)
        if start >= stop or (first := self._states.find(MISSING, start // BLOCK, last)) < 0:
            return None
        after = self.blocks.end_of_run(MISSING, first, last - first)
        return range(first * BLOCK, min(after * BLOCK, self.length or 0))

    def put(self, offset: int, block: Block) -> None:
        """A whole block, or the last. One that cannot be written stays in memory."""
        number = offset // BLOCK
        if number >= len(self._states):
            self.blocks.extend()
        if self._states[number] != MISSING:
            return
        self._states[number], self._unwritten[number] = UNWRITTEN, block
        self.held += len(block)
        self.notify_storage()
        if self.writable and not self.reserve(self.held):
            self.writable = False
            self.notify_storage()
        self._write_next()

    def put_whole(self, body: Block) -> None:
        view = memoryview(body)
        self._unwritten = {at // BLOCK: view[at : at + BLOCK] for at in range(0, len(view), BLOCK)}
        self._states[:] = bytes([UNWRITTEN]) * len(self._states)
        self.held = len(view)
        self._write_next()

    def discard(self, stop: int) -> None:
        """Forget the blocks before `stop` that could not be written."""
        for number in [n for n in self._unwritten if (n + 1) * BLOCK <= stop]:
            self._states[number] = MISSING
            del self._unwritten[number]

    async def drain(self) -> None:
        """Wait while the disk is behind."""
        while self.writable and self._writing and len(self._unwritten) >= _MOST_UNWRITTEN:
            if not await self._space.finishes(self._writing):
                self._stop_writing(f"the disk does not answer for {self._name()}")

    def notify_storage(self) -> None:
        if self._on_change is not None:
            self._on_change(self)

    def notice_changes(self) -> None:
        """If someone else has written to the file, check it all again."""
        if self._writing is None and self.descriptor >= 0:
            stamp = self._handle.stamp()
            if stamp != self._stamp:
                self._stamp = stamp
                self.blocks.uncheck()
            if self.stored and stamp is not None and not stamp.links:
                self.outdated = True
                self.notify_storage()

    def sendable(self, start: int, stop: int) -> int:
        """How many of those bytes the kernel can send from `descriptor` without waiting."""
        if start >= stop:
            return 0
        self.notice_changes()
        first, handle = start // BLOCK, self._handle
        after = self.blocks.end_of_run(CHECKED, first, _RUN)
        stop = min(stop, after * BLOCK)
        if stop <= start or handle.descriptor < 0:
            return 0
        if handle.read_cached(_PROBE, start) and handle.read_cached(_PROBE, stop - 1):
            return stop - start
        self.blocks.uncheck(first, after)
        return 0

    def read_now(self, start: int, stop: int) -> Block | None:
        """Some of those bytes. None if they are missing, or `read` has to get them."""
        number, within = divmod(start, BLOCK)
        count = min(stop - start, BLOCK - within)
        if (block := self._unwritten.get(number)) is not None:
            return memoryview(block)[within : within + count]
        self.notice_changes()
        if self.blocks.state_at(start) != CHECKED or self.descriptor < 0:
            return None
        buffer = bytearray(count)
        if got := self._handle.read_cached(buffer, start):
            return memoryview(buffer)[:got]
        self.blocks.uncheck(number, number + _RUN)
        return None

    async def read(self, start: int, stop: int) -> Block | None:
        """None if they are missing, as damaged ones are from then on, or no descriptor is free."""
        if (chunk := self.read_now(start, stop)) is not None or not self.has(start):
            return chunk
        first, within = divmod(start, BLOCK)
        ahead = range(first + 1, min(first + _RUN, blocks_in(stop), len(self._states)))
        numbers = [first, *(n for n in ahead if self._states[n] == UNCHECKED)]
        self._loads += 1
        job = self._space.run_for_readers(self._load, numbers)
        job.add_done_callback(self._loaded)
        if not await self._space.finishes(job):
            self._states[first] = MISSING
            self.held = self.blocks.held(self.length)
            self._stop_writing(f"the disk does not answer for {self._name()}")
            return None
        block = job.result()[0]
        return None if block is None else memoryview(block)[within : within + stop - start]

    async def check(self, span: range) -> bool:
        """Whether all those bytes are there and sound."""
        first, last = span.start // BLOCK, blocks_in(span.stop)
        while (first := self._states.find(UNCHECKED, first, last)) >= 0:
            if await self.read(first * BLOCK, span.stop) is None:
                return False
            first += 1
        return self.gap(span.start, span.stop) is None

    def _load(self, numbers: list[int]) -> tuple[bytes | None, dict[int, bool], str]:
        """In a thread. The first block, which of them are sound, and what is wrong."""
        blocks = {}
        try:
            descriptor = self._handle.open()
            self._stamp = self._stamp or self._handle.stamp()
            for number in numbers:
                blocks[number] = os.pread(descriptor, BLOCK, number * BLOCK)
            size = self._measure(descriptor)
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                return None, {}, ""
            return None, dict.fromkeys(numbers, False), f"cannot be read: {cause(error)}"
        sound = {number: self.blocks.is_sound(number, block) for number, block in blocks.items()}
        if not all(sound.values()):
            sound = dict.fromkeys(range(blocks_in(size), len(self._states)), False) | sound
        first = blocks[numbers[0]] if sound[numbers[0]] else None
        return first, sound, "is damaged" if size else "is missing"

    def _measure(self, descriptor: int) -> int:
        """In a thread. Returns the file's length."""
        status = os.fstat(descriptor)
        self.allocated = min(getattr(status, "st_blocks", 0) * 512, self.length or 0)
        return status.st_size

    def _loaded(self, job: asyncio.Future[tuple[bytes | None, dict[int, bool], str]]) -> None:
        self._loads -= 1
        _, sound, trouble = job.result()
        for number, is_sound in sound.items():
            if self._states[number] >= UNCHECKED:
                self._states[number] = CHECKED if is_sound else MISSING
        if not all(sound.values()):
            held, self.held = self.held, self.blocks.held(self.length)
            if self.held < held:
                self._space.report(f"{self._name()} {trouble}; fetching it again")
                self.notify_storage()

    def _write_next(self, again: bool = False) -> None:
        if self._writing is None and self._unwritten and self.writable:
            blocks = dict(self._unwritten)
            self._space.unwritten_bytes += BLOCK * len(blocks)
            run = self._space.run_after_deletions if again else self._space.run
            run = run if self._handle.path else self._space.run_for_readers
            self._writing = run(self._write, blocks)
            self._writing.add_done_callback(partial(self._written, blocks, again))

    def _write(self, blocks: dict[int, Block]) -> str | None:
        """In a thread. Returns what went wrong."""
        try:
            descriptor = self._handle.open()
            require_free(descriptor, BLOCK * len(blocks))
            for number, block in blocks.items():
                self.blocks.record_checksum(number, block)
                self._handle.write(block, number * BLOCK)
            self._measure(descriptor)
        except OSError as error:
            return cause(error)
        self._stamp = self._handle.stamp()
        return None

    def _written(
        self, blocks: dict[int, Block], again: bool, job: asyncio.Future[str | None]
    ) -> None:
        self._writing, trouble = None, "it was cancelled" if job.cancelled() else job.result()
        self._space.unwritten_bytes -= BLOCK * len(blocks)
        if trouble is None:
            for number in blocks:
                self._states[number] = CHECKED
                self._unwritten.pop(number, None)
            self._write_next()
            self.notify_storage()
        elif self.writable and not again:
            self._write_next(again=True)
        else:
            self._stop_writing(f"cannot write {self._name()}: {trouble}")

    def _stop_writing(self, trouble: str) -> None:
        self.writable = False
        self._space.report(f"{trouble}; serving without it")
        self.notify_storage()

    def _count_as_temporary(self, size: int) -> None:
        self._space.temp_bytes += size - self._temp_bytes
        self._temp_bytes = size

    def _name(self) -> str:
        return self.path or "a temporary file"
