"""Files that commands write."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dhproxy.errors import DhproxyError, InputError


def refuse_to_overwrite(path: Path, flag: str, inputs: Iterable[str | Path]) -> None:
    """An input of "-" is whichever file is on standard input."""
    for source in inputs:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.stat(0 if source == "-" else source)):
                raise InputError(f"{flag} {path} is also an input; choose another name")


class Output:
    """Unbuffered, so that a crash loses nothing written. A full disk is reported by `close`,
    so that it ends the file and not the run."""

    def __init__(self, path: Path, flag: str) -> None:
        self._path = path
        self._flag = flag
        self._error: OSError | None = None
        try:
            self._file = path.open("wb", buffering=0)
        except OSError as error:
            raise InputError(self._problem(error)) from error

    def write(self, data: bytes) -> None:
        try:
            while data and not self._error:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._error = error

    def close(self) -> None:
        self._file.close()
        if self._error:
            raise DhproxyError(self._problem(self._error))

    def _problem(self, error: OSError) -> str:
        cause = str(error.strerror).lower()
        return f"cannot write {self._path}: {cause}; give {self._flag} another path"
