"""The table of formats. A file is in the first one that detects it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from dhproxy.errors import InputError
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.formats import (
    access_log,
    har,
    json_records,
    keys,
    labelled,
    oracle_general,
    parquet,
    published,
    recording,
    steps,
    tabular,
    w3c,
)
from dhproxy.traces.input.text import Content
from dhproxy.traces.input.wrappers import MESSAGE_FIELDS, unwrapped, wrapper_of
from dhproxy.traces.options import ReadOptions


class Format(NamedTuple):
    name: str
    detect: Callable[[Content, ReadOptions], bool]
    read: Callable[[Content, Reading], Iterator[Rows]]
    has_columns: bool = False
    """Whether `--key-column` and the like apply."""


class _Reader(Protocol):
    def detect(self, content: Content, options: ReadOptions) -> bool: ...
    def read(self, content: Content, reading: Reading) -> Iterator[Rows]: ...


def _format(name: str, reader: _Reader, *, has_columns: bool = False) -> Format:
    return Format(name, reader.detect, reader.read, has_columns)


_BINARY = (_format("parquet", parquet, has_columns=True), _format("oracle-general", oracle_general))
_CUSTOM = Format("custom", access_log.detect_described, access_log.read_described, True)
_LAST_RESORTS = (
    _format("lrb", published.LRB),
    Format("csv", tabular.detect_unnamed, tabular.read, has_columns=True),
    _format("keys", keys),
)
FORMATS = (
    *_BINARY,
    _CUSTOM,
    _format("recording", recording),
    _format("har", har),
    Format("jsonl", json_records.detect_lines, json_records.read_lines, has_columns=True),
    Format("json", json_records.detect_document, json_records.read_document, has_columns=True),
    _format("w3c", w3c, has_columns=True),
    _format("cef", labelled.CEF, has_columns=True),
    _format("ltsv", labelled.LTSV, has_columns=True),
    _format("logfmt", labelled.LOGFMT, has_columns=True),
    _format("steps", steps),
    Format("wikimedia", tabular.detect_wikimedia, tabular.read, has_columns=True),
    Format("tsv", tabular.detect_tabs, tabular.read, has_columns=True),
    _format("csv", tabular, has_columns=True),
    *(_format(name, access_log.AccessLog(name)) for name in (*access_log.LAYOUTS, "log")),
    *(_format(name, reader) for name, reader in published.PUBLISHED.items()),
    *_LAST_RESORTS[:-1],
    Format("log", access_log.detect_unquoted, access_log.AccessLog("log").read),
    _LAST_RESORTS[-1],
)
_MOST_WRAPPERS = 3
_OTHER_NAMES = {"combined": "log", "common": "log", "oraclegeneral": "oracle-general"}


def recognize(content: Content, reading: Reading) -> tuple[Format, Content]:
    """The format, and the content without any wrappers around its lines."""
    options = reading.options
    format = _format_of(content, options)
    is_literal = (options.format and format.name == "keys") or options.key_column in MESSAGE_FIELDS
    has_header = format.name in ("w3c", "tsv", "csv") and format not in _LAST_RESORTS
    if format in _BINARY or is_literal or has_header:
        return format, content
    # Tried on the start alone, so that a file whose lines only look wrapped stays as it is.
    start, wrappers = content, list[str]()
    while len(wrappers) < _MOST_WRAPPERS and (wrapper := wrapper_of(start)):
        text = "".join(f"{line}\n" for line in start.sample.values())
        blocks = Content.inside_wrapper([text]).blocks()
        start = Content.inside_wrapper(unwrapped(blocks, wrapper, Reading(options)))
        wrappers.append(wrapper)
    if not wrappers or (inner := _format_of(start, options)) in _LAST_RESORTS:
        return format, content
    if options.log_format and not access_log.fits_described(start, options.log_format):
        return format, content  # It may describe the wrapper too.
    for wrapper in wrappers:
        content = Content.inside_wrapper(unwrapped(content.blocks(), wrapper, reading))
    return inner, content


def _format_of(content: Content, options: ReadOptions) -> Format:
    if options.log_format is not None:
        if (options.format or "custom").lower() not in ("custom", "log"):
            raise InputError("--log-format describes the file by itself; drop --format")
        return _CUSTOM
    if options.format is None:
        # Choosing columns says that the file is a table, whatever else it looks like.
        return next(
            format
            for format in FORMATS
            if (format.has_columns or not options.chooses_columns)
            and format.detect(content, options)
        )
    by_name = {format.name: format for format in FORMATS}
    name = options.format.lower()
    format = by_name.get(_OTHER_NAMES.get(name, name))
    if format is None:
        raise InputError(
            f"--format {options.format} is not known; use one of {', '.join(sorted(by_name))}"
        )
    if options.chooses_columns and not format.has_columns:
        raise InputError(
            f"--format {name} has no columns to choose from; "
            f"drop it or --{next(iter(options.columns))}-column"
        )
    return format
