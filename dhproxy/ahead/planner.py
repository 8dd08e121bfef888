"""Which keys to fetch before a client asks, and when."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from heapq import heapify, heappop, heappush
from typing import Generic, NamedTuple

from dhproxy.ahead.budget import SOON, cost_of
from dhproxy.ahead.fetch_times import FetchTimes
from dhproxy.ahead.followers import Followers, Key, Page
from dhproxy.ahead.history import KeyHistory, Request
from dhproxy.ahead.ledger import Ledger, Totals

_LEAST_REFRESH_WORTH = 0.6
_LEAST_PREFETCH_WORTH = 0.3
"""However much budget is left, a fetch must be expected to save this many waits for each fetch
that it adds. Without a floor, a long tail spends the whole budget for next to nothing."""
_LATER_USE = 5
"""A prefetch is worth more than its odds, since any other request in its lifetime uses it too."""
_EVICTED_LATER_USE = 2
"""That counts for less if the key was evicted: it takes another's room, and soon leaves again."""
_SOON_IN_A_LIFETIME = 0.1
"""A refresh that is first used later than this adds to the fetches, by having come early."""
_MOST_UNREQUESTED = 10
_QUIET, _QUIET_WHEN_BUSY = 0.5, 10.0
"""A page's followers are looked over this often at most, unless one expires sooner."""
_MOST_PREFETCHES = 1024
_LATEST_PREFETCH = 2.0
"""So many seconds after a page was requested, its client has asked for the assets itself."""
_LEARNING_PERIOD, _LEARNT_PER_PERIOD = 2.0, 5000
"""Followers are learnt from only so many requests in so many seconds, to keep a busy proxy fast."""


class Fetch(NamedTuple, Generic[Key, Request]):
    key: Key
    request: Request
    """What `Planner.stored` was last given for the key."""
    is_refresh: bool
    """Or else it is a prefetch."""


