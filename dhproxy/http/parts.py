"""Asking an origin for parts of a body, and telling whether they belong together.

See RFC 9111, 3.4.
"""

import re
from typing import NamedTuple

from dhproxy.http.fields import Fields, parse_date, without
from dhproxy.http.messages import Request, Response
from dhproxy.http.ranges import fields_of_part
from dhproxy.http.sharing import has_credentials
from dhproxy.http.target import digest_in
from dhproxy.http.validation import updated

PART = 2**20
"""The least that is worth a request."""
_SAID_AGAIN = frozenset({b"cache-control", b"cdn-cache-control", b"expires"})
_FIRST_SPEC = re.compile(rb"bytes=[ \t]*(\d{0,18})-(\d{0,18})[ \t]*(?:,|$)", re.IGNORECASE)
_CONTENT_RANGE = re.compile(rb"bytes[ \t]+(\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)


class Version(NamedTuple):
    """Parts are of one body only if all of this is the same."""

    validator: bytes
    length: int
    coding: bytes | None
    target: bytes = b""


class Part(NamedTuple):
    whole: Response
    """The head that the whole body would have had."""
    span: range
    length: int


def version_of(whole: Response, length: int | None) -> Version | None:
    """None without a length and a strong validator (RFC 9110, 8.8.1 and 13.1.5)."""
    index = whole.index
    if whole.status != 200 or not length:
        return None
    if (validator := index.get(b"etag")) is None:
        validator = index.get(b"last-modified")
        modified = parse_date(validator)
        if (
            validator is None
            or modified is None
            or modified >= (parse_date(index.get(b"date")) or 0)
        ):
            return None
    elif validator[:2].upper() == b"W/" or not validator:
        return None
    return Version(validator, length, index.get(b"content-encoding"), digest_in(index))


def tagged_version_of(whole: Response, length: int) -> Version | None:
    """For where a date will not do: two users' copies, or two servers', can share one."""
    return version_of(whole, length) if b"etag" in whole.index else None


def repeats(part: Part, stored: Response, length: int) -> bool:
    version = tagged_version_of(stored, length)
    return version is not None and version == tagged_version_of(part.whole, part.length)


def offers_ranges(response: Response) -> bool:
    return b"bytes" in response.index.get(b"accept-ranges", b"").lower()


def first_range(request: Request, block: int, keeps_parts: bool) -> Fields:
    """What a cold fetch asks for: the request's first range, widened to whole blocks.

    Nothing if the body's start will do as well, which spares an origin that has no validator a
    second request.
    """
    spec = _FIRST_SPEC.match(request.index.get(b"range", b""))
    if spec is None or request.method != b"GET" or not (spec[1] or spec[2]):
        return []
    if not spec[1]:
        return [(b"Range", b"bytes=-%d" % (int(spec[2]) + PART))]
    start = int(spec[1]) // block * block
    if (start < PART and not (keeps_parts and spec[2])) or (spec[2] and int(spec[2]) < start):
        return []
    last = (
        b"%d" % (max(start + PART, -(-(int(spec[2]) + 1) // block) * block) - 1) if spec[2] else b""
    )
    return [(b"Range", b"bytes=%d-%b" % (start, last))]


def asking_for(span: range, version: Version) -> Fields:
    wanted = b"bytes=%d-%d" % (span.start, span.stop - 1)
    return [(b"Range", wanted), (b"If-Range", version.validator)]


def part_of(response: Response, length: int | None) -> Part | None:
    """What a 200 or a 206 of that length holds. None for any other, or if it does not say."""
    if response.status == 200 and length is not None:
        return Part(response, range(length), length)
    stated = _CONTENT_RANGE.fullmatch(response.index.get(b"content-range", b"").strip())
    if response.status != 206 or stated is None:
        return None
    first, last, total = map(int, stated.groups())
    if not first <= last < total or length not in (None, last - first + 1):
        return None
    return Part(Response.standard(200, fields_of_part(response)), range(first, last + 1), total)


def is_whole_of(response: Response, version: Version) -> bool:
    """For a response that states no length, which only an entity tag can make up for."""
    stated = response.index.get(b"etag"), digest_in(response.index)
    return response.status == 200 and stated == (version.validator, version.target)


def head_to_judge(stored: Response, part: Part, request: Request) -> Response:
    """The head that says whether the part may be shared.

    What was fetched with credentials needs the origin's word in that very response. A 206 must
    repeat those fields (RFC 9110, 15.3.7), and two users' copies can have one date and length.
    """
    if has_credentials(request):
        stored = Response(stored.status, stored.reason, without(stored.fields, _SAID_AGAIN))
    return updated(stored, part.whole)


def is_of(part: Part, version: Version) -> bool:
    """A 206 in answer to If-Range may leave out all but the entity tag (RFC 9110, 15.3.7)."""
    index = part.whole.index
    stated = index.get(b"etag") or index.get(b"last-modified")
    implied = version.validator if len(part.span) < part.length else None
    coding = index.get(b"content-encoding", version.coding if implied else None)
    return version == (stated or implied, part.length, coding, digest_in(index))
