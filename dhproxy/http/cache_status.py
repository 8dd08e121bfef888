"""Our member of the Cache-Status field (RFC 9211)."""

from dhproxy.http.not_stored import NotStored
from dhproxy.outcome import Outcome

ERROR = b"dhproxy; detail=error"
MAX_FORWARDS = b"dhproxy; detail=max-forwards"
HTTPS_REDIRECT = b"dhproxy; detail=https-redirect"
REGISTRY = b"dhproxy; detail=registry"
PURGE = b"dhproxy; detail=purge"
HIT = b"dhproxy; hit; ttl=%d"


def from_store(ttl: float) -> bytes:
    """A hit, which is stale if `ttl` is negative."""
    return HIT % (ttl // 1)


def forwarded(
    outcome: Outcome, why: bytes, status: int | None = None, not_stored: NotStored | None = None
) -> bytes:
    """`why` is the RFC's reason for going to the origin, and `status` what it answered."""
    member = b"dhproxy; fwd=" + why
    if status is not None:
        member += b"; fwd-status=%d" % status
    if outcome is Outcome.DELAYED_HIT:
        return member + b"; collapsed"
    if outcome is Outcome.STALE:
        return member + b"; detail=stale"
    if not_stored is not None:
        return member + b"; detail=" + not_stored.encode()
    return member + b"; stored" if outcome is Outcome.MISS else member
