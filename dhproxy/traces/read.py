"""Read a trace from one file or several, in any format that `formats` knows."""

import gc
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import IO, Any

from dhproxy.errors import InputError
from dhproxy.traces import merge
from dhproxy.traces.columns.cells import NO_KEY, NO_TIME, NOT_A_READ
from dhproxy.traces.columns.rows import Count, Reading, Rows
from dhproxy.traces.formats.registry import recognize
from dhproxy.traces.input.source import BLOCK, unpacked
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.trace import Trace
from dhproxy.units import format_duration

Path = str | os.PathLike[str]
Thin = Callable[[list[Rows]], None]
"""Given a file's batches after each new one, it may replace any by one with fewer rows."""

_SHORT_TRACE = 2_000_000
_MOST_SHARED = 1 << 20
_ADVICE = {
    NO_KEY: "pick the key's column with --key-column",
    NO_TIME: "pick the time's column with --time-column, or use --time-column none",
    NOT_A_READ: "give a trace with requests that a cache can answer",
}


@dataclass
class LoadedTrace(Trace):
    """A trace, and the counts behind its notes."""

    left_out: dict[str, Count] = field(default_factory=dict)
    """Rows that are not in the trace, by reason."""
    out_of_order: int = 0
    """Rows with an earlier time than a row above them in their file."""


def read_trace(
    path: Path | Sequence[Path], *, thin: Thin | None = None, **options: Any
) -> LoadedTrace:
    """Read a file, standard input for "-", or a rotated set of files, merged by time.

    The options are the fields of `ReadOptions`. Raises InputError for a file that cannot be
    read, is ambiguous or holds no request.
    """
    settings = ReadOptions(**options)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    names = ["standard input" if path == "-" else os.fspath(path) for path in paths]
    if not paths:
        raise InputError("no trace is given; give a file's path, or - for standard input")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{repeated[0]}: is given twice; name each file of a set once")
    with _without_gc():
        files = {
            name: _read_file(path, name, settings, thin)
            for path, name in zip(paths, names, strict=True)
        }
        trace = files[names[0]] if len(files) == 1 else _merged(files, settings)
        whole = trace_name(names)
        trace.notes = _named_notes(files) + (trace.notes if len(files) > 1 else [])
        if not any(trace.keys):
            raise InputError(f"{whole}: {_why_empty(trace)}")
        _finish(trace, settings, lambda note: trace.notes.append(f"{whole}: {note}"))
        trace.notes += [f"{whole}: {warning}" for warning in _warnings(trace)]
    return trace


def trace_name(names: Sequence[str]) -> str:
    """What to call a file or a set of them."""
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def parse_trace(chunks: Iterable[bytes], options: ReadOptions) -> LoadedTrace:
    trace = _parse(chunks, options)
    if not any(trace.keys):
        raise InputError(_why_empty(trace))
    _finish(trace, options, trace.notes.append)
    return trace


@contextmanager
def _without_gc() -> Iterator[None]:
    """The collector walks each column on every full pass, which would make the time to read a
    long trace grow with the square of its length.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_file(path: Path, name: str, options: ReadOptions, thin: Thin | None) -> LoadedTrace:
    try:
        if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("nothing is piped in; pipe a trace in, or give a file's path")
        with _readable():
            opened = nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb")  # noqa: SIM115
        with opened as file:
            return _parse(_chunks(file), options, file, thin)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _named_notes(files: dict[str, LoadedTrace]) -> list[str]:
    """The files of a rotated set mostly have the same notes, so each is given once."""
    names = defaultdict(list)
    for name, file in files.items():
        for note in file.notes:
            names[note].append(name)
    return [f"{trace_name(sources)}: {note}" for note, sources in names.items()]


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({cause}); give the path of a trace file") from None


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with _readable():
        while chunk := file.read(BLOCK):
            yield chunk


def _parse(
    chunks: Iterable[bytes],
    options: ReadOptions,
    file: IO[bytes] | None = None,
    thin: Thin | None = None,
) -> LoadedTrace:
    """One file's rows, in time order. There may be none."""
    reading = Reading(options)
    content = Content(*unpacked(chunks), options.encoding, reading.note, file)
    format, content = recognize(content, reading)
    trace = LoadedTrace([], format=format.name, left_out=reading.left_out.counts)
    _collect(format.read(content, reading), trace, reading, thin)
    if trace.times:
        trace.times = reading.dates.settle(trace.times)
    trace.out_of_order = merge.sort_by_time(trace)
    for noun, count in reading.unreadable.counts.items():
        reading.note(f"kept {_rows(count)} whose {noun} is not readable")
    trace.notes = reading.notes
    return trace


def _collect(batches: Iterator[Rows], trace: Trace, reading: Reading, thin: Thin | None) -> None:
    held: list[Rows] = []
    # Most of a long trace's memory would go to copies of equal values. Sharing them costs a
    # third more time, which a short trace is spared.
    count = 0
    shared: dict[str, dict[Any, Any]] = {"keys": {}, "sizes": {}, "delays": {}}
    for rows in _up_to_limit(batches, reading):
        columns = rows._asdict()
        count += len(rows.keys)
        for name, seen in shared.items():
            if count > _SHORT_TRACE and (cells := columns[name]):
                if len(seen) > _MOST_SHARED:
                    seen.clear()
                columns[name] = list(map(seen.setdefault, cells, cells))
        if thin:
            held.append(Rows(**columns)._replace(lines=()))
            thin(held)
        else:
            merge.extend(trace, columns)
    held.reverse()
    while held:
        merge.extend(trace, held.pop()._asdict())