class Planner(Generic[Key, Request]):
    """The package's docstring says how to drive it. `share` is the budget: 0.25 for 25 %."""

    def __init__(self, share: float, most_keys: int, totals: Totals | None = None) -> None:
        self._ledger = Ledger(share, totals or Totals())
        self.totals = self._ledger.totals
        self.most_keys = most_keys
        self._fetch_times = FetchTimes()
        self._followers: Followers[Key] = Followers(most_keys)
        self._keys: OrderedDict[Key, KeyHistory[Request]] = OrderedDict()
        self._refreshes: list[tuple[float, int, Key]] = []
        self._queued = 0
        self._period_ends, self._may_learn = -math.inf, 0
        self._prefetches: deque[tuple[float, Key, float]] = deque(maxlen=_MOST_PREFETCHES)
        """When the page was requested, its follower, and the odds that it follows."""

    def __contains__(self, key: Key) -> bool:
        return key in self._keys

    def is_stored(self, key: Key) -> bool:
        """As far as the planner has been told."""
        return key in self._keys and self._keys[key].is_stored

    def configure(self, share: float, most_keys: int) -> None:
        self._ledger.budget.share = share
        self.most_keys = self._followers.most_pages = most_keys
        while len(self._keys) > most_keys:
            self.forget(next(iter(self._keys)))

    def request(
        self,
        now: float,
        key: Key | None,
        url: Hashable = None,
        referer: Hashable = None,
        client: Hashable = None,
    ) -> None:
        """A client asked for `url`, whose entry is or would be at `key`."""
        if not 0 < self._period_ends - now <= 2 * _LEARNING_PERIOD:  # The clock can be set back.
            self._period_ends, self._may_learn = now + _LEARNING_PERIOD, _LEARNT_PER_PERIOD
        head_start = 0.0
        if self._may_learn:
            self._may_learn -= 1
            head_start = self._followers.learn(now, key, url, referer, client)
        if key is not None and (history := self._keys.get(key)) is not None:
            self._keys.move_to_end(key)
            history.note_request(now, head_start)
            if now >= history.settled_until:
                self._ledger.request(history, now)
        page = self._followers.pages.get(hash(url))
        if page is not None and not 0 < page.quiet_until - now <= 2 * _QUIET_WHEN_BUSY:
            self._queue_prefetches(page, now)

    def stored(
        self,
        now: float,
        key: Key,
        request: Request,
        *,
        expires: float,
        fetch_seconds: float,
        size: int = 0,
        revalidatable: bool = False,
        not_modified: bool = False,
        stale_for: float = 0.0,
        ahead: Fetch[Key, Request] | None = None,
        fetched: bool = True,
    ) -> None:
        """A response for everyone was stored or revalidated, by the fetch `ahead` or a client's.

        `size` is the whole body's, which the fetch did not carry if it was `not_modified`.
        `stale_for` is how long past `expires` the entry is served without waiting.
        An entry that was found in the cache, and not `fetched`, earns no budget.
        """
        began = now - fetch_seconds
        history = self._keys.get(key)
        is_new = history is None
        if ahead:
            self._ledger.count_ahead(is_refresh=ahead.is_refresh, failed=False)
            if history is None:
                return
            self._ledger.stored_ahead(history, 0 if not_modified else size)
        elif history is None:
            history = self._keys[key] = KeyHistory(request, began)
        elif history.fetching_until < began < history.expires:
            self._ledger.replaced(history, expires)
        # An origin behind another cache may send the same copy until that expires too.
        gained_time = not ahead or expires > history.expires + fetch_seconds
        self._fetch_times.add(fetch_seconds)
        history.request, history.is_stored = request, True
        history.expires, history.lifetime, history.stale_for = expires, expires - began, stale_for
        history.fetch_seconds, history.size = fetch_seconds, size
        # A body that a fetch ahead had to carry again is likely to change again.
        history.cost = 1.0 if revalidatable and (not_modified or not ahead) else cost_of(size)
        history.fetching_until = history.paused_until = history.settled_until = -math.inf
        if is_new:
            self._ledger.first_stored(history, now, fetched)
            if len(self._keys) > self.most_keys:
                self.forget(next(iter(self._keys)))
        history.refresh = 0
        if gained_time:
            self._queue_refresh(key, history, now)

    def failed(self, now: float, key: Key, ahead: Fetch[Key, Request] | None = None) -> None:
        """The fetch `ahead`, or a client's, stored nothing. The key is left alone for a while."""
        if ahead:
            self._ledger.count_ahead(is_refresh=ahead.is_refresh, failed=True)
        if (history := self._keys.get(key)) is not None:
            self._ledger.failed(history, now, is_ahead=ahead is not None)

    def overtaken(self, fetch: Fetch[Key, Request]) -> None:
        """It stored nothing, but a later fetch has, so the key goes on as that one left it."""
        self._ledger.count_ahead(is_refresh=fetch.is_refresh, failed=True)

    def declined(self, fetch: Fetch[Key, Request]) -> None:
        """The fetch was not begun. It costs nothing, and is not offered again."""
        if (history := self._keys.get(fetch.key)) is not None:
            self._ledger.cancel_ahead(history)

    def evicted(self, key: Key) -> None:
        """The entry left for lack of room. It is not refreshed, but may be prefetched."""
        if (history := self._keys.get(key)) is not None:
            history.is_stored, history.refresh, history.expires = False, 0, -math.inf
            history.cost = cost_of(history.size)
            self._ledger.evicted(history)

    def forget(self, key: Key) -> None:
        """The key was purged, or is no longer for everyone. Only a client brings it back."""
        if (history := self._keys.pop(key, None)) is not None:
            self._ledger.forget(history)

    def forget_where(self, is_purged: Callable[[Key, Request], bool]) -> None:
        """For a purge by pattern, which must also reach keys that have been evicted."""
        for key in [key for key, history in self._keys.items() if is_purged(key, history.request)]:
            self.forget(key)

    def next_due(self) -> float:
        """When `due` may next have a fetch. It can be in the past, or infinite."""
        refresh = self._refreshes[0][0] if self._refreshes else math.inf
        return min(refresh, self._prefetches[0][0]) if self._prefetches else refresh

    def due(self, now: float) -> Fetch[Key, Request] | None:
        """One to begin now. Answer it with `stored`, `failed`, `overtaken` or `declined`."""
        while self._refreshes and self._refreshes[0][0] <= now:
            _, number, key = heappop(self._refreshes)
            history = self._keys.get(key)
            if history is None or history.refresh != number:
                continue
            history.refresh = 0
            rate = history.rate(now)
            worth = rate * history.lifetime
            chance = 1 - math.exp(-rate * min(SOON, history.lifetime * _SOON_IN_A_LIFETIME))
            if worth >= _LEAST_REFRESH_WORTH and self._buy(history, worth, chance, now):
                return Fetch(key, history.request, is_refresh=True)
        while self._prefetches:
            viewed, key, odds = self._prefetches.popleft()
            history = self._keys.get(key)
            if history is None or history.expires > now or now > viewed + _LATEST_PREFETCH:
                continue
            worth = odds * (_LATER_USE if history.is_stored else _EVICTED_LATER_USE)
            chance = odds / (1 + odds)
            if worth >= _LEAST_PREFETCH_WORTH and self._buy(history, worth, chance, now):
                return Fetch(key, history.request, is_refresh=False)
        return None

    def _buy(self, history: KeyHistory[Request], worth: float, chance: float, now: float) -> bool:
        """Take a fetch from the budget, if the waits that it should save are worth the price.

        `chance` is that of a client needing it soon, in which case it costs nothing.
        """
        if now < max(history.fetching_until, history.paused_until):
            return False
        if history.unrequested >= _MOST_UNREQUESTED or history.lifetime <= history.fetch_seconds:
            return False
        worth *= self._fetch_times.relative(history.fetch_seconds)
        if worth < self._ledger.budget.price(now, history.cost, chance):
            return False
        history.unrequested += 1
        self._ledger.begin_ahead(history, now, chance)
        return True

    def _queue_refresh(self, key: Key, history: KeyHistory[Request], now: float) -> None:
        lead = min(self._fetch_times.lead(history.fetch_seconds), history.lifetime / 2)
        if not now < history.expires - lead < math.inf:
            return
        history.refresh = self._queued = self._queued + 1
        heappush(self._refreshes, (history.expires - lead, history.refresh, key))
        if len(self._refreshes) > 2 * len(self._keys):
            self._refreshes = [
                (time, number, key)
                for time, number, key in self._refreshes
                if key in self._keys and self._keys[key].refresh == number
            ]
            heapify(self._refreshes)

    def _queue_prefetches(self, page: Page[Key], now: float) -> None:
        if not page.counts:
            return
        page.quiet_until = now + (_QUIET if self._may_learn else _QUIET_WHEN_BUSY)
        for key in page.likely_followers():
            if (history := self._keys.get(key)) is None:
                continue
            if history.expires <= now:
                self._prefetches.append((now, key, page.odds(key)))
            elif history.expires < page.quiet_until:
                page.quiet_until = history.expires
