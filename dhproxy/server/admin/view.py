"""What the admin port sees of a running proxy."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from dhproxy.cache.purge import Purge, Purged
from dhproxy.server.downstream.listener import Listener
from dhproxy.server.mirror.findings import Findings
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.slotted.clock import SlotClock
from dhproxy.server.telemetry.stats import RouteStats
from dhproxy.server.upstream.client import OriginClient


class Snapshots(Protocol):
    saves: dict[str, int]
    saved_at: float


class Persistence(Protocol):
    @property
    def snapshots(self) -> Snapshots | None: ...

    async def purge(self, purges: Collection[Purge]) -> Purged: ...


@dataclass(frozen=True)
class NodeView:
    deps: Dependencies
    listener: Listener
    origins: OriginClient
    slots: SlotClock | None
    persistence: Persistence
    is_stopping: Callable[[], bool]
    findings: Findings = field(default_factory=Findings)
    urls: Sequence[str] = ()
    """Where clients connect."""

    @property
    def snapshots(self) -> Snapshots | None:
        return self.persistence.snapshots

    @property
    def named_routes(self) -> dict[str, RouteStats]:
        """Those of today's settings, even before their first request."""
        counted = self.deps.telemetry.stats.routes
        return {
            route.name: counted[route.name] for route in self.deps.settings.routes if route.name
        }

    @property
    def waiters(self) -> int:
        """Requests that wait for an origin, less event streams and clients that have left."""
        clients = {r.client for fetch in self.deps.fetches for r in fetch.readers if r.client}
        clients |= self.deps.passing
        return sum(not (client.has_left or client.endless) for client in clients)
