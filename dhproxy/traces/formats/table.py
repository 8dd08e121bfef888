"""The table of formats. A file is in the first one that detects it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.traces.formats import (
    access_log,
    har,
    json_records,
    keys,
    oracle_general,
    recording,
    steps,
    tabular,
    w3c,
)
from dhproxy.traces.formats.published import BRIGHTKITE, SPC, SQUID, WIKIBENCH
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.reading import Reading, Rows
from dhproxy.traces.text import Content


class Format(NamedTuple):
    name: str
    detect: Callable[[Content, ReadOptions], bool]
    read: Callable[[Content, Reading], Iterator[Rows]]
    has_columns: bool = False
    """Whether `--key-column` and the like apply."""


FORMATS = (
    Format("oracle-general", oracle_general.detect, oracle_general.read),
    Format("recording", recording.detect, recording.read),
    Format("har", har.detect, har.read),
    Format("jsonl", json_records.detect_lines, json_records.read_lines, has_columns=True),
    Format("json", json_records.detect_document, json_records.read_document, has_columns=True),
    Format("w3c", w3c.detect, w3c.read, has_columns=True),
    Format("steps", steps.detect, steps.read),
    Format("wikimedia", tabular.detect_wikimedia, tabular.read, has_columns=True),
    Format("tsv", tabular.detect_tabs, tabular.read, has_columns=True),
    Format("csv", tabular.detect, tabular.read, has_columns=True),
    Format("log", access_log.detect, access_log.read),
    Format("squid", SQUID.detect, SQUID.read),
    Format("spc", SPC.detect, SPC.read),
    Format("wikibench", WIKIBENCH.detect, WIKIBENCH.read),
    Format("brightkite", BRIGHTKITE.detect, BRIGHTKITE.read),
    Format("csv", tabular.detect_unnamed, tabular.read, has_columns=True),
    Format("keys", keys.detect, keys.read),
)
_OTHER_NAMES = {"combined": "log", "common": "log", "oraclegeneral": "oracle-general"}


def format_of(content: Content, options: ReadOptions) -> Format:
    if options.format is None:
        # Choosing columns says that the file is a table, whatever else it looks like.
        return next(
            format
            for format in FORMATS
            if (format.has_columns or not options.columns) and format.detect(content, options)
        )
    by_name = {format.name: format for format in FORMATS}
    name = options.format.lower()
    format = by_name.get(_OTHER_NAMES.get(name, name))
    if format is None:
        raise InputError(
            f"--format {options.format} is not known; use one of {', '.join(sorted(by_name))}"
        )
    if options.columns and not format.has_columns:
        raise InputError(
            f"--format {name} has no columns to choose from; "
            f"drop it or --{next(iter(options.columns))}-column"
        )
    return format
