"""The parts of one proxy, put together from its settings, and given new ones on a reload."""

import logging
import secrets
from dataclasses import replace
from functools import partial

from dhproxy.cache.body.file_space import FileSpace
from dhproxy.cache.body.memory import MemoryBudget
from dhproxy.cache.cache import Cache
from dhproxy.cache.key import split_url
from dhproxy.cache.scheduler import Scheduler
from dhproxy.cache.storage.disk.disk import Disk
from dhproxy.cache.storage.disk.folder import Folder
from dhproxy.cache.storage.disk.memory_tier import MemoryTier
from dhproxy.cache.storage.sizing import setup_within
from dhproxy.cache.storage.store import Store
from dhproxy.clock import Clock
from dhproxy.errors import InputError
from dhproxy.http.forwarding import Hop
from dhproxy.http.messages import ProxyError
from dhproxy.policies.base import Policy
from dhproxy.policies.table import make_policy
from dhproxy.server.ahead.runner import Runner
from dhproxy.server.config import tls
from dhproxy.server.config.certificates import Certificates
from dhproxy.server.config.routes import Router
from dhproxy.server.config.settings import NEED_RESTART, Settings, flag_of
from dhproxy.server.downstream.listener import Listener
from dhproxy.server.mirror.upstream import MirrorUpstream
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.proxy import Proxy
from dhproxy.server.runtime.plain_http import PlainHttp, keyed_by_scheme
from dhproxy.server.runtime.sliced_work import SlicedWork
from dhproxy.server.slotted.clock import SlotClock
from dhproxy.server.telemetry.access_log import AccessLog
from dhproxy.server.telemetry.recorder import Recorder
from dhproxy.server.telemetry.shadow import Shadows
from dhproxy.server.telemetry.telemetry import Telemetry
from dhproxy.server.upstream.client import OriginClient

log = logging.getLogger("dhproxy")


def check(settings: Settings) -> None:
    """Raise whatever starting would, short of binding a port or writing a file."""
    _policy(settings)
    _shadows(settings)
    if settings.cache_dir:
        Folder(settings.cache_dir).check()
    tls.for_origins(settings)
    Certificates(settings)


