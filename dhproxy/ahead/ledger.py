"""What the real cache fetches and waits, set against what a plain cache would."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

from dhproxy.ahead.budget import FetchBudget, cost_of
from dhproxy.ahead.history import KeyHistory

_LONGEST_FETCH = 60.0
"""A fetch whose end is never reported counts as over after this many seconds."""
_PAUSE_AFTER_FAILURE = 60.0


@dataclass
class Totals:
    """Since the start. All but the last two only rise."""

    refreshes: int = 0
    prefetches: int = 0
    """Both count the fetches that have ended, well or not."""
    failed: int = 0
    used: int = 0
    """Fetches ahead that a client came to need."""
    plain_fetches: int = 0
    """An estimate of a plain cache's fetches, of those responses that are stored."""
    extra_fetches: int = 0
    """How many more than those were made."""
    saved_seconds: float = 0.0
    """An estimate of how much longer clients would have waited at a plain cache."""


class Ledger:
    """The one place that earns and spends the budget."""

    def __init__(self, share: float, totals: Totals) -> None:
        self.totals = totals
        self.budget = FetchBudget(share)
        self._prefetched: set[KeyHistory[Any]] = set()
        """Entries that came back by a prefetch, and that a plain cache would not yet have."""
        self._displaced: OrderedDict[KeyHistory[Any], None] = OrderedDict()
        """As many of the last evicted, which a plain cache would have in their place."""

    def first_stored(self, history: KeyHistory[Any], now: float, fetched: bool) -> None:
        history.plain_expires, history.plain_lands = history.expires, now
        if fetched:
            self.totals.plain_fetches += 1
            self.budget.earn(now, history.lifetime, refund=0)

    def request(self, history: KeyHistory[Any], now: float) -> None:
        """Needed only from `history.settled_until` on."""
        totals = self.totals
        if self._prefetched:
            self._displaced.pop(history, None)
            self._prefetched.discard(history)
            self._trim_displaced()
        if now >= history.unused_from:
            totals.used += now < max(history.expires, history.fetching_until)
            history.unused_from = math.inf
        if now >= history.expires:
            if now >= history.fetching_until:
                totals.extra_fetches += 1
                self.budget.spend(1)
                self._begin(history, now, paid=0)
            if now >= history.expires + history.stale_for:
                totals.saved_seconds -= max(0, history.lands - now)
        if now >= history.plain_expires and now >= history.plain_lands:
            totals.plain_fetches += 1
            totals.extra_fetches -= 1
            self.budget.stop_expecting(history)
            self.budget.earn(now, history.lifetime, refund=max(1, history.paid))
            if now >= history.plain_expires + history.stale_for:
                history.plain_lands = now + history.fetch_seconds
            history.plain_expires, history.paid = now + history.lifetime, 0
        if now < history.plain_lands:
            totals.saved_seconds += history.plain_lands - now
        else:
            history.settled_until = min(history.expires, history.plain_expires, history.unused_from)

    def begin_ahead(self, history: KeyHistory[Any], now: float, chance: float) -> None:
        """`chance` is that of a client needing the response soon."""
        self.budget.spend(history.cost)
        self.budget.expect_refund(now, history, history.cost * chance)
        self._begin(history, now, paid=history.cost)
        history.unused_from = history.expires

    def cancel_ahead(self, history: KeyHistory[Any]) -> None:
        self.budget.spend(-history.paid)
        self.budget.stop_expecting(history)
        history.fetching_until, history.unused_from, history.paid = -math.inf, math.inf, 0

    def count_ahead(self, *, is_refresh: bool, failed: bool) -> None:
        self.totals.extra_fetches += 1
        self.totals.refreshes += is_refresh
        self.totals.prefetches += not is_refresh
        self.totals.failed += failed

    def stored_ahead(self, history: KeyHistory[Any], size: int) -> None:
        """Called before the history takes in the new response."""
        if history.paid:
            self.budget.spend(cost_of(size) - history.paid)
            history.paid = cost_of(size)
        if history in self._displaced:
            del self._displaced[history]
        elif not history.is_stored and history.unused_from < math.inf:
            self._prefetched.add(history)

    def replaced(self, history: KeyHistory[Any], expires: float) -> None:
        """A client's reload or a purge had a fresh entry fetched, as it would in a plain cache."""
        history.plain_expires, history.unused_from = expires, math.inf
        self.totals.plain_fetches += 1

    def failed(self, history: KeyHistory[Any], now: float, *, is_ahead: bool) -> None:
        if not is_ahead and now >= history.expires:
            # A plain cache would have got nothing either, and would fetch for the next request.
            history.plain_expires = history.plain_lands = -math.inf
        history.paused_until = now + _PAUSE_AFTER_FAILURE
        history.fetching_until, history.unused_from, history.paid = -math.inf, math.inf, 0

    def evicted(self, history: KeyHistory[Any]) -> None:
        history.unused_from, history.settled_until = math.inf, -math.inf
        if history in self._prefetched:
            self._prefetched.remove(history)
        else:
            self._displaced[history] = None
        self._trim_displaced()

    def forget(self, history: KeyHistory[Any]) -> None:
        self._prefetched.discard(history)
        self._trim_displaced()

    def _begin(self, history: KeyHistory[Any], now: float, paid: float) -> None:
        history.lands, history.fetching_until = now + history.fetch_seconds, now + _LONGEST_FETCH
        history.paid = paid

    def _trim_displaced(self) -> None:
        while len(self._displaced) > len(self._prefetched):
            self._displaced.popitem(last=False)[0].plain_expires = -math.inf
