"""Lines to cells, for every format whose columns stand between delimiters."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, repeat

from dhproxy.traces.columns.rows import Reading
from dhproxy.traces.input.text import MAX_LINE, LineBlock

DELIMITERS = "\t;|, "
"""The least likely to be part of a value comes first. A space stands for any run of spaces."""
UNDIVIDED = "\x1f"
"""The delimiter of a table with one column."""

_MAX_LINES_IN_CELL = 20
_TOTALS = {"Total", "Totals", "TOTAL", "Grand Total", "Grand total", "Sum", "SUM"}


def split_line(line: str, delimiter: str) -> list[str]:
    """One row's cells, without empty ones at its end."""
    cells = _quoted([line], delimiter) or _unquoted(line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def columns_of(
    blocks: Iterable[LineBlock],
    delimiter: str,
    width: int,
    reading: Reading,
    header: Sequence[str] | None = None,
    *,
    key_is_first: bool = False,
    ragged: bool = False,
) -> Iterator[tuple[Sequence[int], Sequence[Sequence[str]]]]:
    """For each block, the line numbers of its rows and their `width` columns."""
    totals = set() if key_is_first else _TOTALS  # A page may be called Total.
    odd_starts = {"", *totals, *(header or ())[:1]}
    carried: list[str] = []
    for block in chain(blocks, [None]):
        if block and not carried:
            filled = list(filter(None, block.lines))
            flat = (_quoted_cells if '"' in block.text else _plain_cells)(filled, delimiter, width)
            if flat and odd_starts.isdisjoint(flat[::width]):
                numbers = list(compress(block.numbers, block.lines))
                yield numbers, [flat[position::width] for position in range(width)]
                continue
        if block:
            first, lines = block.first - len(carried), carried + block.lines
        elif carried:
            first, lines = first + len(lines) - len(carried), carried
        else:
            return
        rows, carried = _rows(lines, delimiter, more=block is not None)
        kept = {}
        for offset, cells in rows:
            if not any(cells):
                continue
            if any(cells[width:]) and not ragged:
                reading.left_out.add(first + offset, "too many columns")
            elif header and cells[: len(header)] == header:
                reading.left_out.add(first + offset, "the header again")
            elif cells[0] in totals:
                reading.left_out.add(first + offset, "a row of totals")
            else:
                kept[first + offset] = cells[:width] + [""] * (width - len(cells))
        yield list(kept), list(zip(*kept.values(), strict=True)) or [()] * width


def _plain_cells(lines: list[str], delimiter: str, width: int) -> list[str] | None:
    """Every cell of lines without quotes, if each is a full row."""
    if set(map(str.count, lines, repeat(delimiter))) != {width - 1}:
        return None
    text = delimiter.join(lines)
    cells = text.split(delimiter)
    if any(blank in text for blank in " \t" if blank != delimiter):
        cells = list(map(str.strip, cells, repeat(" \t")))
    return None if delimiter == " " and "" in cells else cells


def _quoted_cells(lines: list[str], delimiter: str, width: int) -> list[str] | None:
    """Every cell of lines with quotes, if each is a full row with nothing to trim."""
    try:
        rows = list(_reader(lines, delimiter, strict=True))
    except csv.Error:
        return None
    if len(rows) != len(lines) or set(map(len, rows)) != {width}:
        return None
    cells = list(chain.from_iterable(rows))
    return cells if cells == list(map(str.strip, cells, repeat(" \t"))) else None


def _rows(
    lines: list[str], delimiter: str, *, more: bool
) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """Rows with the offsets of their lines, and the lines of a row that `more` may finish."""
    rows: list[tuple[int, list[str]]] = []
    offset = 0
    while offset < len(lines):
        line, length = lines[offset], 1
        cells = _quoted([line], delimiter)
        if cells is None and line.count('"') % 2:
            following = lines[offset + 1 : offset + _MAX_LINES_IN_CELL]
            end = next((n for n, other in enumerate(following, 2) if other.count('"') % 2), None)
            if end is None and more and len(following) < _MAX_LINES_IN_CELL - 1:
                return rows, lines[offset:]
            if end and (cells := _quoted(lines[offset : offset + end], delimiter)):
                length = end
        # A quote that is never closed is just a character, and swallows no rows.
        rows.append((offset, cells or _unquoted(line, delimiter)))
        offset += length
    return rows, []


def _quoted(lines: list[str], delimiter: str) -> list[str] | None:
    """The cells of the one row that `lines` hold, or None if its quotes do not pair up."""
    text = "\n".join(lines)
    if '"' not in text:
        return _unquoted(text, delimiter)
    # Spaces after a closing quote are harmless, but only a strict reader finds an unclosed one.
    strict = len(lines) > 1 or text.count('"') % 2 == 1
    try:
        cells = next(_reader([text], delimiter, strict=strict))
    except csv.Error:
        return None
    return [
        bare if (bare := cell.strip(" \t")) == cell or quote(cell) not in text else cell
        for cell in cells
    ]


def _reader(lines: list[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _unquoted(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    return [cell.strip(" \t") for cell in line.split(delimiter)]


def quote(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
