"""Conditional requests: ours to the origin, and clients' to us (RFC 9111, 4.3)."""

import re

from dhproxy.http.fields import Fields, parse_date, without
from dhproxy.http.messages import Request, Response
from dhproxy.http.target import digest_in

_ENTITY_TAG = re.compile(rb'(?:W/)?("[^"]*"|[^\s,]+)')
# These describe the stored bytes, which a 304 does not replace (RFC 9111, 3.2).
_TIED_TO_BODY = frozenset(
    b"content-digest content-encoding content-length content-md5 content-range etag".split()
)
# RFC 9110, 15.4.5, and what must reach the client or the caches below us either way.
_KEPT_IN_304 = frozenset(
    b"cache-control cache-groups cache-status cdn-cache-control content-location date etag expires"
    b" last-modified set-cookie vary via".split()
)


def conditions(stored: Response) -> Fields:
    pairs = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(ask, stored.index[name]) for ask, name in pairs if name in stored.index]


def confirms(answer: Response, stored: Response) -> bool:
    """Whether a 304 speaks of the stored response, and not of another (4.3.4)."""
    if digest_in(answer.index) != digest_in(stored.index):
        return False
    if b"etag" in answer.index and b"etag" in stored.index:
        return _tags(answer.index[b"etag"]) == _tags(stored.index[b"etag"])
    # An origin that was rolled back answers 304 too, since its file is not newer than ours.
    ours, theirs = (parse_date(r.index.get(b"last-modified")) for r in (stored, answer))
    return ours is None or theirs is None or ours == theirs


def updated(stored: Response, answer: Response) -> Response:
    replaced = answer.index.keys() - _TIED_TO_BODY
    fields = without(stored.fields, replaced) + without(answer.fields, _TIED_TO_BODY)
    return Response(stored.status, stored.reason, fields)


def is_unmodified(request: Request, response: Response) -> bool:
    if not 200 <= response.status < 300:
        return False
    if b"if-none-match" in request.index:
        if request.index[b"if-none-match"] == response.index.get(b"etag"):
            return True
        wanted = _tags(request.index[b"if-none-match"])
        return b"*" in wanted or not wanted.isdisjoint(_tags(response.index.get(b"etag", b"")))
    if b"if-modified-since" not in request.index:
        return False
    since = parse_date(request.index[b"if-modified-since"])
    modified = parse_date(response.index.get(b"last-modified") or response.index.get(b"date"))
    if since is None or modified is None:
        return False
    # The client's copy may be of a newer file, from which a redirect has moved back.
    return modified == since or (modified < since and not digest_in(response.index))


def not_modified(response: Response) -> Response:
    return Response.standard(304, [f for f in response.fields if f[0].lower() in _KEPT_IN_304])


def range_applies(request: Request, response: Response) -> bool:
    """If-Range asks for a strong match (RFC 9110, 13.1.5)."""
    if b"if-range" not in request.index:
        return True
    condition = request.index[b"if-range"].strip()
    if condition.startswith((b'"', b"W/")):
        return condition[:1] == b'"' and condition == response.index.get(b"etag")
    modified = parse_date(response.index.get(b"last-modified"))
    date = parse_date(response.index.get(b"date")) or 0
    return modified is not None and modified == parse_date(condition) and modified < date


def _tags(value: bytes) -> set[bytes]:
    """Entity tags without their weakness, for the weak comparison."""
    return set(_ENTITY_TAG.findall(value))
