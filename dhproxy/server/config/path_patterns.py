"""A route's `path`: patterns for a whole path, in which `*` stands for any text."""

import re
from collections.abc import Iterable
from typing import Generic, TypeVar
from urllib.parse import quote

from dhproxy.cache.key import normal_target
from dhproxy.errors import InputError
from dhproxy.server.config.prefix_index import PrefixIndex

_Value = TypeVar("_Value")
_LONGEST = 1024
_OTHER_SYNTAX = re.compile(r"[?#\\^|{}\[\]]|\$$")


def parse_patterns(text: str) -> tuple[str, ...]:
    """With commas between them. Each is returned in its normal spelling."""
    if len(text) > _LONGEST:
        raise InputError(f"it is longer than {_LONGEST} characters; give a list of short patterns")
    if other := _OTHER_SYNTAX.search(text):
        raise InputError(
            f"{text[:80]!r} has {other[0]!r} in it, but only * is special, and the query is not"
            ' matched; write a list such as ["*.jpg", "*.png"]'
        )
    patterns = [pattern.strip() for pattern in text.split(",")]
    for pattern in patterns:
        if not pattern.startswith(("/", "*")):
            raise InputError(
                f"{pattern[:80]!r} cannot match a whole path; begin it with / or *, as in *.m3u8"
            )
    return tuple(normal_target(quote(pattern, safe="/%:@!$&'()*+;=")) for pattern in patterns)


class PatternIndex(Generic[_Value]):
    """A path is tried only against patterns whose literal start, or else end, it has."""

    def __init__(self, items: Iterable[tuple[str, _Value]]) -> None:
        ranked = [(rank, pattern.split("*"), value) for rank, (pattern, value) in enumerate(items)]
        self._by_start = PrefixIndex((r[1][0], r) for r in ranked if _starts_longer(r[1]))
        self._by_end = PrefixIndex((r[1][-1][::-1], r) for r in ranked if not _starts_longer(r[1]))

    def find(self, target: str) -> list[_Value]:
        """The values of the patterns that match its path, however spelled, as they came."""
        path = normal_target(target.partition("?")[0])
        near = self._by_start.find(path) + self._by_end.find(path[::-1])
        return [value for _, pieces, value in sorted(near) if _matches(pieces, path)]


def _starts_longer(pieces: list[str]) -> bool:
    return len(pieces[0]) > len(pieces[-1])


def _matches(pieces: list[str], path: str) -> bool:
    """`pieces` are what the stars separate. Each takes its first place, so none is tried twice."""
    if len(pieces) == 1:
        return path == pieces[0]
    start, stop = len(pieces[0]), len(path) - len(pieces[-1])
    if start > stop or not (path.startswith(pieces[0]) and path.endswith(pieces[-1])):
        return False
    for piece in pieces[1:-1]:
        if (start := path.find(piece, start, stop)) < 0:
            return False
        start += len(piece)
    return True
