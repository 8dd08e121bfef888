"""Links at known places in JSON of any size, in bounded memory and short steps.

A value that fits in the window is parsed whole by the json module. Only the few that are longer
are walked here, member by member.
"""

import codecs
import json
import re
from collections.abc import Callable, Generator, Iterable
from typing import Any

from dhproxy.server.mirror.links.base import UnusableIndexError

WINDOW = 32 * 1024
"""The characters that are at hand before a value is read. No link or key may be longer."""
_DEEPEST = 32
_SPACE = re.compile(r"[ \t\r\n]*")
_STRING_PIECE = re.compile(r'(?:[^"\\\x00-\x1f]++|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*+')
_LONGEST_ESCAPE = 6
_Places = list[list[str]]
_Steps = Generator[None, None, None]
"""Yields when it needs more text."""


class JsonLinks:
    def __init__(self, places: Iterable[str], move: Callable[[str], str]) -> None:
        self._move = move
        self._decode = codecs.getincrementaldecoder("utf-8-sig")().decode
        self._parse = json.JSONDecoder().raw_decode
        self._write = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
        self._text, self._ended = "", False
        self._at = self._copied = 0
        """How far `_text` has been read, and how far it has gone into `_out`."""
        self._out: list[str] = []
        self._moved = 0
        self._steps = self._document([place.split(".") for place in places])

    def feed(self, piece: bytes) -> bytes:
        self._ended = not piece
        try:
            self._text = self._text[self._at :] + self._decode(piece, self._ended)
            self._at = self._copied = 0
            next(self._steps, None)
        except (ValueError, RecursionError):
            raise UnusableIndexError("it is not valid JSON") from None
        out, self._out = [*self._out, self._text[self._copied : self._at]], []
        return "".join(out).encode()

    def _document(self, places: _Places) -> _Steps:
        yield from self._value(places, 0)
        if (yield from self._next_character()):
            raise ValueError

    def _next_character(self) -> Generator[None, None, str]:
        """Skips white space, and fills the window. Empty at the end."""
        while True:
            self._skip(_SPACE)
            if self._ended or len(self._text) - self._at >= WINDOW:
                return self._text[self._at : self._at + 1]
            yield

    def _value(self, places: _Places, depth: int) -> _Steps:
        first = yield from self._next_character()
        start = self._at
        try:
            value, self._at = self._parse(self._text, start)
        except json.JSONDecodeError:
            if depth > _DEEPEST or first not in ("{", "[", '"'):
                raise
            yield from self._long_string() if first == '"' else self._members(first, places, depth)
            return
        moved = self._moved
        for place in places:
            value = self._with_links_moved(value, place)
        if self._moved != moved:
            self._out += self._text[self._copied : start], self._write(value)
            self._copied = self._at

    def _members(self, opening: str, places: _Places, depth: int) -> _Steps:
        closing = "}" if opening == "{" else "]"
        self._at += 1
        mark = yield from self._next_character()
        self._at += mark == closing
        while mark != closing:
            key = (yield from self._key()) if opening == "{" else None
            inner = [place[1:] for place in places if place and place[0] in ("*", key)]
            yield from self._value(inner, depth + 1)
            if (mark := (yield from self._next_character())) not in (",", closing):
                raise ValueError
            self._at += 1

    def _key(self) -> Generator[None, None, str]:
        if (yield from self._next_character()) != '"':
            raise ValueError
        key, self._at = self._parse(self._text, self._at)
        if (yield from self._next_character()) != ":":
            raise ValueError
        self._at += 1
        return str(key)

    def _long_string(self) -> _Steps:
        self._at += 1
        while True:
            self._skip(_STRING_PIECE)
            if self._text.startswith('"', self._at):
                self._at += 1
                return
            if self._ended or len(self._text) - self._at >= _LONGEST_ESCAPE:
                raise ValueError
            yield

    def _skip(self, pattern: re.Pattern[str]) -> None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()

    def _with_links_moved(self, value: Any, place: list[str]) -> Any:
        if not place:
            link = self._move(value) if isinstance(value, str) else value
            self._moved += isinstance(value, str) and link != value
            return link
        keys: Iterable[Any] = ()
        if isinstance(value, dict):
            keys = value if place[0] == "*" else value.keys() & place[:1]
        elif isinstance(value, list) and place[0] == "*":
            keys = range(len(value))
        for key in keys:
            value[key] = self._with_links_moved(value[key], place[1:])
        return value
