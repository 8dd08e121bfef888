"""How many more fetches than a plain cache may be made, and what one must be worth."""

import math

_LEAST_SCALE = 15.0
"""Overspending by this many fetches multiplies the price by e."""
_SCALE_PER_LIFETIME = 0.1
"""On a busy site the scale grows to this share of a lifetime's budget, to keep the price steady."""
_MOST_CREDIT = 2.0
"""In scales. Budget that is unused beyond this is lost, so it cannot pay for a burst."""
_BYTES_PER_FETCH = 2**20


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

    def earn(self, now: float, lifetime: float, refund: float) -> None:
        """A plain cache would fetch now. `refund` is what the real cache paid for the same page."""
        if 0 < lifetime < math.inf:
            # A harmonic mean, since short lifetimes cause most fetches.
            usual = self._lifetime or lifetime
            self._lifetime = 1 / (0.99 / usual + 0.01 / lifetime)
            self._recent = 1 + self._recent * math.exp(min(0, self._last - now) / self._lifetime)
            self._last = now
            self._scale = max(_LEAST_SCALE, _SCALE_PER_LIFETIME * self.share * self._recent)
        self.spend(-refund - self.share)

    def spend(self, cost: float) -> None:
        self._credit = min(self._credit - cost, _MOST_CREDIT * self._scale)

    def price(self, cost: float) -> float:
        """How many waits a fetch must save for each fetch that it adds.

        This is 1 for a small body while spending is on budget.
        """
        return cost * math.exp(min((cost - 1 - self._credit) / self._scale, 100))
