"""Whether a body on its way can serve the ranges that a request asks for."""

from dhproxy.cache.flight.state import Flight, ResponseHead
from dhproxy.http.messages import Request
from dhproxy.http.selection import spans_of, wants_range

_MOST_SKIPPED = 2**20
"""The bytes to read and throw away to reach a range, rather than ask the origin again."""


def needs_length(request: Request, flight: Flight) -> bool:
    """A range cannot be placed in a body of unknown length until all of it is in."""
    head = flight.head
    return (
        head is not None
        and head.length is None
        and flight.is_collecting
        and wants_range(request, head.response)
    )


def can_seek(request: Request, flight: Flight, head: ResponseHead) -> bool:
    """False if the request had better ask the origin for its own ranges."""
    if flight.body.retained or head.revalidated:
        return True
    if head.length is None:
        return not wants_range(request, head.response)
    spans = spans_of(request, head.response, head.length)
    coming = head.span or range(head.length)
    return len(spans) <= 1 and all(
        0 <= span.start - coming.start <= _MOST_SKIPPED and span.stop <= coming.stop
        for span in spans
    )
