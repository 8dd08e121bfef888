"""Parquet, whose columns are found by name as in any table."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from dhproxy.errors import InputError
from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.roles import find_columns, meanings_of
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_BATCH = 8192


def detect(content: Content, options: ReadOptions) -> bool:
    return bool(re.match(rb"PAR1[\x00-\x09\x0e-\x1f]", content.head))


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    try:
        import pyarrow.parquet  # type: ignore[import-untyped]
    except ImportError:
        raise InputError(
            "is a Parquet file, which needs pyarrow; run pip install pyarrow, or export it as CSV"
        ) from None
    try:
        with _seekable(content) as file:
            yield from _rows(pyarrow.parquet.ParquetFile(file), reading)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"cannot be read as Parquet ({cause}); export the file again") from None


@contextmanager
def _seekable(content: Content) -> Iterator[IO[bytes]]:
    """A Parquet file's index is at its end, so one that is piped or compressed needs a copy."""
    if content.file and content.file.seekable():
        position = content.file.tell()
        content.file.seek(0)
        if content.file.read(4) == b"PAR1":
            yield content.file
            return
        content.file.seek(position)
    with tempfile.TemporaryFile() as copy:
        copy.writelines(content.chunks)
        yield copy


def _rows(file: Any, reading: Reading) -> Iterator[Rows]:
    import pyarrow

    schema = _flat(file.schema_arrow.empty_table()).schema
    found = find_columns(schema.names, reading.options.columns, reading.note)
    names = meanings_of(schema.names, found)
    for role, at in found.items():
        if unit := getattr(schema.types[at], "unit", None):
            names[role] = f"{role}_{unit}"
    converter, first = Converter(reading, names), 1
    wanted = sorted({schema.names[at] for at in found.values()})
    for batch in file.iter_batches(_BATCH, columns=wanted, use_threads=False):
        table = _flat(pyarrow.Table.from_batches([batch]))
        cells = {role: _text(table[schema.names[at]]) for role, at in found.items()}
        yield converter.rows(range(first, first + len(table)), cells)
        first += len(table)


def _flat(table: Any) -> Any:
    """With a column such as `request.uri` for each field of a struct."""
    while (flatter := table.flatten()).column_names != table.column_names:
        table = flatter
    return table


def _text(column: Any) -> list[str]:
    if hasattr(column.type, "unit"):
        column = column.cast(f"int{column.type.bit_width}")
    return list(column.cast("string").fill_null("").to_pylist())
