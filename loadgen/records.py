"""What a replay saw, and the JSON Lines file that keeps it: a header, then a line a request."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dhproxy.errors import InputError
from loadgen.cache_status import OUTCOMES, UNKNOWN

FORMAT = "loadgen-records"
VERSION = 1
LONGEST_LINE = 2**24

COMPLETED, FAILED, DROPPED = "completed", "failed", "dropped"
WRONG_BODY, INTERRUPTED, CAPPED = "wrong body", "interrupted", "over --max-in-flight"


class Record(NamedTuple):
    """Times are seconds. `at` is the planned send, and `lag` and `latency` count from it."""

    at: float
    key: str
    ending: str
    lag: float = 0.0
    latency: float = 0.0
    outcome: str = UNKNOWN
    status: int = 0
    bytes: int = 0
    verified: bool = False
    error: str = ""


@dataclass(frozen=True, kw_only=True)
class Header:
    name: str
    trace: str
    target: str
    pacing: str
    started: str
    requests: int
    """How many records a run has if it goes to its end."""
    warmup_seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


class Run(NamedTuple):
    header: Header
    records: list[Record]

    def measured(self) -> list[Record]:
        return [record for record in self.records if record.at >= self.header.warmup_seconds]


def header_line(header: Header) -> bytes:
    return _line({"format": FORMAT, "version": VERSION} | asdict(header))


def record_line(record: Record) -> bytes:
    return _line(record._asdict())


def parse_record(line: bytes) -> Record:
    """Raises ValueError."""
    record = Record(**_checked(_parse(line), _RECORD_TYPES))
    if record.ending not in (COMPLETED, FAILED, DROPPED) or record.outcome not in OUTCOMES:
        raise ValueError("unknown ending or outcome")
    return record


def read_run(path: Path) -> Run:
    try:
        with path.open("rb") as file:
            return _read(path, iter(lambda: file.readline(LONGEST_LINE), b""))
    except OSError as error:
        raise InputError(f"cannot read {path}: {str(error.strerror).lower()}") from error


def _read(path: Path, lines: Iterator[bytes]) -> Run:
    run = Run(_read_header(path, next(lines, b"")), [])
    for number, line in enumerate(lines, 2):
        try:
            if line.strip():
                run.records.append(parse_record(line))
        except ValueError as error:
            if line.endswith(b"\n") or len(line) == LONGEST_LINE:
                raise InputError(
                    f"{path}, line {number}, is not a record ({error}); mend or delete that line"
                ) from error
            run.header.notes.append(f"the records are cut off in line {number}")
    return run


def _read_header(path: Path, line: bytes) -> Header:
    problem = "is not a file of records; make one with `loadgen replay --output FILE`"
    with suppress(ValueError):
        fields = _parse(line)
        if fields.get("format") == FORMAT:
            version = _checked(fields, {"version": int})["version"]
            if version <= VERSION:
                return Header(**_checked(fields, _HEADER_TYPES))
            problem = f"is of version {version}, and this release reads {VERSION}; upgrade dhproxy"
    raise InputError(f"{path} {problem}")


_RECORD_TYPES = Record.__annotations__
_HEADER_TYPES = Header.__annotations__ | {"notes": list}


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"


def _parse(line: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise ValueError("not a JSON object")
    return fields


def _checked(fields: dict[str, Any], types: dict[str, type]) -> dict[str, Any]:
    """The named fields. Others are ignored, so that a later release can add some."""
    for name, kind in types.items():
        value: Any = fields.get(name)
        if kind in (int, float):
            good = type(value) in (int, kind) and 0 <= value < 1e18
        elif kind is list:
            good = isinstance(value, list) and all(isinstance(item, str) for item in value)
        else:
            good = isinstance(value, kind)
        if not good:
            raise ValueError(f"bad or missing {name!r}")
    return {name: fields[name] for name in types}