def _up_to_limit(batches: Iterator[Rows], reading: Reading) -> Iterator[Rows]:
    wanted = reading.options.limit
    last_line = is_timed = None
    for rows in batches:
        if wanted is not None:
            requests = [at for at, key in enumerate(rows.keys) if key is not None]
            if len(requests) >= wanted:
                length = requests[wanted - 1] + 1
                last_line = rows.lines[length - 1]
                rows = Rows._make(cells and cells[:length] for cells in rows)
            wanted -= len(requests)
        if rows.keys:
            if is_timed == (rows.times is None):
                raise InputError(
                    f"only the rows on one side of line {rows.lines[0]} have times; "
                    "split the file there, or use --time-column none"
                )
            is_timed = rows.times is not None
            yield rows
        _settle(reading, last_line)
        if last_line:
            break
    _settle(reading, last_line)


def _settle(reading: Reading, last_line: int | None) -> None:
    reading.left_out.settle(last_line)
    reading.unreadable.settle(last_line)
    if reading.options.strict:
        for reason, count in reading.left_out.counts.items():
            raise InputError(
                f"line {count.first_line} would be left out: {reason}; "
                "mend or remove it, or drop --strict"
            )


def _merged(files: dict[str, LoadedTrace], options: ReadOptions) -> LoadedTrace:
    """A file with no request is no error here, since a log that was just rotated has none."""
    used = {name: file for name, file in files.items() if any(file.keys)}
    formats = dict.fromkeys(file.format for file in (used or files).values())
    trace = LoadedTrace([], format=", ".join(formats))
    for name, file in files.items():
        if name not in used:
            file.notes.append("has no requests")
        trace.out_of_order += file.out_of_order
        for reason, count in file.left_out.items():
            trace.left_out.setdefault(reason, Count(0, count.first_line, name)).rows += count.rows
    untimed = [name for name, file in used.items() if not file.times]
    if untimed and len(untimed) < len(used):
        raise InputError(
            f"{untimed[0]}: has no times, so it cannot be merged with files that do; "
            "leave it out, or use --time-column none to join them in the order given"
        )
    if len(untimed) > 1:
        trace.notes.append("the files have no times, so they were joined in the order given")
    for file in sorted(used.values(), key=lambda file: file.times[0] if file.times else 0):
        columns = merge.columns_in(file)
        merge.extend(trace, columns)
        for column in columns.values():
            column.clear()
    merge.sort_by_time(trace)
    if options.limit and trace.requests > options.limit:
        requests = [at for at, key in enumerate(trace.keys) if key is not None]
        merge.keep(trace, [True] * (requests[options.limit - 1] + 1))
    return trace


def _finish(trace: LoadedTrace, options: ReadOptions, note: Callable[[str], None]) -> None:
    if trace.out_of_order:
        note(f"sorted by time; rows out of order: {trace.out_of_order:,}")
    for reason, count in trace.left_out.items():
        note(f"left out {_rows(count)}: {reason}")
    merge.add_hosts_to_keys(trace, note)
    if options.top_pages:
        # Among pages requested equally often, those requested first are kept.
        counts = Counter(filter(None, trace.keys))
        top = {None, *dict(counts.most_common(options.top_pages))}
        merge.keep(trace, [key in top for key in trace.keys])
        note(
            f"kept the top {len(top) - 1:,} of {len(counts):,} pages, "
            f"with {trace.requests:,} of {counts.total():,} requests"
        )


def _warnings(trace: Trace) -> Iterator[str]:
    """Results that more likely come from a misreading than from real requests."""
    times, delays = trace.times or [], list(filter(None, trace.delays or ()))
    if len(times) > 2 and (times[0] == times[-1] or not any(time % 86_400 for time in times)):
        what = "one time" if times[0] == times[-1] else "a date but no time of day"
        yield f"all requests have {what}; if another column has their times, use --time-column"
    if delays and (mean := sum(delays) / len(delays)) >= 60:
        yield f"the mean fetch takes {format_duration(mean)}; if it does not, use --fetch-unit"


def _why_empty(trace: LoadedTrace) -> str:
    if not trace.left_out:
        return "is empty, with no requests in it; give a trace with at least one"
    reason, count = max(trace.left_out.items(), key=lambda item: item[1].rows)
    advice = _ADVICE.get(reason, "name its format with --format, or describe it with --log-format")
    return f"has no usable request as {trace.format}, with {_rows(count)}: {reason}; {advice}"


def _rows(count: Count) -> str:
    line = f"line {count.first_line}" + (f" of {count.file}" if count.file else "")
    return f"1 row ({line})" if count.rows == 1 else f"{count.rows:,} rows (first at {line})"
