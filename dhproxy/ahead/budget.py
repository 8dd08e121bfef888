"""How many more fetches than a plain cache may be made, and what one must be worth."""

import math
from collections import OrderedDict
from collections.abc import Hashable

_LEAST_SCALE = 15.0
"""Overspending by this many fetches multiplies the price by e."""
_SCALE_PER_LIFETIME = 0.1
"""On a busy site the scale grows to this share of a lifetime's budget, to keep the price steady."""
_MOST_CREDIT = 2.0
"""In scales. Budget that is unused beyond this is lost, so it cannot pay for a burst."""
_LEAST_OVERDRAFT, _OVERDRAFT_SHARE = 2.0, 0.015
"""At any price, the budget is overspent by only so many fetches, or this share of a plain cache's.
The price alone would allow a few dozen, which is much in a short run."""
_STEEPNESS = 2.0
"""Across the overdraft the price rises by e to this power, so that the best fetches get it."""
_BYTES_PER_FETCH = 2**20
SOON = 3.0
"""For so many seconds, the refund that a fetch is expected to bring counts as credit."""


def cost_of(size: int) -> float:
    """A body counts as one fetch, or as one for each MiB."""
    return max(1.0, size / _BYTES_PER_FETCH)


class FetchBudget:
    """Each fetch that a plain cache would make earns `1 + share`, and each real one costs 1."""

    def __init__(self, share: float) -> None:
        self.share = share
        self._credit = 0.0
        self._scale = _LEAST_SCALE
        self._recent = 0.0
        """The plain cache's fetches in about the last lifetime."""
        self._lifetime = 0.0
        self._last = -math.inf
        self._plain_fetches = 0
        self._expected: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()
        """For each recent fetch ahead, when it began and the refund that is expected."""
        self._expected_total = 0.0

    def earn(self, now: float, lifetime: float, refund: float) -> None:
        """A plain cache would fetch now. `refund` is what the real cache paid for the same page."""
        if 0 < lifetime < math.inf:
            # A harmonic mean, since short lifetimes cause most fetches.
            usual = self._lifetime or lifetime
            self._lifetime = 1 / (0.99 / usual + 0.01 / lifetime)
            self._recent = 1 + self._recent * math.exp(min(0, self._last - now) / self._lifetime)
            self._last = now
            self._scale = max(_LEAST_SCALE, _SCALE_PER_LIFETIME * self.share * self._recent)
        self._plain_fetches += 1
        self.spend(-refund - self.share)

    def spend(self, cost: float) -> None:
        self._credit = min(self._credit - cost, _MOST_CREDIT * self._scale)

    def expect_refund(self, now: float, payer: Hashable, refund: float) -> None:
        self.stop_expecting(payer)
        self._expected[payer] = now, refund
        self._expected_total += refund

    def stop_expecting(self, payer: Hashable) -> None:
        if payer in self._expected:
            self._expected_total -= self._expected.pop(payer)[1]

    def price(self, now: float, cost: float, chance: float) -> float:
        """How many waits a fetch must save for each fetch that it adds.

        This is 1 for a small body while spending is on budget, and infinite past the overdraft.
        `chance` is that of a refund soon.
        """
        self._drop_overdue(now)
        overdraft = max(_LEAST_OVERDRAFT, _OVERDRAFT_SHARE * self._plain_fetches)
        balance = self._credit + self._expected_total
        if cost * (1 - chance) > balance + overdraft:
            return math.inf
        steady = (cost - 1 - self._credit) / self._scale
        steep = -balance / overdraft * _STEEPNESS if balance < 0 else -math.inf
        return cost * math.exp(min(max(steady, steep), 100))

    def _drop_overdue(self, now: float) -> None:
        while self._expected:
            payer, (began, _) = next(iter(self._expected.items()))
            if abs(now - began) < SOON:
                return
            self.stop_expecting(payer)
