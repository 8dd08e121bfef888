"""The cache's folder, which holds nothing else.

CACHEDIR.TAG       the format's version; it also tells backup programs to skip the folder
index.sqlite       and SQLite's files beside it
bodies/ab/ab12...  a file for each long body, named by 32 random hexadecimal digits
unrecorded-purge   only while the index has failed to record a purge
"""

import contextlib
import errno
import os
import re
import secrets
import sys

from dhproxy.cache.body.handle import cause
from dhproxy.cache.storage.disk.database import require_support
from dhproxy.errors import InputError, InUseError

if sys.platform != "win32":
    import fcntl

VERSION = 1
_TAG = "CACHEDIR.TAG"
_TAG_TEXT = b"Signature: 8a477f597d28d172789f06886806bc55\n# dhproxy cache, format %d\n"
_VERSION = re.compile(rb"# dhproxy cache, format (\d{1,9})\n")
_INDEX_FILES = ("index.sqlite", "index.sqlite-wal", "index.sqlite-shm", "index.sqlite-journal")
_UNRECORDED = "unrecorded-purge"
_OWN = {_TAG, "bodies", _UNRECORDED, *_INDEX_FILES}
_HARMLESS = {"lost+found", ".DS_Store"}
_BODY = re.compile(r"[0-9a-f]{32}")
_DISK_TROUBLE = (errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO)


class Folder:
    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        self.index_path = os.path.join(self.path, _INDEX_FILES[0])
        self._lock = -1
        self._claimed: list[int] = []

    @property
    def is_claimed(self) -> bool:
        return self._lock >= 0

    def check(self) -> None:
        """Raises InputError if it is not ours to use. Changes nothing."""
        if sys.platform == "win32":
            raise InputError("--cache-dir needs Linux, macOS or BSD")
        require_support()
        try:
            names = set(os.listdir(self.path)) - _HARMLESS
            tag = self._read_tag() if _TAG in names else b""
        except FileNotFoundError:
            return
        except OSError as error:
            raise self._refusal(cause(error)) from None
        version = _VERSION.search(tag)
        if version and int(version[1]) != VERSION:
            raise self._refusal(f"it has format {int(version[1])}, and this dhproxy has {VERSION}")
        # A crash can leave an empty tag.
        ours = _OWN if version or (_TAG in names and not tag.strip(b"\0")) else set()
        if foreign := sorted(names - ours):
            raise self._refusal(f"it holds {foreign[0]!r}, which dhproxy did not make")

    def claim(self) -> None:
        """Raises InputError for the operator's mistakes, and OSError for the disk's troubles."""
        if self._lock >= 0 and os.fstat(self._lock).st_ino != _inode(self.path):
            self.close()
        if self._lock < 0:
            self.check()
            try:
                os.makedirs(self.path, 0o700, exist_ok=True)
            except OSError as error:
                if error.errno in _DISK_TROUBLE:
                    raise
                raise self._refusal(cause(error)) from None
            lock = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(lock)
                if isinstance(error, BlockingIOError):
                    raise self._refusal("another dhproxy is using it", InUseError) from None
                raise
            self._lock = lock
        if (mode := os.stat(self.path).st_mode) & 0o077:
            with contextlib.suppress(PermissionError):  # A volume may be root's. Our files are not.
                os.chmod(self.path, mode & 0o700)
        with open(self._create(_TAG), "r+b") as tag:
            if not _VERSION.search(tag.read(4096)):
                tag.seek(0)
                tag.write(_TAG_TEXT % VERSION)
                tag.flush()
                os.fsync(tag.fileno())
        os.makedirs(os.path.join(self.path, "bodies"), 0o700, exist_ok=True)
        os.close(self._create(_INDEX_FILES[0]))  # SQLite gives its other files the same mode.
        self._claimed = self._inodes()

    def is_intact(self) -> bool:
        """False if someone has emptied it by hand since it was claimed."""
        return self._inodes() == self._claimed

    def close(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def delete_index(self) -> None:
        """Raises OSError unless it is gone for good."""
        if self._lock < 0:
            if os.path.exists(self.index_path):
                raise OSError(errno.ENOLCK, "the folder is not locked")
            return
        for name in (*_INDEX_FILES, _UNRECORDED):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(os.path.join(self.path, name))
        with contextlib.suppress(OSError):
            os.fsync(self._lock)

    def lacks_a_purge(self) -> bool:
        return os.path.exists(os.path.join(self.path, _UNRECORDED))

    def mark_lacking_a_purge(self) -> None:
        """With an empty file, which even a full disk has room for. Raises OSError."""
        if self._lock < 0:
            self.delete_index()  # It raises unless there is none.
            return
        os.close(self._create(_UNRECORDED))
        with contextlib.suppress(OSError):
            os.fsync(self._lock)

    def unmark(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(os.path.join(self.path, _UNRECORDED))

    def new_body(self) -> str:
        return self.body(secrets.token_hex(16))

    def body(self, name: str) -> str:
        return f"{self.path}/bodies/{name[:2]}/{name}"

    def subfolders(self) -> list[str]:
        return [name for name in _names_in(f"{self.path}/bodies") if len(name) == 2]

    def bodies_in(self, subfolder: str) -> dict[str, int]:
        """With the room that each takes."""
        sizes = {}
        for name in _names_in(f"{self.path}/bodies/{subfolder}"):
            if is_body_name(name) and name.startswith(subfolder):
                with contextlib.suppress(OSError):
                    sizes[name] = os.lstat(self.body(name)).st_blocks * 512
        return sizes

    def _inodes(self) -> list[int]:
        return [_inode(f"{self.path}/{name}") for name in (_TAG, "bodies", _INDEX_FILES[0])]

    def _read_tag(self) -> bytes:
        with open(os.path.join(self.path, _TAG), "rb") as file:
            return file.read(4096)

    def _create(self, name: str) -> int:
        return os.open(os.path.join(self.path, name), os.O_RDWR | os.O_CREAT, 0o600)

    def _refusal(self, reason: str, kind: type[InputError] = InputError) -> InputError:
        return kind(
            f"cannot keep the cache in {self.path}: {reason}; give --cache-dir a folder of its own"
        )


def is_body_name(name: object) -> bool:
    return isinstance(name, str) and _BODY.fullmatch(name) is not None


def _names_in(path: str) -> list[str]:
    try:
        return os.listdir(path)
    except OSError:
        return []


def _inode(path: str) -> int:
    try:
        return os.stat(path).st_ino
    except OSError:
        return -1
