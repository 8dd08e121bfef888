"""When to ask an origin a second time. No I/O, so that the proxy and a simulation decide alike."""

from bisect import bisect_left, insort
from collections import deque

_PERCENTILE = 0.95
_WINDOW = 500
_FEWEST_TIMES = 20
_ABOVE_MEDIAN = 1.25
"""Where all fetches take about as long, a second one has no chance."""
_SHORTEST_DELAY = 0.01
_SHARE = 0.055
"""A little more than the percentile leaves, since slow fetches do not come evenly."""
_BURST = 10


class Hedging:
    """For one route. Call `begin` for each fetch, `may_hedge` if its delay passes with no head,
    and `record` when it has one.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque()
        self._sorted: list[float] = []
        self._allowance = 0.0

    def begin(self) -> float | None:
        """The seconds after which the fetch is unusually slow. None until that is known."""
        self._allowance = min(self._allowance + _SHARE, _BURST)
        times = self._sorted
        if len(times) < _FEWEST_TIMES:
            return None
        slow, median = times[int(_PERCENTILE * (len(times) - 1))], times[len(times) // 2]
        return max(slow, median * _ABOVE_MEDIAN, _SHORTEST_DELAY)

    def may_hedge(self) -> bool:
        """True uses up one of the second requests that fetches have earned."""
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True

    def record(self, seconds: float) -> None:
        """The time from a fetch's first request to the first head. A hedge can only shorten times
        that are above the percentile, so it does not move that.
        """
        self._recent.append(seconds)
        insort(self._sorted, seconds)
        if len(self._recent) > _WINDOW:
            del self._sorted[bisect_left(self._sorted, self._recent.popleft())]
