"""Where each finished request is written down: counters, access log, recording and shadows."""

import time

from dhproxy.cache.entry.entry import ENTRY_OVERHEAD
from dhproxy.cache.partition import is_for_user, method_of, plain_url
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.fields import Index
from dhproxy.http.forwarding import forwarded_client
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import NotStored
from dhproxy.outcome import Outcome
from dhproxy.server.telemetry.access_log import AccessLog, Line, logged_request
from dhproxy.server.telemetry.reasons import Reasons
from dhproxy.server.telemetry.recorder import Recorder
from dhproxy.server.telemetry.shadow import Link, Shadows
from dhproxy.server.telemetry.stats import Stats


class Telemetry:
    def __init__(self) -> None:
        self.stats = Stats()
        self.reasons = Reasons()
        self.trust_forwarded = False
        self.access_log: AccessLog | None = None
        self.recorder: Recorder | None = None
        self.shadows: Shadows | None = None

    def log(
        self,
        client: str,
        request: Request,
        status: int,
        sent: int,
        outcome: Outcome,
        waited: float,
        seconds: float,
        reason: NotStored | None = None,
    ) -> None:
        if self.access_log is not None:
            if self.trust_forwarded:
                client = forwarded_client(request.index) or client
            logged = logged_request(client, request)
            self.access_log.add(
                Line(time.time(), logged, status, sent, outcome, waited, seconds, reason)
            )

    def trace(
        self,
        arrived: float,
        url: str,
        key: str | None,
        size: int,
        fetch: float,
        meta: CacheMeta,
        link: Link | None,
        headers: Index,
    ) -> None:
        """A request for a page, as a trace would have it. Without a key, no cache can hold it."""
        if self.recorder is not None and method_of(url) == "GET":
            at = time.time() - time.monotonic() + arrived
            shared = key is not None and not is_for_user(url)
            self.recorder.add(at, plain_url(url), size, fetch, shared, headers.get(b"referer", b""))
        if self.shadows is not None and key is not None:
            lifetime = meta.expires - meta.generated_at
            self.shadows.add(arrived, key, size + ENTRY_OVERHEAD, fetch, lifetime, link)
