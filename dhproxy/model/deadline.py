"""A time limit that reaches into long loops at almost no cost."""

from collections.abc import Iterator, Sequence
from itertools import chain
from time import monotonic
from typing import TypeVar

_T = TypeVar("_T")
_STRIDE = 4096


class OutOfTime(Exception):
    pass


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._at = monotonic() + seconds

    @property
    def left(self) -> float:
        return self._at - monotonic()

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime

    def over(self, items: Sequence[_T]) -> Iterator[_T]:
        """The items, with a check now and then."""

        def stride(start: int) -> Sequence[_T]:
            self.check()
            return items[start : start + _STRIDE]

        return chain.from_iterable(map(stride, range(0, len(items), _STRIDE)))
