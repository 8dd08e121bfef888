"""What is known of each origin in the settings: whether it answers, and how often it has not."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from dhproxy.clock import Clock
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route

log = logging.getLogger("dhproxy")
_QUIET_SECONDS = 10
UNAVAILABLE = frozenset({502, 503, 504})
"""The statuses by which a server says that it cannot serve, where another might."""


@dataclass(slots=True)
class Member:
    origin: Origin
    pooled: bool = False
    """Whether another origin can take its requests."""
    up: bool = True
    """False from a failure until its next response. In a pool, that is not 500 or UNAVAILABLE."""
    known_at: float | None = None
    """When it last answered or failed, on the monotonic clock."""
    hangs: bool = False
    """Whether its last failure was a time limit, within which it answered nothing."""
    unavailable_for: set[bytes] = field(default_factory=set)
    """The targets for which it answered one of those since its last other response."""
    on_trial: bool = False
    """Whether it is to get the next request that is safe to repeat, although it is down."""
    takes_chunks: bool | None = None
    """False if its last response was in HTTP/1.0, and None before its first."""
    responses: int = 0
    failures: int = 0
    cause: str = ""
    """Of the last failure."""
    host: bytes = b""
    """The last Host that it answered to, if not its own."""
    warned: bool = False
    warned_at: float = -math.inf


class Health:
    def __init__(self, clock: Clock) -> None:
        self.members: dict[str, Member] = {}
        """By URL. The hosts that redirects lead to are not among them."""
        self._clock = clock
        self._others_warned_at = -math.inf

    def configure(self, routes: Iterable[Route]) -> None:
        known, self.members = self.members, {}
        for route in routes:
            for origin in route.origins + route.fallbacks:
                if origin.url not in self.members:
                    self.members[origin.url] = known.get(origin.url) or Member(origin)
                    self.members[origin.url].pooled = False
                self.members[origin.url].pooled |= (
                    len(route.origins) > 1 and origin in route.origins
                )

    def is_up(self, origin: Origin) -> bool:
        member = self.members.get(origin.url)
        return member is None or member.up

    def hangs(self, origin: Origin) -> bool:
        member = self.members.get(origin.url)
        return member is not None and member.hangs

    def responses(self, origin: Origin) -> int:
        member = self.members.get(origin.url)
        return member.responses if member else 0

    def has_just_failed(self, origin: Origin) -> bool:
        member = self.members.get(origin.url)
        return member is not None and bool(member.unavailable_for)

    def takes_chunks(self, origin: Origin) -> bool | None:
        member = self.members.get(origin.url)
        return member is None or member.takes_chunks

    def connected(self, origin: Origin) -> None:
        if (member := self.members.get(origin.url)) and member.up:
            member.known_at = self._clock.monotonic()

    def answered(self, origin: Origin, host: bytes, status: int, takes_chunks: bool) -> None:
        if member := self.members.get(origin.url):
            member.known_at, member.hangs = self._clock.monotonic(), False
            member.takes_chunks = takes_chunks
            member.responses += 1
            if member.pooled and (status in UNAVAILABLE or status == 500):
                member.host = member.host or host
                return  # The pool judges whether the fault is the member's or the page's.
            member.up, member.host, member.on_trial = True, host, False
            member.unavailable_for.clear()
            if member.warned:
                member.warned = False
                if member.pooled:
                    log.info("the origin %s answers again", origin)

    def failed(self, origin: Origin, cause: str, unreached: bool, hangs: bool = False) -> None:
        now, member = self._clock.monotonic(), self.members.get(origin.url)
        if member is None:
            if unreached and now > self._others_warned_at + _QUIET_SECONDS:
                self._others_warned_at = now
                log.warning("cannot reach %s, where a redirect leads: %s", origin, cause)
            return
        member.up, member.cause, member.hangs, member.known_at = False, cause, hangs, now
        member.on_trial = False
        member.failures += 1
        due = now > member.warned_at + _QUIET_SECONDS and not (member.pooled and member.warned)
        if due and (unreached or member.pooled):
            member.warned, member.warned_at = True, now
            what = "cannot reach the origin" if unreached else "passing over the origin"
            log.warning("%s %s: %s", what, origin, cause)
