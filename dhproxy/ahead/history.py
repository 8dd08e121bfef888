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
        "unforeseen",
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
        self.unforeseen = self.span = 0.0
        """The requests and the time between them, each weighted by how recent it is. A request
        counts only for the share of its wait that a prefetch would have left."""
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

    def note_request(self, now: float, head_start: float) -> None:
        """A prefetch would have begun `head_start` seconds before this request."""
        self.unrequested = 0
        self.unforeseen = self.unforeseen * _DECAY + 1
        if head_start > 0:
            self.unforeseen -= head_start / max(head_start, self.fetch_seconds)
        self.span *= _DECAY
        if now > self.last_request:
            self.span += now - self.last_request
            self.last_request = now

    def rate(self, now: float) -> float:
        """Requests a second that only a refresh can serve in time. It falls while none comes."""
        return self.unforeseen / max(self.span + now - self.last_request, 1e-6)