class Node:
    """Build it within the event loop."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        settings = keyed_by_scheme(settings)
        self.stopping = False
        self.slots = None
        if settings.slot and settings.slots_per_fetch:
            self.slots = SlotClock(settings.slot, settings.slots_per_fetch)
        scheduler = self.slots or Scheduler(clock)
        self.budget = MemoryBudget(settings.flight_bytes)
        space = FileSpace(settings.max_temp_bytes)
        cache = Cache(_store(settings, self.budget, space, scheduler), space)
        self.telemetry = Telemetry()
        self.telemetry.shadows = _shadows(settings)
        self.origins = OriginClient(settings, tls.for_origins(settings), clock)
        self.mirrors = MirrorUpstream(self.origins, clock, lambda: self.settings.max_temp_bytes)

        name = b"dhproxy-" + secrets.token_hex(4).encode()
        secure = any(map(settings.has_tls, settings.listen))
        hop = Hop(name, b"https" if secure else b"http", settings.trust_forwarded)
        router = Router(settings.routes, settings.forwarding)
        self.deps = Dependencies(
            settings, router, hop, cache, self.mirrors, self.telemetry, clock, scheduler
        )
        self.proxy = Proxy(self.deps, self.slots)
        self.listener = Listener(self.proxy, settings, clock)
        self.plain_http = PlainHttp(self.deps, self.proxy)
        self._choose_plain_handler()
        self._background = SlicedWork()
        self.ahead = Runner(
            self.deps, self.origins.limiter, lambda: self.stopping or self.listener.is_draining
        )
        self._size_history()
        cache.store.catalog.on_departure = self._note_departure

    @property
    def settings(self) -> Settings:
        return self.deps.settings

    def renew_store(self) -> None:
        """An empty one, as at the start."""
        cache = self.deps.cache
        cache.store = _store(self.settings, self.budget, cache.space, self.deps.scheduler)
        cache.store.catalog.on_departure = self._note_departure

    def store_nothing(self) -> None:
        """Until `renew_store`. Replies that are being sent go on."""
        self.deps.cache.store = Store(_policy(self.settings), 1, self.budget, self.deps.scheduler)

    def open_files(self, settings: Settings) -> None:
        """Open them anew, as log rotation needs. If one cannot be, the old ones stay."""
        access_log = recorder = None
        if settings.access_log:
            access_log = AccessLog(settings.access_log, settings.access_log_format)
        try:
            if (
                settings.record
                and self.telemetry.recorder
                and settings.record == self.settings.record
            ):
                recorder, self.telemetry.recorder = self.telemetry.recorder, None
            elif settings.record:
                recorder = Recorder(settings.record)
        except InputError:
            if access_log:
                access_log.close()
            raise
        self.close_files()
        self.telemetry.trust_forwarded = settings.trust_forwarded
        self.telemetry.access_log, self.telemetry.recorder = access_log, recorder

    def close_files(self) -> None:
        for file in (self.telemetry.access_log, self.telemetry.recorder):
            if file is not None:
                file.close()

    def reconfigure(self, new: Settings) -> None:
        """Keeps the cache. Raises InputError, with nothing changed, if `new` cannot be used."""
        old = self.settings
        fixed = [name for name in NEED_RESTART if getattr(new, name) != getattr(old, name)]
        if bool(new.tls_cert) != bool(old.tls_cert):
            fixed += ["tls_cert", "tls_key"]
        if "tls_cert" in fixed or "listen" in fixed:  # It may have nowhere to redirect to yet.
            fixed += ["https_redirect"] * (new.https_redirect != old.https_redirect)
        new = keyed_by_scheme(replace(new, **{name: getattr(old, name) for name in fixed}))
        policy, shadows, trust = _policy(new), _shadows(new), tls.for_origins(new)
        certificates = Certificates(new)
        self.open_files(new)
        if fixed:
            log.warning("%s will change only at a restart", ", ".join(map(flag_of, fixed)))

        deps = self.deps
        deps.settings = self.listener.settings = new
        self.listener.certificates = certificates
        self._choose_plain_handler()
        deps.hop = replace(deps.hop, trust_forwarded=new.trust_forwarded)
        self.origins.configure(new, trust)
        self.budget.limit = new.flight_bytes
        deps.cache.space.max_temp_bytes = new.max_temp_bytes
        if (store := deps.cache.store).disk:
            store.disk.tier.configure(new.max_bytes, new.max_object_bytes)
        if (new.routes, new.forwarding) != (old.routes, old.forwarding):
            self._reroute(Router(new.routes, new.forwarding))
        resized = (new.k, new.stored_bytes) != (old.k, old.stored_bytes)
        if resized or new.policy != old.policy:
            self._background.add(store.reshape(policy, new.stored_bytes))
        if resized or (new.shadow, new.fetch_ahead) != (old.shadow, old.fetch_ahead):
            self.telemetry.shadows = shadows
        self._size_history()

    def _size_history(self) -> None:
        """As many keys are remembered for the causes of waiting and for fetching ahead."""
        settings = self.settings
        setup = setup_within(settings.k, settings.max_bytes, stored_bytes=settings.stored_bytes)
        self.telemetry.stats.waiting.most_keys = most_keys = setup.history or 0
        self.ahead.configure(settings.fetch_ahead, most_keys)

    def _note_departure(self, key: str, expires: float) -> None:
        self.telemetry.stats.waiting.evicted(key.partition(" ")[0], expires)
        if self.deps.ahead is not None:
            self.deps.ahead.evicted(key)

    def _choose_plain_handler(self) -> None:
        needed = self.settings.https_redirect or self.deps.hop.scheme == b"https"
        self.listener.plain_handler = self.plain_http if needed else None

    def _reroute(self, router: Router) -> None:
        old, cache = self.deps.router, self.deps.cache
        self.deps.router = router
        cache.flights.outdate_unless(partial(_is_routed_alike, old, router))
        # Until the sweep reaches an entry, its route_id keeps lookups from using it.
        self._background.add(cache.store.sweep(router.current_route_id))


def _is_routed_alike(old: Router, new: Router, url: str) -> bool:
    """Whether what the old route fetches for `url` is what the new one would store."""
    try:
        route, _ = old.resolve_forwarded(*split_url(url)) or old.resolve(*split_url(url))
    except ProxyError:
        return False
    return new.leads_to(url, route.id)


def _store(
    settings: Settings, budget: MemoryBudget, space: FileSpace, scheduler: Scheduler
) -> Store:
    store = Store(_policy(settings), settings.stored_bytes, budget, scheduler)
    if settings.cache_dir:
        tier = MemoryTier(store.memory, settings.max_bytes, settings.max_object_bytes, budget)
        store.disk = Disk(Folder(settings.cache_dir), space, store.catalog, tier)
    return store


def _policy(settings: Settings) -> Policy:
    setup = setup_within(settings.k, settings.max_bytes, stored_bytes=settings.stored_bytes)
    if settings.slots_per_fetch:
        setup = replace(setup, delay=settings.slots_per_fetch)
    return make_policy(settings.policy, setup)


def _shadows(settings: Settings) -> Shadows | None:
    if not settings.shadow:
        return None
    limits = settings.k, settings.stored_bytes
    return Shadows(settings.shadow, *limits, fetch_ahead=settings.fetch_ahead)
