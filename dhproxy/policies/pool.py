"""A set of pages in which the lowest-ranked can be found at constant cost."""

from collections.abc import Callable, Iterator
from itertools import repeat
from random import Random

SAMPLE = 32
"""How many pages one choice looks at. A pool no larger than this is scanned exactly."""


class Pool:
    def __init__(self) -> None:
        self._pages: list[str] = []
        self._places: dict[str, int] = {}
        self._hand = 0

    def __len__(self) -> int:
        return len(self._pages)

    def __contains__(self, key: str) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._pages)

    def add(self, key: str) -> None:
        if key not in self._places:
            self._places[key] = len(self._pages)
            self._pages.append(key)

    def discard(self, key: str) -> None:
        place = self._places.pop(key, None)
        if place is None:
            return
        last = self._pages.pop()
        if place < len(self._pages):
            self._pages[place] = last
            self._places[last] = place

    def any(self, random: Random) -> str:
        return random.choice(self._pages)

    def lowest(self, rank: Callable[[str, float], float], now: float) -> str:
        """The page with the lowest `rank(key, now)`, or in a large pool one close to it."""
        pages = self._pages
        if len(pages) > SAMPLE:
            start = self._hand % len(pages)
            self._hand = start + SAMPLE
            pages = pages[start : self._hand] + pages[: max(0, self._hand - len(pages))]
        ranks = list(map(rank, pages, repeat(now)))
        return pages[ranks.index(min(ranks))]
