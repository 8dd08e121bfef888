"""A log-linear forecast of an amount, fitted one observation at a time."""

from collections.abc import Sequence
from math import exp
from operator import mul

_DOUBT, _DRIFT = 0.1, 1e-5
"""A weight's variance at the start, and how much it regains with each observation."""
_LEVEL_DOUBT, _LEVEL_DRIFT = 10.0, 3e-3
"""The same for the constant term, which takes up surges and lulls that touch every page."""
_SURPRISE = 4
"""One observation counts as at most this many times its forecast plus one."""
_LARGEST_LOG = 20


class Forecast:
    """An extended Kalman filter over the weights of a negative binomial regression.

    A hot page's amount varies about as much as it is large, so unlike in a Poisson regression
    it cannot drown out the lukewarm pages, among which the choice is made.
    """

    def __init__(self, prior: Sequence[float]) -> None:
        """`prior` has a weight for each feature. The first feature is the constant 1."""
        self.weights = list(prior)
        places = range(len(prior))
        self._covariance = [[_DOUBT * (i == j) for j in places] for i in places]
        self._covariance[0][0] = _LEVEL_DOUBT

    def log_amount(self, features: Sequence[float]) -> float:
        products: map[float] = map(mul, self.weights, features)
        return sum(products)

    def learn(self, features: Sequence[float], amount: float) -> None:
        expected = exp(min(self.log_amount(features), _LARGEST_LOG))
        seen = min(amount / (1 + expected), _SURPRISE)
        expected /= 1 + expected
        # The curvature at the forecast alone would overshoot when a rare event does occur.
        curvature = max(expected, (expected + seen) / 2)
        gains = [sum(map(mul, row, features)) for row in self._covariance]
        damping = 1 + curvature * sum(map(mul, gains, features))
        step, shrink = (seen - expected) / damping, curvature / damping
        for i, gain in enumerate(gains):
            self.weights[i] += gain * step
            row = self._covariance[i] = [
                cell - gain * other * shrink
                for cell, other in zip(self._covariance[i], gains, strict=True)
            ]
            if row[i] < _DOUBT:
                row[i] += _DRIFT
        self._covariance[0][0] += _LEVEL_DRIFT
