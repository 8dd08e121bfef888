"""A log-linear forecast of an amount, fitted one observation at a time."""

from collections.abc import Sequence
from math import exp, sqrt
from operator import mul

_DOUBT, _DRIFT = 0.1, 1e-5
"""A weight's variance at the start, and how much it regains with each observation."""
_LEVEL_DOUBT, _LEVEL_DRIFT = 10.0, 3e-3
"""The same for the constant term, which takes up surges and lulls that touch every page."""
_EVIDENCE = 0.5
"""What one observation counts for, since observations of one page overlap."""
_SURPRISE = 4.0
"""An amount counts as at most this many times its forecast plus one."""
_WORTH_LEARNING = 0.1
"""An observation of nothing, where less than this was expected, is pooled with others."""
_LARGEST_LOG = 50.0


class Forecast:
    """An extended Kalman filter over the weights of a negative binomial regression.

    A large amount is taken to vary by about its own size. So hot pages cannot drown out the
    lukewarm ones, among which the choice is made, as they would in a Poisson regression.
    """

    def __init__(self, prior: Sequence[float]) -> None:
        """`prior` has a weight for each feature. The first feature is the constant 1."""
        self._weights = list(prior)
        places = range(len(prior))
        self._covariance = [[_DOUBT * (i == j) for j in places] for i in places]
        self._covariance[0][0] = _LEVEL_DOUBT
        self._pooled = 0.0

    def log_amount(self, features: Sequence[float]) -> float:
        total: float = sum(map(mul, self._weights, features))
        return total

    def learn(self, features: Sequence[float], amount: float) -> None:
        forecast = exp(min(self.log_amount(features), _LARGEST_LOG))
        seen = _EVIDENCE * min(amount / (1 + forecast), _SURPRISE)
        expected = _EVIDENCE * forecast / (1 + forecast)
        if not amount and expected < _WORTH_LEARNING:
            # Most pages stay as cold as forecast. One stands for many, which saves the time.
            self._pooled += expected
            if self._pooled < _WORTH_LEARNING:
                return
            self._pooled -= _WORTH_LEARNING
            expected = _WORTH_LEARNING
        # The curvature at the forecast alone would overshoot when a rare event does occur.
        curvature = max(expected, (expected + seen) / 2)
        gains = [sum(map(mul, row, features)) for row in self._covariance]
        damping = 1 + curvature * sum(map(mul, gains, features))
        step = (seen - expected) / damping
        # Scaling both factors alike keeps the covariance exactly symmetric.
        root = sqrt(curvature / damping)
        known = [gain * root for gain in gains]
        places = range(len(gains))
        for i, row in enumerate(self._covariance):
            self._weights[i] += gains[i] * step
            mine = known[i]
            for j in places:
                row[j] -= mine * known[j]
            if row[i] < _DOUBT:
                row[i] += _DRIFT
        if self._covariance[0][0] < _LEVEL_DOUBT:
            self._covariance[0][0] += _LEVEL_DRIFT
