"""Tells the planner what happens in the cache."""

import asyncio
import math
from collections.abc import Sequence

from dhproxy.ahead.planner import Fetch, Planner
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Ending, Flight
from dhproxy.cache.purge import Purge
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.messages import Request, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.reuse import stale_seconds
from dhproxy.server.ahead.anonymous import AnonymousRequest, anonymous_request
from dhproxy.server.ahead.pages import link_of
from dhproxy.server.ahead.purges import PendingPurges
from dhproxy.server.config.routes import Route
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.fetch_request import DiscardedError
from dhproxy.server.telemetry.shadow import Link

Planned = Fetch[str, AnonymousRequest]

_PERIOD, _HITS_A_PERIOD = 0.1, 100
"""Past so many hits in so many seconds, no Referer is read, and a key counts only now and then."""
_PERIODS_A_COUNT = 5


class Observer:
    """The pipeline's `AheadObserver`."""

    def __init__(self, deps: Dependencies, share: float, most_keys: int) -> None:
        totals = deps.telemetry.stats.ahead
        self.planner: Planner[str, AnonymousRequest] = Planner(share, most_keys, totals)
        self.purges = PendingPurges()
        self.under_way: dict[Flight, Planned] = {}
        self.attention = asyncio.Event()
        """Set when there is work for the runner before it `wakes_at`."""
        self.wakes_at = math.inf
        self._deps = deps
        self._left_alone: set[int] = set()
        """Hashes of keys that no hit is to make known to the planner."""
        self._period_began = self._period_ends = -math.inf
        self._periods = self._hits_left = 0
        self._counted: set[str] = set()

    def hit(
        self,
        now: float,
        route: Route,
        host: str,
        entry: Entry,
        layout: FieldLayout,
        values: Sequence[bytes],
    ) -> Link | None:
        key = entry.key
        if not self._period_began <= now < self._period_ends:
            self._begin_period(now)
        if not self._hits_left:
            if key not in self._counted:
                self._counted.add(key)
                self.planner.request(now, key)
            return None
        self._hits_left -= 1
        index = route.request_rules.filtered(layout.index(values))
        request = Request(b"GET", b"", [], index, "1.1", host)
        return self._note_request(now, route, entry.url, key, request, entry)

    def request(self, route: Route, url: str, request: Request, passes: bool) -> Link | None:
        cache, now = self._deps.cache, self._deps.clock.time()
        if self.under_way:
            self.attention.set()  # Its fetch may need the turn of one of them.
        if request.method not in (b"GET", b"HEAD"):
            return None
        key = None if passes else cache.key_of(url, request.index, route.compress)
        entry = cache.store.get(key) if key else None
        return self._note_request(now, route, url, key, request, entry)

    def fetch_ended(self, route: Route, request: Request, flight: Flight) -> None:
        now, head, planner = self._deps.clock.time(), flight.head, self.planner
        planned = self.under_way.pop(flight, None)
        key = planned.key if planned else flight.key
        kept = flight.ending is Ending.STORED or flight.not_stored is NotStored.NOT_ADMITTED
        if head and kept and not (flight.outdated or (planned and head.key != key)):
            meta = head.meta
            again = self._anonymous(route, flight.url, head.key, request, head.response, meta)
            if again is not None:
                if head.key != key and not flight.background:
                    referer = self._link(flight.url, request)[1]
                    planner.request(now - flight.seconds, head.key, None, referer)
                size, confirmed = _size_of(flight), head.revalidated is not None
                self._stored(
                    now, route, head.key, again, meta, flight.seconds, size, confirmed, planned
                )
                return
        entry = self._deps.cache.store.get(key)
        if entry and now < entry.meta.expires and not planned:
            return  # A client's reload stored nothing, and the entry is as good as it was.
        if entry and planned and entry.missed_at > flight.missed_at:
            planner.overtaken(planned)
            return
        planner.failed(now, key, planned)
        if planned and not _met_trouble(flight):
            self.forget(key)

    def evicted(self, key: str) -> None:
        self.planner.evicted(key)

    def purged(self, purge: Purge) -> None:
        self.purges.add(purge)
        if self.purges.is_full:
            self.planner.forget_where(lambda _, request: self.purges.cover(request))
            self.purges.clear()

    def forget(self, key: str) -> None:
        """Until a client's fetch stores it again."""
        self.planner.forget(key)
        if len(self._left_alone) >= self.planner.most_keys:
            self._left_alone.clear()
        self._left_alone.add(hash(key))

    def _begin_period(self, now: float) -> None:
        self._periods += 1
        if self._hits_left or self._periods % _PERIODS_A_COUNT == 0:
            self._counted.clear()
        self._period_began, self._period_ends, self._hits_left = now, now + _PERIOD, _HITS_A_PERIOD

    def _note_request(
        self,
        now: float,
        route: Route,
        url: str,
        key: str | None,
        request: Request,
        entry: Entry | None,
    ) -> Link:
        if entry and entry.key not in self.planner and hash(entry.key) not in self._left_alone:
            self._adopt(now, route, request, entry)
        link = self._link(url, request)
        self.planner.request(now, key, *link)
        self._wake_if_due()
        return link

    def _adopt(self, now: float, route: Route, request: Request, entry: Entry) -> None:
        """It came from a disk or a snapshot, or was stored before the setting was."""
        meta, seconds = entry.meta, entry.fetch_seconds
        if now < meta.expires and route.accepts_entry_from(entry.route_id):
            response = prepared_head.parse(entry.head)
            again = self._anonymous(route, entry.url, entry.key, request, response, meta)
            if again is not None:
                landed = min(meta.generated_at + seconds, now)
                self._stored(
                    landed, route, entry.key, again, meta, seconds, entry.length, fetched=False
                )

    def _anonymous(
        self,
        route: Route,
        url: str,
        key: str,
        request: Request,
        response: Response,
        meta: CacheMeta,
    ) -> AnonymousRequest | None:
        again = anonymous_request(route, url, key, request, response, meta, self.purges.count)
        if again is None:
            self.forget(key)
        return again

    def _stored(
        self,
        now: float,
        route: Route,
        key: str,
        again: AnonymousRequest,
        meta: CacheMeta,
        seconds: float,
        size: int,
        confirmed: bool = False,
        planned: Planned | None = None,
        fetched: bool = True,
    ) -> None:
        self._left_alone.discard(hash(key))
        self.planner.stored(
            now,
            key,
            again,
            expires=meta.expires,
            fetch_seconds=seconds,
            size=size,
            revalidatable=meta.has_validator,
            not_modified=confirmed,
            stale_for=stale_seconds(meta, route.overrides),
            ahead=planned,
            fetched=fetched,
        )
        if key not in self._deps.cache.store.catalog:
            self.planner.evicted(key)
        self._wake_if_due()

    def _link(self, url: str, request: Request) -> Link:
        deps = self._deps
        return link_of(deps.router, request.host, url, request.index, deps.hop.trust_forwarded)

    def _wake_if_due(self) -> None:
        if self.planner.next_due() < self.wakes_at:
            self.attention.set()


def _size_of(flight: Flight) -> int:
    """Of a long file, only so much as has come."""
    return flight.body.held if type(flight.body) is BodyFile else flight.length or flight.body.size


def _met_trouble(flight: Flight) -> bool:
    """Whether the fetch failed for a reason that says nothing of the page."""
    if isinstance(failure := flight.failure, DiscardedError):
        return is_origin_trouble(failure.status)
    return bool(failure or (flight.head and flight.head.failure))
