"""Live traffic as a trace."""

import os

from dhproxy.errors import InputError
from dhproxy.server.telemetry.spool import Spool, open_to_append
from dhproxy.traces.formats.recording import HEADER, check_header, line_for

_Row = tuple[float, str, int | None, float | None, bool, bytes]


class Recorder(Spool[_Row]):
    """Appends to the recording at `path`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        file, owed = _open(os.fspath(path))
        super().__init__(f"the recording {path}", file, _line, owed)

    def add(
        self,
        time: float,
        key: str,
        size: int | None,
        fetch_seconds: float | None,
        cacheable: bool = True,
        referer: bytes = b"",
    ) -> None:
        """`key` is a request target, after any site that the cache keys by, decoded as Latin-1."""
        self.put((time, key, size, fetch_seconds, cacheable, referer), len(key) + len(referer))


def _open(path: str) -> tuple[int, str]:
    """The file, and what must be written to it before any row."""
    try:
        owed = _owed_to(path) if os.path.isfile(path) else HEADER
        return open_to_append(path), owed
    except InputError as error:
        raise InputError(f"{path} {error}, or record to a new file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot record to {path} ({cause}); give another path") from None


def _owed_to(path: str) -> str:
    with open(path, "rb") as file:
        first_line = file.readline(1000).decode("latin-1")
        if first_line != HEADER and HEADER.startswith(first_line):
            return HEADER[len(first_line) :]
        check_header(first_line)
        file.seek(-1, os.SEEK_END)
        return "" if file.read(1) == b"\n" else "\n"


def _line(row: _Row) -> str:
    time, key, size, fetch_seconds, cacheable, referer = row
    if not key.isascii():  # As a reader would take it from a log that held the same bytes.
        key = key.encode("latin-1", "backslashreplace").decode("utf-8", "backslashreplace")
    if key[:1] not in "/*":
        key = f"http://{key}"
    return line_for(
        time, key, size, fetch_seconds, cacheable, referer.decode(errors="backslashreplace")
    )
