"""Traces that mix single requests with bursts."""

from collections.abc import Iterator
from itertools import repeat
from random import Random


def bursty_keys(*, pages: int, burst: int, share: float, seed: int = 0) -> Iterator[str]:
    """Endless. Each page is drawn evenly, and `share` of the draws are bursts."""
    # Two generators, so that another share or burst leaves the pages drawn as they are.
    draws, bursts = Random(f"pages {seed}"), Random(f"bursts {seed}")
    while True:
        yield from repeat(str(draws.randint(1, pages)), burst if bursts.random() < share else 1)
