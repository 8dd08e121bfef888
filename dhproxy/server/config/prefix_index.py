"""Finds which of many prefixes a text begins with, in about the time that it takes to try one."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class PrefixIndex(Generic[_Value]):
    def __init__(self, items: Iterable[tuple[str, _Value]]) -> None:
        values: dict[str, list[_Value]] = {"": []}
        for prefix, value in items:
            values.setdefault(prefix, []).append(value)
        self._prefixes = sorted(values)
        self._parents: list[int] = []
        """For each prefix, the place of the longest other one that it begins with."""
        self._found: list[tuple[_Value, ...]] = []
        for place, prefix in enumerate(self._prefixes):
            parent = self._longest(prefix, place - 1) if place else 0
            self._parents.append(parent)
            self._found.append((*values[prefix], *(self._found[parent] if place else ())))

    def find(self, text: str) -> tuple[_Value, ...]:
        """The values of all prefixes of `text`: the longest's first, and equals as they came."""
        return self._found[self._longest(text, bisect_right(self._prefixes, text) - 1)]

    def _longest(self, text: str, place: int) -> int:
        """The prefix that sorts last before `text` begins with every prefix that `text` does."""
        while not text.startswith(self._prefixes[place]):
            place = self._parents[place]
        return place
