"""Fit a whole response to one request's conditions and ranges."""

import re

from dhproxy.http import ranges, validation
from dhproxy.http.messages import Request, Response
from dhproxy.http.not_stored import NotStored
from dhproxy.http.ranges import Part
from dhproxy.http.url_credentials import has_signature

SELECTING_FIELDS = frozenset({b"if-modified-since", b"if-none-match", b"if-range", b"range"})
"""A shared fetch leaves these out, so that its response can serve every waiter."""
METHOD_OVERRIDES = frozenset(
    name.replace(b"-", joint)
    for name in (b"x-http-method", b"x-http-method-override", b"x-method-override")
    for joint in (b"-", b"_")
)
"""Frameworks answer a GET with one of these as if it had the method named there."""
_SIGNS_SELECTION = re.compile(
    rb"^SharedKey |SignedHeaders=[^&,]*(?:range|if-none-match|if-modified-since)", re.IGNORECASE
)


def why_sent_unchanged(request: Request) -> NotStored | None:
    """None unless a signature covers what a shared fetch would change.

    Any signature covers the method, so a HEAD with one cannot become a GET. Those for object
    stores may cover the range or the conditions too.
    """
    index, target = request.index, request.target
    if request.method == b"HEAD" and (
        b"authorization" in index or has_signature(target.decode("latin-1"))
    ):
        return NotStored.HEAD
    if not SELECTING_FIELDS.isdisjoint(index) and any(
        map(_SIGNS_SELECTION.search, (index.get(b"authorization", b""), target))
    ):
        return NotStored.AUTHORIZATION
    return None


def select(
    request: Request, whole: Response, length: int | None
) -> tuple[Response, list[Part]] | None:
    """The 304, 206 or 416 to send, or None for the whole response."""
    if validation.is_unmodified(request, whole):
        return validation.not_modified(whole), []
    if not wants_range(request, whole) or length is None:
        return None
    spans = ranges.parse(request.index[b"range"], length)
    return None if spans is None else ranges.partial(whole, spans, length)


def spans_of(request: Request, whole: Response, length: int) -> list[range]:
    """The bytes of the body that the reply will have."""
    if request.method == b"HEAD":
        return []
    selecting = not SELECTING_FIELDS.isdisjoint(request.index)
    if not (selected := selecting and select(request, whole, length)):
        return [range(length)]
    return [part for part in selected[1] if isinstance(part, range)]


def wants_range(request: Request, whole: Response) -> bool:
    return (
        b"range" in request.index
        and request.method == b"GET"
        and whole.status == 200
        and validation.range_applies(request, whole)
    )
