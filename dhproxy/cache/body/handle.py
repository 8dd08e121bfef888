"""The system calls on a body's file. Only `stamp` and `read_cached` are for the event loop."""

import contextlib
import errno
import os
import sys
import tempfile
import threading
from typing import NamedTuple

_LEFT_FREE = 256 * 2**20
"""Of a file system, or a twentieth of a small one. The index needs room to record a purge."""
_NO_WAIT = getattr(os, "RWF_NOWAIT", 0)


class Stamp(NamedTuple):
    """It differs once anyone has changed the file."""

    size: int
    changed: int
    links: int


class Handle:
    """A file that is opened, and made, when a thread first needs it. Without a path, unnamed."""

    def __init__(self, path: str | None) -> None:
        self.path = path
        self.descriptor = -1
        self._opening = threading.Lock()

    def open(self) -> int:
        with self._opening:
            if self.descriptor >= 0:
                return self.descriptor
            if self.path is None:
                with tempfile.TemporaryFile(prefix="dhproxy-") as file:
                    self.descriptor = os.dup(file.fileno())
            else:
                with contextlib.suppress(FileExistsError):
                    os.mkdir(os.path.dirname(self.path), 0o700)
                flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
                self.descriptor = os.open(self.path, flags, 0o600)
            return self.descriptor

    def unlink(self) -> None:
        """Its readers go on."""
        with contextlib.suppress(OSError):
            self.open()
        if (path := self.path) is not None:
            self.path = None
            remove(path)

    def forget_path(self) -> None:
        """Open it first, so that its readers go on whatever becomes of the name."""
        with contextlib.suppress(OSError):
            self.open()
        self.path = None

    def close(self, keep: bool) -> None:
        if self.descriptor >= 0:
            with contextlib.suppress(OSError):
                os.close(self.descriptor)
            if self.path is not None and not keep:
                remove(self.path)

    def write(self, data: bytes | memoryview, offset: int) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self.descriptor, data[done:], offset + done)

    def stamp(self) -> Stamp | None:
        try:
            status = os.fstat(self.descriptor)
        except OSError:
            return None
        return Stamp(status.st_size, status.st_ctime_ns, status.st_nlink)

    def read_cached(self, buffer: bytearray, offset: int) -> int:
        """How many bytes came, which is 0 if the disk would be needed. Where the kernel cannot
        say, they are taken to be in memory.
        """
        for flags in (_NO_WAIT, 0):
            try:
                return os.preadv(self.descriptor, [buffer], offset, flags)
            except BlockingIOError:
                break
            except (OSError, NotImplementedError):
                continue
        return 0


def require_free(file: int | str, size: int) -> None:
    free, spared = _free_and_spared(file)
    if free - size < spared:
        raise OSError(errno.ENOSPC, "the disk is nearly full")


def room_to_grow(folder: str) -> int | None:
    """It ends well before `require_free` refuses, so that evicting keeps writes going."""
    try:
        free, spared = _free_and_spared(folder)
    except OSError:
        return None
    return free - 2 * spared


def _free_and_spared(file: int | str) -> tuple[int, int]:
    if not hasattr(os, "statvfs") or not (system := os.statvfs(file)).f_blocks:
        return sys.maxsize, 0
    size = system.f_blocks * system.f_frsize
    return system.f_bavail * system.f_frsize, min(size // 20, _LEFT_FREE)


def remove(*paths: str) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            os.unlink(path)


def cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
