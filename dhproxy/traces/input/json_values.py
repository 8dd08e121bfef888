"""JSON values, one at a time, from lines or from a document of any size."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate, repeat
from typing import Any

from dhproxy.errors import InputError
from dhproxy.traces.input.source import BLOCK

MAX_DEPTH = 200
MAX_ENTRY = 1 << 26
"""Characters in one value of a document. A HAR entry can hold a whole response body."""

Records = tuple[list[int], list[Any]]
"""Values, and the lines on which they start."""

# Numbers stay text: ids keep their digits, and times and sizes follow the rules of any cell.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN_VALUES = re.compile(r"(?:[\s,]+|//[^\n]*\n)*+")


def parse_line(line: str, number: int) -> Any:
    """Raises ValueError for a line that is not JSON."""
    try:
        value, end = _decode(line, 0, number)
    except json.JSONDecodeError:
        if "\\x" not in line:
            raise
        # nginx writes \x22 for a quote unless it is told escape=json.
        line = re.sub(r"\\.", lambda m: "\\\\x" if m[0] == "\\x" else m[0], line)
        value, end = _decode(line, 0, number)
    if line[end:] not in ("", ","):
        raise ValueError("more follows the value")
    return value


def parse_lines(lines: list[str]) -> list[Any] | None:
    """All at once, which is several times faster. None unless each line is a shallow object."""
    text = "[" + ",\n".join(lines) + "]"
    if text.count("},\n{") != len(lines) - 1:
        return None
    if (
        max(map(len, lines)) > 2 * MAX_DEPTH
        and sum(max(map(str.count, lines, repeat(bracket))) for bracket in "[{") > MAX_DEPTH
    ):
        return None
    try:
        values: list[Any] = _DECODER.decode(text)
    except (ValueError, RecursionError):
        return None
    return values if len(values) == len(lines) and set(map(type, values)) == {dict} else None


class Document:
    """A cursor in JSON text that holds only the value being read."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self._pieces = pieces
        self._text = ""
        self._at = 0
        self._line = 1

    def seek(self, pattern: str) -> bool:
        """Move past the next match, which must be short."""
        while not (match := re.compile(pattern).search(self._text, self._at)):
            self._move(max(self._at, len(self._text) - 200))
            if not self._extend():
                return False
        self._move(match.end())
        return True

    def next_character(self) -> str:
        """The start of the next value, or nothing at the end of the text."""
        while True:
            match = _BETWEEN_VALUES.match(self._text, self._at)
            self._move(match.end() if match else self._at)
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def values(self, *, in_array: bool) -> Iterator[Records]:
        """Up to the end of the array that the cursor is in, or else of the text."""
        lines: list[int] = []
        values: list[Any] = []
        size = 0
        try:
            while self.next_character() != ("]" if in_array else ""):
                line = self._line
                value, length = self._value()
                lines.append(line)
                values.append(value)
                if (size := size + length) >= BLOCK:
                    yield lines, values
                    lines, values, size = [], [], 0
        except InputError:
            yield lines, values  # They may be all that a --limit asks for.
            raise
        self._move(self._at + in_array)
        yield lines, values

    def _value(self) -> tuple[Any, int]:
        while True:
            try:
                value, end = _decode(self._text, self._at, self._line)
            except json.JSONDecodeError as error:
                held = len(self._text) - self._at
                ran_out = error.pos > len(self._text) - 10 or error.msg.startswith("Unterminated")
                if ran_out and held > MAX_ENTRY:
                    raise InputError(
                        f"the entry at line {self._line} is longer than the limit of "
                        f"{MAX_ENTRY:,} characters; export the file without response bodies"
                    ) from None
                if ran_out and self._extend(min(held, MAX_ENTRY - held)):
                    continue
                line = self._line + self._text.count("\n", self._at, error.pos)
                fault = "cut off" if ran_out else f"not valid ({error.msg.removesuffix(' at')})"
                raise InputError(
                    f"the JSON is {fault} at line {line}; mend it, or export the file again"
                ) from None
            if end < len(self._text) or self._text[-1] in '}]"' or not self._extend():
                length = end - self._at
                self._move(end)
                return value, length

    def _move(self, position: int) -> None:
        self._line += self._text.count("\n", self._at, position)
        self._at = position

    def _extend(self, at_least: int = 0) -> bool:
        """Doubling what is held keeps the work on a long value in proportion to its length."""
        more, size = [], 0
        for piece in self._pieces:
            more.append(piece)
            if (size := size + len(piece)) > at_least:
                break
        if size:
            self._text, self._at = self._text[self._at :] + "".join(more), 0
        return size > 0


def _decode(text: str, start: int, line: int) -> tuple[Any, int]:
    try:
        value, end = _DECODER.raw_decode(text, start)
        if end - start <= 2 * MAX_DEPTH or not _is_too_deep(text[start:end]):
            return value, end
    except RecursionError:
        pass
    raise InputError(
        f"the JSON at line {line} is nested deeper than the limit of {MAX_DEPTH} levels; "
        "keep only the fields of a request"
    )


def _is_too_deep(text: str) -> bool:
    if text.count("[") + text.count("{") <= MAX_DEPTH:
        return False
    brackets = re.sub(r'"(?:[^"\\]++|\\.)*+"|[^"\[\]{}]++', "", text)
    return max(accumulate((1 if c in "[{" else -1 for c in brackets), initial=0)) > MAX_DEPTH
