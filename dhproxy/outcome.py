"""How a request was answered: one vocabulary for the header, log, metrics and reports."""

from enum import StrEnum


class Outcome(StrEnum):
    HIT = "hit"
    """Fresh in the cache."""
    DELAYED_HIT = "delayed_hit"
    """Waited for a fetch that another request began."""
    MISS = "miss"
    """Began a fetch."""
    STALE = "stale"
    """Answered from an expired entry, as the origin or the client allowed."""
    REVALIDATED = "revalidated"
    """Began a fetch, and the origin confirmed the stored entry with a 304."""
    PASS = "pass"
    """Forwarded without using the cache."""
    ERROR = "error"
    """Answered by the proxy itself with a 4xx or 5xx, cut short by the origin, or never begun."""
