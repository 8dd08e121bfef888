"""Caches of keys alone on a clock in seconds, which simulations and the proxy's shadows run."""

import math
from collections.abc import Hashable
from heapq import heappop, heappush
from typing import Any

from dhproxy.ahead.planner import Fetch, Planner
from dhproxy.policies.base import Policy
from dhproxy.policies.capacity import Capacity
from dhproxy.waiting import Cause, cause_of_fetch

SAME_TIME = 5e-7
"""Epoch times are good to a quarter of this. Without it, 0.1 + 0.2 is too late for 0.3."""


class TimedCache:
    """As in the proxy, an expired page keeps its place until evicted.

    `latency_by_cause` is right only with `tells_causes`, which remembers every key.
    """

    def __init__(
        self,
        policy: Policy,
        max_bytes: float = math.inf,
        *,
        max_entry_bytes: float = math.inf,
        ttl: float = math.inf,
        stale_for: float = 0.0,
        tells_causes: bool = False,
    ) -> None:
        self.capacity = Capacity(policy, max_bytes)
        self.hits = self.stale_hits = self.delayed_hits = self.misses = self.fetches = 0
        self.delayed_latency = 0.0
        self.latency_by_cause = dict.fromkeys(Cause, 0.0)
        self.peak_bytes = 0
        self._max_entry_bytes, self._ttl, self._stale_for = max_entry_bytes, ttl, stale_for
        self._expiries: dict[str, float] = {}
        self._forgets = not tells_causes
        self._cached, self._tell_policy = self.capacity.sizes, policy.request
        self._flights: dict[str, tuple[float, Cause]] = {}
        self._landings: list[tuple[float, int, str, int, float]] = []

    def request(self, now: float, key: str, size: int, delay: float) -> float:
        """Land what is due, then take one request. Returns its latency. `now` never goes back."""
        landings, soon = self._landings, now + SAME_TIME
        while landings and landings[0][0] <= soon:
            due, _, page, page_size, page_delay = heappop(landings)
            self._land(page, due if due < now else now, page_size, page_delay)
        self._tell_policy(key, now)
        if key in self._cached and (expires := self._expiries[key]) + self._stale_for > soon:
            self.hits += 1
            if expires <= soon:
                self.stale_hits += 1
                if key not in self._flights:
                    self._fetch(key, now, size, delay)
            return 0.0
        if key in self._flights:
            lands, cause = self._flights[key]
            wait = lands - now
            self.delayed_hits += 1
            self.delayed_latency += wait
        else:
            wait, cause = delay, self._fetch(key, now, size, delay)
            self.misses += 1
        self.latency_by_cause[cause] += wait
        return wait

    def _fetch(self, key: str, now: float, size: int, delay: float) -> Cause:
        lands, cause = now + delay, cause_of_fetch(self._expiries.get(key), now + SAME_TIME)
        self.fetches += 1
        self._flights[key] = lands, cause
        heappush(self._landings, (lands, self.fetches, key, size, delay))
        return cause

    def _land(self, key: str, now: float, size: int, delay: float) -> list[str]:
        """Returns the keys that left for it, or its own if it was not stored."""
        capacity, expiries = self.capacity, self._expiries
        del self._flights[key]
        # Age counts from the request (RFC 9111, 4.2.3).
        expires = expiries[key] = now - delay + self._ttl
        if size > self._max_entry_bytes:
            capacity.remove(key)
            victims = [key]
        elif key in self._cached:
            capacity.renew(key, expires, revalidatable=False)
            return []
        else:
            victims = capacity.land(key, now, size, delay, expires)
        if self._forgets:
            for victim in victims:
                del expiries[victim]
        if capacity.bytes > self.peak_bytes:
            self.peak_bytes = capacity.bytes
        return victims


class FetchingAhead(TimedCache):
    """A cache that refreshes and prefetches, with `share` as its budget."""

    def __init__(
        self, policy: Policy, share: float, max_bytes: float = math.inf, **settings: Any
    ) -> None:
        super().__init__(policy, max_bytes, **settings)
        most_keys = policy.setup.history or 2 * policy.setup.k
        self.planner: Planner[str, tuple[int, float, float]] = Planner(share, most_keys)
        """Its request for a key is the size, fetch time and lifetime of the last fetch."""
        self.fetches_ahead = 0
        self._ahead: dict[str, Fetch[str, tuple[int, float, float]]] = {}
        self._lifetimes: dict[str, float] = {}
        """Of the pages in flight."""
        self._now = -math.inf

    def request(
        self,
        now: float,
        key: str,
        size: int,
        delay: float,
        referer: Hashable = None,
        client: Hashable = None,
    ) -> float:
        return self.live_request(now, key, size, delay, self._ttl, key, referer, client)

    def live_request(
        self,
        now: float,
        key: str,
        size: int,
        delay: float,
        lifetime: float,
        url: Hashable = None,
        referer: Hashable = None,
        client: Hashable = None,
    ) -> float:
        """For a page with a lifetime of its own. The last three are as in `Planner.request`."""
        self._advance(now)
        fetches = self.fetches
        wait = super().request(now, key, size, delay)
        if self.fetches > fetches:
            self._lifetimes[key] = lifetime
        self.planner.request(now + SAME_TIME, key, url, referer, client)
        return wait

    def _advance(self, until: float) -> None:
        """Take landings and fetches ahead in the order of their times."""
        landings, planner = self._landings, self.planner
        while True:
            due = planner.next_due()
            if landings and landings[0][0] <= min(due, until + SAME_TIME):
                lands, _, key, size, delay = heappop(landings)
                self._now = max(self._now, min(lands, until))
                self._land(key, self._now, size, delay)
            elif due <= until + SAME_TIME:
                self._now = max(self._now, min(due, until))
                if fetch := planner.due(due):
                    self._begin(fetch)
            else:
                self._now = until
                return

    def _begin(self, fetch: Fetch[str, tuple[int, float, float]]) -> None:
        if fetch.key in self._flights:
            self.planner.declined(fetch)
            return
        self.fetches_ahead += 1
        self._ahead[fetch.key] = fetch
        size, delay, self._lifetimes[fetch.key] = fetch.request
        self._fetch(fetch.key, self._now, size, delay)

    def _land(self, key: str, now: float, size: int, delay: float) -> list[str]:
        self._ttl = self._lifetimes.pop(key)
        victims = super()._land(key, now, size, delay)
        ahead = self._ahead.pop(key, None)
        if size <= self._max_entry_bytes:
            self.planner.stored(
                now,
                key,
                (size, delay, self._ttl),
                expires=now - delay + self._ttl,
                fetch_seconds=delay,
                size=size,
                stale_for=self._stale_for,
                ahead=ahead,
            )
        for victim in victims:
            self.planner.evicted(victim)
        return victims
