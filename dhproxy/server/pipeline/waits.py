"""What a request's wait for a flight is put down to, for the metrics and for `explain`."""

from dhproxy.cache.flight.state import Flight
from dhproxy.http.not_stored import Missed, NotStored, Reason
from dhproxy.http.sharing import Audience
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.telemetry.reasons import Wait
from dhproxy.waiting import Cause

_MISSED = {
    b"uri-miss": Missed.COLD,
    b"vary-miss": Missed.VARIANT,
    b"stale": Missed.EXPIRED,
    b"request": Missed.CLIENT_REFRESH,
}
_COULD_BE_STORED = None, NotStored.NOT_ADMITTED, NotStored.PURGED, NotStored.SUPERSEDED


def note(
    deps: Dependencies,
    transaction: Transaction,
    flight: Flight,
    why: bytes,
    cause: Cause,
    seconds: float,
) -> None:
    """`why` is as in Cache-Status. `cause` counts only for a page that the cache could have had."""
    head = flight.head
    if head and flight.not_stored in _COULD_BE_STORED and why != b"request":
        deps.telemetry.stats.waiting.seconds[cause] += seconds
    reason: Reason = flight.not_stored or _MISSED[why]
    if flight.not_stored is None and head and head.meta.audience is Audience.VALIDATORS:
        reason = Missed.MUST_VALIDATE
    transaction.waits.append(Wait(reason, seconds, head.meta.causes if head else ()))
