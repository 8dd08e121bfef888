"""Reads a plain GET or HEAD in one step, if its field names are those of an earlier request.

llhttp calls Python for each field, which is half the work of a hit. A pattern accepts only what
llhttp would read in the same way, as a property test shows, and leaves all else to it.
"""

import re

from dhproxy.http.field_layout import LAYOUTS, FieldLayout
from dhproxy.memo import Memo

WORTH_COMPILING = 100
"""Requests with one list of names. Compiling its pattern takes as long as parsing that many."""
_MOST_FIELDS = 48
_LONGEST_NAMES = 768

_REQUEST_LINE = rb"(GET|HEAD) (/[!-~]{0,8192}+) HTTP/1\.1\r\n"
_VALUE = rb"[!-~][ -~]*+"
_KEEP_ALIVE = rb"(?i:keep-alive)"
_CAN_CLOSE = (b"connection", b"proxy-connection")


class HeadPattern:
    """The groups of `regex` are the method, the target, and then each field's value."""

    __slots__ = ("_requests", "layout", "names", "regex")

    def __init__(self, names: list[bytes], layout: FieldLayout) -> None:
        self.names = names
        """As the client spells them."""
        self.layout = layout
        self.regex: re.Pattern[bytes] | None = None
        self._requests = 0

    def count_request(self) -> None:
        self._requests += 1
        names = self.names
        if self._requests == WORTH_COMPILING and _is_short(names):
            self.regex = re.compile(b"".join([_REQUEST_LINE, *map(_line_of, names), rb"\r\n"]))


def _is_short(names: list[bytes]) -> bool:
    return len(names) <= _MOST_FIELDS and sum(map(len, names)) <= _LONGEST_NAMES


def _line_of(name: bytes) -> bytes:
    value = _KEEP_ALIVE if name.lower() in _CAN_CLOSE else _VALUE
    return rb"%b: (%b)\r\n" % (re.escape(name), value)


def _pattern_of(lines: bytes) -> HeadPattern | None:
    layout = LAYOUTS[lines]
    return None if layout is None else HeadPattern(lines.split(b"\n"), layout)


PATTERNS = Memo(_pattern_of, 2**20)
"""By a request's names, a line each. None where it has no layout."""
