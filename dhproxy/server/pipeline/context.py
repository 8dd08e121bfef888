"""What all requests share, and what is known of one."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from dhproxy.cache.body.fill import Fill
from dhproxy.cache.cache import Cache
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.flight.state import Flight
from dhproxy.cache.purge import Purge, Purged
from dhproxy.cache.scheduler import Scheduler
from dhproxy.clock import Clock
from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.forwarding import Hop
from dhproxy.http.keyed_digest import KeyedDigest
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import NotStored
from dhproxy.outcome import Outcome
from dhproxy.server.config.routes import Route, Router
from dhproxy.server.config.settings import Settings
from dhproxy.server.downstream.stream import Stream
from dhproxy.server.pipeline.recoder import Recoder
from dhproxy.server.slotted.fields import SlotReport
from dhproxy.server.telemetry.reasons import Wait
from dhproxy.server.telemetry.shadow import Link
from dhproxy.server.telemetry.telemetry import Telemetry
from dhproxy.server.upstream.base import Upstream
from dhproxy.server.upstream.outages import Outages
from dhproxy.server.upstream.verdicts import Verdicts


class AheadObserver(Protocol):
    """What fetching ahead must hear of. Each request comes once, as a fast `hit` or otherwise."""

    def hit(
        self,
        now: float,
        route: Route,
        host: str,
        entry: Entry,
        layout: FieldLayout,
        values: Sequence[bytes],
    ) -> Link | None: ...

    def request(self, route: Route, url: str, request: Request, passes: bool) -> Link | None: ...

    def fetch_ended(self, route: Route, request: Request, flight: Flight) -> None: ...

    def evicted(self, key: str) -> None: ...


@dataclass(slots=True)
class Dependencies:
    """A reload replaces the first three, so read them from here each time."""

    settings: Settings
    router: Router
    hop: Hop
    cache: Cache
    upstream: Upstream
    telemetry: Telemetry
    clock: Clock
    scheduler: Scheduler
    recoder: Recoder = field(default_factory=Recoder)
    outages: Outages = field(default_factory=Outages)
    keyed_digest: KeyedDigest = field(default_factory=KeyedDigest)
    ahead: AheadObserver | None = None
    fetches: dict[Flight | Fill, asyncio.Task[None]] = field(default_factory=dict)
    """The fetches under way for the cache. Each has a task, so that no client's leaving ends it."""
    purge_durably: Callable[[Collection[Purge]], Awaitable[Purged]] | None = None
    """Returns once no restart could undo them. It is set before any port opens."""
    passing: set[Stream] = field(default_factory=set)
    """The requests that pass the cache by and wait for an origin's response."""
    held_bytes: int = 0
    """Of all the requests' bodies that `--cache-methods` has read, until those requests end."""
    verdicts: Verdicts = field(init=False)

    def __post_init__(self) -> None:
        self.verdicts = Verdicts(self.clock)


@dataclass(slots=True)
class Transaction:
    """One request on its way through the phases."""

    stream: Stream
    outcome: Outcome = Outcome.ERROR
    waited: float = 0.0
    """Seconds spent waiting for an origin's response."""
    waits: list[Wait] = field(default_factory=list)
    """The same for each flight that it was on, with what made it wait."""
    url: str = ""
    """Empty if it has no route."""
    route_name: str = ""
    hidden_tags: frozenset[bytes] = frozenset()
    """See `Route`."""
    not_stored: NotStored | None = None
    """Why its response is neither from the cache nor for it."""
    slot: SlotReport | None = None
    link: Link | None = None
    held_bytes: int = 0
    """Its share of `Dependencies.held_bytes`."""
