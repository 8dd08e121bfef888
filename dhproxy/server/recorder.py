"""Live traffic as a trace. The proxy only appends to a buffer, and a thread does the rest."""

import logging
import os
import threading
from collections import deque

from dhproxy.errors import InputError
from dhproxy.traces.formats.recording import HEADER, check_header, line_for

_BUFFER_BYTES = 32 << 20
_ROW_BYTES = 200  # What a buffered row takes besides its key.
_BATCH_ROWS = 500  # Formatting holds the interpreter lock, and each write lets go of it.
_PAUSE_SECONDS = 0.05
_CLOSE_SECONDS = 2

log = logging.getLogger("dhproxy")


class Recorder:
    """Appends to the recording at `path`. Rows that cannot be written are dropped and counted.

    Each counter has one writer, either the caller of `add` or the thread, so none needs a lock.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)
        self._file, self._owed = _open(self._path)
        self._rows: deque[tuple[float, str, int | None, float | None]] = deque()
        self._bytes_added = self._bytes_taken = 0
        self._accepted = self._refused = 0
        self._written = self._failed = 0
        self._abandoned = self._warned = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        unwritten = self._accepted - self._written if self._abandoned else self._failed
        return self._refused + unwritten

    def add(self, time: float, key: str, size: int | None, fetch_seconds: float | None) -> None:
        """`key` is a request target, decoded as Latin-1. Never blocks and never raises."""
        if self._bytes_added - self._bytes_taken > _BUFFER_BYTES:
            self._refused += 1
            return
        self._bytes_added += _ROW_BYTES + len(key)
        self._accepted += 1
        self._rows.append((time, key, size, fetch_seconds))

    def close(self) -> None:
        """Write what is buffered, but do not wait long for a file that has stalled."""
        self._closing.set()
        progress = None
        while self._thread.is_alive() and progress != self._written + self._failed:
            progress = self._written + self._failed
            self._thread.join(_CLOSE_SECONDS)
        self._abandoned = True
        if self.dropped:
            self._warn("the file has stalled")

    def _run(self) -> None:
        closing = False
        while not closing:
            self._write([])
            closing = self._closing.wait(_PAUSE_SECONDS)
            waiting = len(self._rows)
            for start in range(0, waiting, _BATCH_ROWS):
                rows = [self._rows.popleft() for _ in range(min(_BATCH_ROWS, waiting - start))]
                self._bytes_taken += sum(_ROW_BYTES + len(row[1]) for row in rows)
                self._write([_line(*row) for row in rows])
                if self._refused:
                    self._warn("the file is slower than the traffic")
        os.close(self._file)

    def _write(self, lines: list[str]) -> None:
        """Whatever a failure leaves in the file, the next row starts a line under a header."""
        data, done = (self._owed + "".join(lines)).encode(), 0
        try:
            while done < len(data):
                done += os.write(self._file, data[done:])
        except OSError as error:
            if lines:
                self._warn(error.strerror or str(error))
        written = data.count(b"\n", len(self._owed), done)
        self._written += written
        self._failed += len(lines) - written
        if done <= len(self._owed):
            self._owed = self._owed[done:]
        else:
            self._owed = "" if data.endswith(b"\n", 0, done) else "\n"

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("the recording %s is missing requests: %s", self._path, cause)


def _open(path: str) -> tuple[int, str]:
    """The file, and what must be written to it before any row."""
    try:
        owed = _owed_to(path) if os.path.isfile(path) else HEADER
        # Without O_NONBLOCK, opening a pipe would wait for a reader. URLs can hold secrets.
        file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
    except InputError as error:
        raise InputError(f"{path} {error}, or record to a new file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot record to {path} ({cause}); give another path") from None
    os.set_blocking(file, True)
    return file, owed


def _owed_to(path: str) -> str:
    with open(path, "rb") as file:
        first_line = file.readline(1000).decode("latin-1")
        if first_line != HEADER and HEADER.startswith(first_line):
            return HEADER[len(first_line) :]
        check_header(first_line)
        file.seek(-1, os.SEEK_END)
        return "" if file.read(1) == b"\n" else "\n"


def _line(time: float, key: str, size: int | None, fetch_seconds: float | None) -> str:
    if not key.isascii():  # As a reader would take it from a log that held the same bytes.
        key = key.encode("latin-1", "backslashreplace").decode("utf-8", "backslashreplace")
    return line_for(time, key, size, fetch_seconds)
