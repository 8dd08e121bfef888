"""A snapshot's files. Everything here blocks."""

import fcntl
import itertools
import os
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from dhproxy.cache.purge import Purge
from dhproxy.errors import InputError, InUseError
from dhproxy.server.snapshot import format

_OWNER_ONLY = 0o600


class SnapshotFile:
    """An open snapshot or draft."""

    def __init__(self, descriptor: int, length: int) -> None:
        self.descriptor = descriptor
        self.length = length
        self._has_spare = True
        self._next_header: tuple[int, bytes] | None = None
        """The length and the spare. One value, since another thread may be flushing."""

    def resume(self, reader: format.Reader) -> None:
        """Get ready to append to a file that has been read, and mend its end."""
        self._has_spare = reader.has_spare
        if reader.end < self.length:
            os.ftruncate(self.descriptor, reader.end)
            self.length = reader.end
        if reader.recovered:
            self.append_purges(reader.recovered)
        self.sync()  # A killed process may have left purges that are not on the disk yet.

    def append(self, records: Iterable[format.Parts]) -> None:
        self._write(records)
        self._next_header = self.length, b""

    def append_purges(self, purges: Sequence[Purge]) -> None:
        start, records = self.length, [format.of_purge(purge) for purge in purges]
        self._write(records)
        if self._has_spare and self.length - start <= format.SPARE_BYTES:
            self._next_header = start, b"".join(p for r in records for p in format.record(r))
        else:
            self._next_header = self.length, b""

    def _write(self, records: Iterable[format.Parts]) -> None:
        for parts in records:
            pieces = deque(format.record(parts))
            while pieces:
                written = os.pwritev(self.descriptor, pieces, self.length)
                self.length += written
                while pieces and len(pieces[0]) <= written:
                    written -= len(pieces.popleft())
                if written:
                    pieces[0] = memoryview(pieces[0])[written:]

    def sync(self) -> None:
        """The header follows the flush, so it never counts bytes that a power cut could lose."""
        flushed = self._next_header
        os.fsync(self.descriptor)
        if flushed and self.length:
            start = format.first_sector(*flushed) if self._has_spare else format.header(flushed[0])
            os.pwrite(self.descriptor, start, 0)

    def empty(self) -> None:
        """This works on a full disk, and whatever the file's name is by now."""
        os.ftruncate(self.descriptor, 0)
        self.length = 0

    def close(self) -> None:
        with suppress(OSError):
            os.close(self.descriptor)


class SnapshotPath:
    """A snapshot's name, which one process holds at a time, and its draft's beside it."""

    def __init__(self, name: str) -> None:
        """Raises InputError or OSError."""
        self.path = Path(os.path.realpath(name))
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"--snapshot {name} is not a regular file; give a file's name")
        self._draft = self.path.with_name(f".{self.path.name}.draft")
        lock = self.path.with_name(f".{self.path.name}.lock")
        self._lock = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, _OWNER_ONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Clears what a crash left, and shows now whether saving can work.
            self.drop_draft(self.begin_draft())
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise InUseError(
                    f"--snapshot {name} is in use by another proxy; give each a file of its own"
                ) from None
            raise

    def open(self) -> SnapshotFile | None:
        try:
            descriptor = os.open(self.path, os.O_RDWR)
        except FileNotFoundError:
            return None
        return SnapshotFile(descriptor, os.fstat(descriptor).st_size)

    def begin_draft(self) -> SnapshotFile:
        self._draft.unlink(missing_ok=True)
        descriptor = os.open(self._draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _OWNER_ONLY)
        return SnapshotFile(descriptor, format.SECTOR_BYTES)

    def drop_draft(self, draft: SnapshotFile) -> None:
        with suppress(OSError):
            self._draft.unlink()
        draft.close()

    def publish_draft(self) -> None:
        self._draft.replace(self.path)

    def sync(self) -> None:
        """Make a renaming outlast a power cut, where the file system offers that."""
        with suppress(OSError):
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def set_aside(self) -> Path:
        names = (self.path.with_name(f"{self.path.name}.set-aside-{n}") for n in itertools.count(1))
        return self.path.rename(next(name for name in names if not os.path.lexists(name)))

    def close(self) -> None:
        os.close(self._lock)
