"""Plain counters, which take no lock. The metrics and the status page read them."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque

from dhproxy.ahead.ledger import Totals
from dhproxy.cache.flight.state import Ending, Flight
from dhproxy.cache.partition import plain_url
from dhproxy.http.not_stored import NotStored
from dhproxy.outcome import Outcome
from dhproxy.waiting import WaitingByCause

SECONDS = (
    *(0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0),
)
AGGREGATE_SECONDS = (*SECONDS, 300.0, 1800.0)
WAITERS = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000)
LIMITS = ("max_connections", "max_fetches", "max_waiters", "origin_rate")
_RECENT_FETCHES = 512
_BATCH = 64
_LONGEST_BATCHED_URL = 1024
_COSTLY_URLS = 200
_COSTLY_URL_BYTES = 2**19
_FAILURES = frozenset({Ending.FAILED, Ending.TIMED_OUT})


class Histogram:
    __slots__ = ("bounds", "counts", "sum")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        """Not cumulative. The last is for values above every bound."""
        self.sum = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value


class Cost:
    """What the fetches for one url have made clients wait."""

    __slots__ = ("delayed_hits", "fetches", "seconds")

    def __init__(self) -> None:
        self.seconds = 0.0
        self.fetches = 0
        self.delayed_hits = 0


class RouteStats:
    """Of one named route."""

    __slots__ = ("fetched_bytes", "requests", "sent_bytes", "waited")

    def __init__(self) -> None:
        self.requests = dict.fromkeys(Outcome, 0)
        self.waited = 0.0
        self.sent_bytes = 0
        self.fetched_bytes = 0

    def count_reply(self, sent: int, outcome: Outcome, waited: float) -> None:
        self.requests[outcome] += 1
        self.waited += waited
        self.sent_bytes += sent


class Stats:
    def __init__(self) -> None:
        self.arrivals = 0
        self.requests = {outcome: Histogram(SECONDS) for outcome in Outcome}
        self._hits = self.requests[Outcome.HIT]
        self.waited = dict.fromkeys(Outcome, 0.0)
        self.waiting = WaitingByCause()
        """The part of that which was for pages that can be stored, by their base keys."""
        self.ahead = Totals()
        self.sent_bytes = 0
        self.fetched_bytes = 0
        self.routes: defaultdict[str, RouteStats] = defaultdict(RouteStats)
        """By name, so that they outlast a reload."""
        self.streams_begun = 0
        self.streams_open = 0
        self.refusals = Counter(dict.fromkeys(LIMITS, 0))
        self.not_stored = dict.fromkeys(NotStored, 0)
        self.endings = dict.fromkeys(Ending, 0)
        self.origin_errors = 0
        self.fetch_seconds = Histogram(SECONDS)
        self._fetch_waiters = Histogram(WAITERS)
        self._aggregate_delay = Histogram(AGGREGATE_SECONDS)
        self.loop_lag = Histogram(SECONDS)
        self.reloads = {"ok": 0, "failed": 0}
        self._costs: dict[str, Cost] = {}
        self._flights: list[tuple[str, int, float, float]] = []
        """They are counted a batch at a time, which is quicker, and before anything is read."""
        self._url_bytes = 0
        self._arrivals_in_fetch: deque[int] = deque(maxlen=_RECENT_FETCHES)

    @property
    def fetch_waiters(self) -> Histogram:
        self._count_flights()
        return self._fetch_waiters

    @property
    def aggregate_delay(self) -> Histogram:
        self._count_flights()
        return self._aggregate_delay

    @property
    def costs(self) -> dict[str, Cost]:
        """Bounded: the cheaper half is forgotten whenever it fills."""
        self._count_flights()
        return self._costs

    @property
    def effective_z(self) -> float:
        """Fetch time over time between requests, which is how many arrive during a fetch."""
        recent = self._arrivals_in_fetch
        return sum(recent) / len(recent) if recent else 0.0

    @property
    def waited_by_cause(self) -> dict[str, float]:
        """All waiting. `other` is for what no cache could have had ready."""
        causes = {str(cause): seconds for cause, seconds in self.waiting.seconds.items()}
        return causes | {
            "other": max(round(sum(self.waited.values()) - sum(causes.values()), 6), 0)
        }

    def count_reply(self, sent: int, outcome: Outcome, waited: float, seconds: float) -> None:
        self.requests[outcome].observe(seconds)
        self.sent_bytes += sent
        self.waited[outcome] += waited

    def count_hit(self, sent: int, seconds: float) -> None:
        """An arrival and its reply in one call, for the hit path."""
        self.arrivals += 1
        self.sent_bytes += sent
        hits = self._hits
        hits.counts[bisect_left(SECONDS, seconds) if seconds > SECONDS[0] else 0] += 1
        hits.sum += seconds

    def count_fetch(self, ending: Ending, status: int | None, seconds: float) -> None:
        self.endings[ending] += 1
        self.origin_errors += ending in _FAILURES or (status or 0) >= 500
        self.fetch_seconds.observe(seconds)

    def count_flight(self, flight: Flight, arrivals: int) -> None:
        """`arrivals` is how many requests came during it, for any key."""
        self._arrivals_in_fetch.append(arrivals)
        self._flights.append((flight.url, flight.joins, flight.seconds, flight.head_starts))
        if len(self._flights) >= _BATCH or len(flight.url) > _LONGEST_BATCHED_URL:
            self._count_flights()

    def costliest(self, count: int) -> list[tuple[str, Cost]]:
        return sorted(self.costs.items(), key=lambda item: -item[1].seconds)[:count]

    def _count_flights(self) -> None:
        flights, self._flights = self._flights, []
        for marked_url, joins, seconds, head_starts in flights:
            delay = max((1 + joins) * seconds - head_starts, seconds) if joins else seconds
            self._fetch_waiters.observe(joins)
            self._aggregate_delay.observe(delay)
            if (cost := self._costs.get(url := plain_url(marked_url))) is None:
                if len(self._costs) >= 2 * _COSTLY_URLS or self._url_bytes > 2 * _COSTLY_URL_BYTES:
                    self._forget_cheaper_urls()
                self._url_bytes += len(url)
                cost = self._costs[url] = Cost()
            cost.seconds += delay
            cost.fetches += 1
            cost.delayed_hits += joins

    def _forget_cheaper_urls(self) -> None:
        """Those that stay are whole, however long, since the status page purges by them."""
        costliest = self.costliest(_COSTLY_URLS)
        self._costs = dict(costliest)
        self._url_bytes = sum(map(len, self._costs))
        if self._url_bytes <= _COSTLY_URL_BYTES:
            return
        self._costs, self._url_bytes = {}, 0
        for url, cost in costliest:
            if self._url_bytes + len(url) <= _COSTLY_URL_BYTES:
                self._costs[url] = cost
                self._url_bytes += len(url)
