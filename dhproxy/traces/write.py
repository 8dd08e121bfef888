"""Write a trace, and say what the format could not hold."""

import bz2
import gzip
import json
import lzma
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

from dhproxy.errors import InputError
from dhproxy.files import write_file
from dhproxy.spreadsheet import cell
from dhproxy.traces.columns.rows import excerpt
from dhproxy.traces.input.delimited import quote
from dhproxy.traces.input.source import split
from dhproxy.traces.merge import columns_in
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import parse_trace
from dhproxy.traces.summary import NOUNS
from dhproxy.traces.trace import Trace


def write_trace(trace: Trace, path: str | os.PathLike[str], format: str | None = None) -> list[str]:
    """Write a file, or standard output for "-". Returns notes on what was lost.

    Without `format` the file's ending decides, or else it is the plainest format that holds
    everything. A format that would change a key is refused, and then nothing is written.
    """
    name = Path(path).name.lower()
    compress = _COMPRESSORS.get(Path(name).suffix)
    ending = Path(Path(name).stem if compress else name).suffix
    data, notes = _render(trace, [format.lower()] if format else _formats_for(trace, ending))
    if path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        return notes
    write_file(Path(path), compress(data) if compress else data)
    return notes


def _formats_for(trace: Trace, ending: str) -> list[str]:
    """Best first."""
    plain = "steps" if None in trace.keys else "keys"
    named = {".txt": plain, ".csv": "csv", ".tsv": "tsv", ".json": "json"}
    named |= {".jsonl": "jsonl", ".ndjson": "jsonl"}
    if ending in named:
        return [named[ending]]
    return ["csv" if len(columns_in(trace)) > 1 else plain, "jsonl"]


def _render(trace: Trace, formats: Sequence[str]) -> tuple[bytes, list[str]]:
    """Losses are found by reading the result back, so this cannot drift from the readers."""
    keys = list(filter(None, trace.keys))
    if not keys:
        raise InputError("the trace is empty; there is nothing to write")
    for format in formats:
        if format not in _WRITERS:
            raise InputError(f"{format} cannot be written; use one of {', '.join(_WRITERS)}")
        data = ("\n".join(_WRITERS[format](trace)) + "\n").encode(errors="backslashreplace")
        notes = []
        back = _read_back(data, None)
        if list(filter(None, back.keys)) != keys:
            notes.append(f"these keys look like another format; read them with --format {format}")
            back = _read_back(data, format)
        if list(filter(None, back.keys)) == keys:
            return data, notes + _losses(trace, back, format)
    pairs = zip_longest(keys, filter(None, back.keys))
    changed = next(key for key, other in pairs if key != other)
    raise InputError(
        f"the {format} format cannot hold the key {excerpt(changed or keys[-1])} unchanged; "
        "write jsonl instead"
    )


def _read_back(data: bytes, format: str | None) -> Trace:
    try:
        return parse_trace(split(data), ReadOptions(format=format))
    except InputError:
        return Trace([])


def _losses(trace: Trace, back: Trace, format: str) -> list[str]:
    kept = columns_in(back)
    names = [
        n
        for n, cells in columns_in(trace).items()
        if n not in kept and (n == "times" or any(cells))
    ]
    idle = ["idle steps"] * (None in trace.keys and None not in back.keys)
    lost = ", ".join(idle + [NOUNS[name] for name in names])
    return [f"the {format} format cannot hold this trace's {lost}; csv and jsonl can"] * bool(lost)


def _columns(trace: Trace) -> dict[str, Sequence[Any]]:
    # A bare "time" would be taken for milliseconds if it were as large as that.
    time = "time_seconds" if max(map(abs, trace.times or [0])) >= 1e10 else "time"
    columns = {
        "step": range(len(trace.keys)) if None in trace.keys else None,
        time: trace.times and list(map(float, trace.times)),
        "key": trace.keys,
        "size": trace.sizes,
        "fetch_seconds": trace.delays,
        "request_host": trace.hosts,
        "method": trace.methods,
        "status": trace.statuses,
        "cache_status": trace.cache_statuses,
        "range": trace.ranges,
        "client": trace.clients,
        "referer": trace.referers,
    }
    return {name: column for name, column in columns.items() if column}


def _steps(trace: Trace) -> Iterator[str]:
    return (f"{step};{_quoted(key)}" if key else "" for step, key in enumerate(trace.keys))


def _table(trace: Trace, delimiter: str) -> Iterator[str]:
    columns = _columns(trace)
    for name in columns.keys() & {"key", "request_host", "client", "referer"}:
        columns[name] = [text and _quoted(cell(text)) for text in columns[name]]
    if trace.ranges:
        columns["range"] = [value and _quoted(value) for value in trace.ranges]
    yield delimiter.join(columns)
    for row in zip(*columns.values(), strict=True):
        yield delimiter.join(["" if value is None else str(value) for value in row])


def _quoted(key: str) -> str:
    return quote(key) if re.search(r'[",;\t\n]|^\s|\s$', key) else key


def _json_lines(trace: Trace) -> Iterator[str]:
    columns = _columns(trace)
    for row in zip(*columns.values(), strict=True):
        yield json.dumps(dict(zip(columns, row, strict=True)))


def _zstd(data: bytes) -> bytes:
    import zstandard

    return zstandard.ZstdCompressor(write_checksum=True).compress(data)


_WRITERS: dict[str, Callable[[Trace], Iterable[str]]] = {
    "keys": lambda trace: filter(None, trace.keys),
    "steps": _steps,
    "csv": partial(_table, delimiter=","),
    "tsv": partial(_table, delimiter="\t"),
    "jsonl": _json_lines,
    "json": lambda trace: ["[", ",\n".join(_json_lines(trace)), "]"],
}
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": _zstd,
}
