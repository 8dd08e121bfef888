"""Randomised marking (Fiat et al.): any page not yet requested in this phase may leave."""

from random import Random

from dhproxy.policies.base import Setup
from dhproxy.policies.guarded import Guarded
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Ranked


class Marking(Guarded):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, _Indifferent(setup))


class _Indifferent(Ranked):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._random = Random(setup.seed)

    def request(self, key: str, now: float) -> None:
        pass

    def rank(self, key: str, now: float) -> float:
        return 0

    def choose(self, candidates: Pool, now: float) -> str:
        return candidates.any(self._random)
