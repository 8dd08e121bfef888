"""The policy: keeps the pages' records, checks old forecasts against events, and evicts."""

from collections import OrderedDict, deque
from math import log
from random import Random
from typing import NamedTuple

from dhproxy.policies.adaptive.forecast import Forecast
from dhproxy.policies.adaptive.page import PRIOR, Page
from dhproxy.policies.aggregate import INSTANT
from dhproxy.policies.base import Setup
from dhproxy.policies.live import live_setup
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Restrictable

_SAMPLE = 12


class _Lesson(NamedTuple):
    page: Page
    features: tuple[float, ...]
    total: float
    turn: float


class Adaptive(Restrictable):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        history = live_setup(setup.k).history if setup.history is None else setup.history
        self._history = history or 0
        self._cached: dict[str, Page] = {}
        self._uncached: OrderedDict[str, Page] = OrderedDict()
        self._pool = Pool()
        self._random = Random(setup.seed)
        self._forecast = Forecast(PRIOR)
        self._lessons: deque[_Lesson] = deque()
        self._ripening: deque[tuple[float, _Lesson]] = deque()
        self._turn = 0.0
        self._capacity = setup.k
        self._delay = max(setup.delay, INSTANT)

    def request(self, key: str, now: float) -> None:
        (self._cached.get(key) or self._recall(key)).request(now, self._turn)

    def evict(self, landing: str, now: float, size: float, delay: float) -> str:
        return self.evict_among(self._pool, landing, now, size, delay, True)

    def evict_among(
        self, candidates: Pool, landing: str, now: float, size: float, delay: float, refusable: bool
    ) -> str:
        self._capacity = len(self._cached)
        page = self._measure(landing, size, delay)
        victim = candidates.lowest(self._rank, now, _SAMPLE)
        if refusable and self._value(page) <= self._rank(victim, now):
            self._land(page, now)
            return landing
        self.forget(victim)
        return victim

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        page = self._measure(key, size, delay)
        self._land(page, now)
        self._uncached.pop(key, None)
        self._cached[key] = page
        self._pool.add(key)

    def forget(self, key: str) -> None:
        if page := self._cached.pop(key, None):
            self._pool.discard(key)
            self._remember(key, page)

    def _recall(self, key: str) -> Page:
        page = self._uncached.pop(key, None) or Page(self._turn, self._delay)
        self._remember(key, page)
        return page

    def _remember(self, key: str, page: Page) -> None:
        self._uncached[key] = page
        if len(self._uncached) > self._history:
            self._uncached.popitem(last=False)

    def _measure(self, key: str, size: float, delay: float) -> Page:
        page = self._recall(key)
        page.delay = self._delay = max(delay, INSTANT)
        page.worth = log(page.delay / size)
        return page

    def _rank(self, key: str, now: float) -> float:
        return self._value(self._cached[key])

    def _value(self, page: Page) -> float:
        return self._forecast.log_amount(page.features(self._turn)) + page.worth

    def _land(self, page: Page, now: float) -> None:
        self._turn += 1 / self._capacity
        lessons, ripening = self._lessons, self._ripening
        while lessons and lessons[0].turn + 0.5 <= self._turn:
            ripening.append((now + self._delay / 2, lessons.popleft()))
        while ripening and (ripening[0][0] <= now or len(ripening) > self._history):
            lesson = ripening.popleft()[1]
            self._forecast.learn(lesson.features, lesson.page.total - lesson.total)
        self._watch(page)
        if self._pool:
            self._watch(self._cached[self._pool.any(self._random)])

    def _watch(self, page: Page) -> None:
        self._lessons.append(_Lesson(page, page.features(self._turn), page.total, self._turn))
