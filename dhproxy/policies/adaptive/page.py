"""What is remembered of one page, and the features that its forecast is made from."""

from math import exp, inf, log

_FADING = 64
"""The turns in which old would-be delay fades to 1/e."""
_NO_GAP = 16
"""The turns that stand in for the last gap of a page with only one request."""
# Added before a logarithm is taken, so that differences far below each hardly count.
_COARSE, _FINE, _LITTLE = 0.5, 0.01, 0.3

PRIOR = (0.0, -0.5, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
"""The weights before anything is learnt: recent would-be delay over the square root of age."""


class Page:
    __slots__ = ("delay", "due", "faded", "gap", "last", "misses", "requests", "total", "worth")

    def __init__(self, turn: float, delay: float) -> None:
        self.delay = delay
        self.worth = 0.0
        """The logarithm of its fetch time for each unit of room."""
        self.due = -inf
        """When the fetch would land that its latest would-be miss began."""
        self.last = turn
        self.gap = 0.0
        self.requests = self.misses = 0
        self.total = self.faded = 0.0
        """Would-be delay: all of it, and faded as of `last`."""

    def request(self, now: float, turn: float) -> None:
        if now < self.due:
            wait = min((self.due - now) / self.delay, 1.0)
        else:
            wait = 1.0
            self.due = now + self.delay
            self.misses += 1
        self.gap = gap = turn - self.last
        self.last = turn
        self.requests += 1
        self.total += wait
        self.faded = self.faded * exp(-gap / _FADING) + wait

    def features(self, turn: float) -> tuple[float, ...]:
        idle, requests, misses = turn - self.last, self.requests or 1, self.misses or 1
        age = log(idle + _COARSE)
        repeated = requests > 1
        return (
            1.0,
            age,
            age * age * 0.3,
            log(idle + _FINE),
            log(self.faded * exp(-idle / _FADING) + _LITTLE),
            log(requests),
            log((self.total or 1) / misses),
            age * log(misses) / 2,
            abs(age - log(self.gap + _COARSE)) if repeated else 0.0,
            log(idle + (self.gap if repeated else _NO_GAP) + _COARSE),
        )
