"""What is remembered of one key that has been stored."""

import math
from typing import Generic, TypeVar

Request = TypeVar("Request")

_DECAY = 7 / 8
"""A key's rate comes from about its last eight requests."""


class KeyHistory(Generic[Request]):
    __slots__ = (
        "cost",
        "expires",
        "fetch_seconds",
        "fetching_until",
        "gaps",
        "is_stored",
        "lands",
        "last_request",
        "lifetime",
        "paid",
        "paused_until",
        "plain_expires",
        "plain_lands",
        "refresh",
        "request",
        "settled_until",
        "size",
        "span",
        "stale_for",
        "unrequested",
        "unused_from",
    )

    def __init__(self, request: Request, requested: float) -> None:
        self.request = request
        self.is_stored = False
        self.expires = -math.inf
        self.lifetime = self.stale_for = self.fetch_seconds = 0.0
        self.size = 0
        self.cost = 1.0
        """What its next fetch ahead should take from the budget."""
        self.paid = 0.0
        """What its last fetch ahead took, until a plain cache would have fetched too."""

        self.last_request = requested
        self.gaps = self.span = 0.0
        """The gaps between requests and their sum, each weighted by how recent it is."""
        self.unrequested = 0
        """Fetches ahead since the last request."""

        self.plain_expires = self.plain_lands = math.inf
        """When a plain cache's entry would expire, and when its last fetch would end."""
        self.lands = -math.inf
        """When the last real fetch should end."""
        self.fetching_until = self.paused_until = -math.inf
        """Nothing is fetched ahead while a fetch is under way, or soon after one has failed."""
        self.unused_from = math.inf
        """A request from then on is the first to need what was fetched ahead."""
        self.settled_until = -math.inf
        """A request before then is a hit in both caches, and changes no account."""
        self.refresh = 0
        """The number of its place in the queue of refreshes, or 0."""

    def note_request(self, now: float) -> None:
        self.unrequested = 0
        self.gaps = self.gaps * _DECAY + 1
        self.span *= _DECAY
        if now > self.last_request:
            self.span += now - self.last_request
            self.last_request = now

    def requests_per_lifetime(self, now: float) -> float:
        """The rate is taken up to now, so it falls for as long as no request comes."""
        return self.lifetime * self.gaps / max(self.span + now - self.last_request, 1e-6)
