"""How long recent fetches took."""

from collections import deque
from statistics import fmean

_SAMPLE = 128
_MARGIN = 1.25
_TIMER_SLACK = 0.01


class FetchTimes:
    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_SAMPLE)
        self._added = 0
        self._mean = self._p95 = 0.0

    def add(self, seconds: float) -> None:
        self._recent.append(seconds)
        self._added += 1
        if self._added > len(self._recent) // 4:
            self._added = 0
            self._mean = fmean(self._recent)
            self._p95 = sorted(self._recent)[len(self._recent) * 95 // 100]

    def lead(self, own_seconds: float) -> float:
        """How long before expiry to refresh a key whose last fetch took `own_seconds`."""
        return max(self._p95, own_seconds) * _MARGIN + _TIMER_SLACK

    def relative(self, own_seconds: float) -> float:
        """A wait for that key, in average waits. One fetch is weak evidence, and counts half."""
        return (1 + own_seconds / self._mean) / 2 if self._mean else 1.0
