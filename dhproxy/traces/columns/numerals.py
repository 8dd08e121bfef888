"""Numbers as spreadsheets save them: with decimal commas, and with thousands in groups."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress

from dhproxy.errors import InputError
from dhproxy.traces.columns.http_cells import CellMemo
from dhproxy.traces.options import DecimalMark

_LARGEST = 2**63
_DECIMAL_AND_GROUP: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
_SPELLINGS = {
    mark: re.compile(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d*))"
        rf"(?:[{decimal}](\d*))?([eE][+-]?\d+)?"
    )
    for mark, (decimal, group) in _DECIMAL_AND_GROUP.items()
}
_NO_EVIDENCE = re.compile(r"(?:[^.,]*\t|[1-9]\d{0,2}[.,]\d{3}\t)*+")
"""Cells, each before a tab, that have no mark or that read with either."""


class Numerals:
    """Reads one file's numbers, a column at a time. None stands for a cell that is not one."""

    def __init__(
        self, mark: DecimalMark | None, delimiter: str, note: Callable[[str], None]
    ) -> None:
        self._mark = mark
        self._delimiter = delimiter
        self._note = note

    def learn(self, columns: Sequence[Sequence[str]]) -> None:
        """Take the decimal mark from the first cell that can be read in only one way."""
        for cells in columns:
            text = "" if self._mark else "\t".join(cells) + "\t"
            if ("." not in text and "," not in text) or _NO_EVIDENCE.fullmatch(text):
                continue
            for cell in cells:
                marks = [mark for mark in _SPELLINGS if _number(cell, mark) is not None]
                if len(marks) == 1:
                    self._mark = marks[0]
                    break

    def fractions(self, cells: Sequence[str]) -> Sequence[float | None]:
        mark = self._mark or self._guess(cells)
        if mark == "point" or "." not in "".join(cells):
            plain = cells if mark == "point" else [cell.replace(",", ".") for cell in cells]
            with suppress(ValueError):
                if math.hypot(*(values := list(map(float, plain)))) < _LARGEST:  # Not so for NaN.
                    return values
        return [_number(cell, mark) for cell in cells]

    def wholes(self, cells: Sequence[str]) -> Sequence[int | None]:
        with suppress(ValueError):
            if "-" not in "".join(cells) and sum(values := list(map(int, cells))) < _LARGEST:
                return values
        return CellMemo(self._whole).of(cells)

    def _whole(self, cell: str) -> int | None:
        if cell.isdecimal() and len(cell) < 19:
            return int(cell)
        # Bytes have no fractions, so 1.200 and 1,200 are both 1200.
        grouped: DecimalMark = "comma" if "." in cell and self._delimiter != "," else "point"
        for mark in (self._mark or grouped, *_SPELLINGS):
            value = _number(cell, mark)
            if value is not None and value >= 0 and value.is_integer():
                return int(value)
        return None

    def _guess(self, cells: Sequence[str]) -> DecimalMark:
        """For a file that has shown only numbers such as 1,234, which can be read in two ways."""
        if not re.search("[.,]" if self._delimiter == ";" else ",", "".join(cells)):
            return "point"
        for cell in cells:
            if _number(cell, "point") != _number(cell, "comma"):
                if self._delimiter != ";" and "," in cell:
                    raise InputError(
                        f"the comma in {cell!r} may be a decimal mark or may group thousands; "
                        "say which mark is decimal with --decimal-mark comma or point"
                    )
                mark: DecimalMark = "comma" if "," in cell else "point"
                self._note(f"{cell!r} was read with a decimal {mark}; --decimal-mark changes that")
                self._mark = mark
                return mark
        return "point"


def as_number(cell: str) -> float | None:
    """The cell's value with either decimal mark."""
    value = _number(cell, "point")
    return _number(cell, "comma") if value is None else value


def _number(cell: str, mark: DecimalMark) -> float | None:
    if len(cell) > 60:
        return None
    # Full-width digits and no-break spaces become plain ones.
    match = _SPELLINGS[mark].fullmatch(unicodedata.normalize("NFKC", cell).strip())
    if not match:
        return None
    whole, fraction, exponent = match.groups("")
    try:
        value = float(re.sub(r"[^\d-]", "", whole) + f".{fraction}{exponent}")
    except ValueError:
        return None
    return value if abs(value) < _LARGEST else None
