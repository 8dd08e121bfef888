"""A line for each request. The proxy only appends to a buffer, and a thread does the rest."""

import json
import logging
import os
import re
import threading
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.http.messages import Request
from dhproxy.outcome import Outcome

log = logging.getLogger("dhproxy")

_BUFFER_BYTES = 16 * 2**20
_LINE_BYTES = 400
_BATCH = 200
_PAUSE_SECONDS = 0.05
_CLOSE_SECONDS = 5
_UNSAFE = re.compile(rb'[^ -~]|["\\]')
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class Asked(NamedTuple):
    """No more of a request than the log shows, so that the buffer holds no cookies."""

    client: str
    host: str
    method: bytes
    target: bytes
    version: str
    referer: bytes
    user_agent: bytes


class Line(NamedTuple):
    ended: float
    asked: Asked
    status: int
    sent: int
    outcome: Outcome
    waited: float
    seconds: float

    @property
    def weight(self) -> int:
        asked = self.asked
        return _LINE_BYTES + len(asked.target) + len(asked.referer) + len(asked.user_agent)

    @property
    def arrived(self) -> datetime:
        return datetime.fromtimestamp(self.ended - self.seconds, UTC)


def asked_by(client: str, request: Request) -> Asked:
    referer, agent = request.index.get(b"referer", b""), request.index.get(b"user-agent", b"")
    return Asked(
        client, request.host, request.method, request.target, request.version, referer, agent
    )


def as_combined(line: Line) -> str:
    at, asked = line.arrived, line.asked
    request = f"{_escaped(asked.method)} {_escaped(asked.target)} HTTP/{asked.version}"
    return (
        f"{asked.client} - - [{at:%d}/{_MONTHS[at.month - 1]}/{at:%Y:%H:%M:%S} +0000]"
        f' "{request if asked.method else "-"}" {line.status} {line.sent}'
        f' "{_escaped(asked.referer) or "-"}" "{_escaped(asked.user_agent) or "-"}"'
        f" {line.outcome} {line.waited:.6f}\n"
    )


def as_json(line: Line) -> str:
    asked = line.asked
    record = {
        "time": line.arrived.isoformat(timespec="microseconds"),
        "client": asked.client,
        "host": asked.host,
        "method": _text(asked.method),
        "target": _text(asked.target),
        "status": line.status,
        "bytes": line.sent,
        "outcome": line.outcome,
        "wait_seconds": round(line.waited, 6),
        "duration_seconds": round(line.seconds, 6),
        "referer": _text(asked.referer),
        "user_agent": _text(asked.user_agent),
    }
    return json.dumps(record) + "\n"


def _escaped(text: bytes) -> str:
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], text).decode()


def _text(text: bytes) -> str:
    return text.decode("utf-8", "backslashreplace")


class AccessLog:
    """Lines that cannot be written are dropped and counted. Each counter has one writer."""

    def __init__(self, path: str, form: str) -> None:
        self._path = path
        self._render: Callable[[Line], str] = as_json if form == "json" else as_combined
        self._file = _open(path)
        self._lines: deque[Line] = deque()
        self._added = self._taken = 0
        self._refused = self._failed = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="access log", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        return self._refused + self._failed

    def add(self, line: Line) -> None:
        if self._added - self._taken > _BUFFER_BYTES:
            self._refused += 1
        else:
            self._added += line.weight
            self._lines.append(line)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_PAUSE_SECONDS)
            while self._lines:
                lines = [self._lines.popleft() for _ in range(min(_BATCH, len(self._lines)))]
                self._taken += sum(line.weight for line in lines)
                self._write("".join(map(self._render, lines)).encode())
        os.close(self._file)

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._file, data) :]
        except OSError as error:
            if not self._failed:
                log.warning("the access log %s is missing lines: %s", self._path, error.strerror)
            self._failed += data.count(b"\n")


def _open(path: str) -> int:
    try:
        if path == "-":
            return os.dup(1)
        # Without O_NONBLOCK, opening a pipe would wait for a reader. URLs can hold secrets.
        file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
    except OSError as error:
        cause = (error.strerror or "").lower()
        raise InputError(f"cannot write to {path}: {cause}; give another --access-log") from error
    os.set_blocking(file, True)
    return file
