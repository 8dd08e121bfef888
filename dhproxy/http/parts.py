"""Asking an origin for parts of a body, and telling whether they belong together.

See RFC 9111, 3.4.
"""

import re
from typing import NamedTuple

from dhproxy.http import vary
from dhproxy.http.cache_meta import Overrides, assess
from dhproxy.http.fields import Fields, parse_date, without
from dhproxy.http.messages import Request, Response
from dhproxy.http.ranges import fields_of_part
from dhproxy.http.sharing import Audience, has_credentials
from dhproxy.http.target import FIELD, digest_in
from dhproxy.http.validation import updated

PART = 2**20
"""The least that is worth a request."""
_SAID_AGAIN = frozenset({b"cache-control", b"cdn-cache-control", b"expires"})
_MUST_AGREE = (
    *b"etag last-modified content-type content-encoding content-range".split(),
    *b"cache-control cdn-cache-control vary set-cookie".split(),
    FIELD.lower(),
)
_NO_RANGES = (400, 405, 501)
"""What some file hosts answer to a range."""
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


def can_be_fetched(request: Request, whole: Response, length: int | None) -> bool:
    """Whether further requests can bring parts of the response. Only a GET has ranges."""
    return request.body is None and version_of(whole, length) is not None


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
    if length is None and b"content-encoding" in response.index:
        return None  # Some origins compress a part after they have cut it.
    return Part(Response.standard(200, fields_of_part(response)), range(first, last + 1), total)


def may_be_about_range(status: int) -> bool:
    """Whether a response that holds no part might have been another without the range."""
    return status == 206 or (status >= 400 and status not in (408, 429, 502, 503, 504))


def refuses_range(response: Response, length: int | None) -> bool:
    """Whether only a request for the whole body can get the bytes that a range asked for."""
    return response.status in _NO_RANGES or (
        response.status == 206 and part_of(response, length) is None
    )


def part_of_version(
    response: Response, length: int | None, version: Version, in_pool: bool
) -> Part | None:
    """What the response holds of that version, if anything.

    A 206 in answer to If-Range may leave out all but the entity tag (RFC 9110, 15.3.7). One that
    leaves that out too is believed only from the one server that gave the version.
    """
    index = response.index
    stated = index.get(b"etag") or index.get(b"last-modified")
    if length is None and response.status == 200 and index.get(b"etag") == version.validator:
        length = version.length
    if (part := part_of(response, length)) is None:
        return None
    implied = len(part.span) < part.length
    if implied and not (in_pool and version.validator.endswith(b'"')):
        stated = stated or version.validator
    coding = index.get(b"content-encoding", version.coding if implied else None)
    return part if version == (stated, part.length, coding, digest_in(index)) else None


def is_same_response(one: tuple[Response, int | None], other: tuple[Response, int | None]) -> bool:
    """As far as their heads and their stated lengths can show."""
    one_head, other_head = one[0], other[0]
    return (one_head.status, one[1]) == (other_head.status, other[1]) and all(
        one_head.index.get(name) == other_head.index.get(name) for name in _MUST_AGREE
    )


def is_one_users(
    response: Response, request: Request, overrides: Overrides, asked: float, answered: float
) -> bool:
    """Whether an answer that holds no part of a shared body says nothing of what others get."""
    if response.status == 206:
        response = Response.standard(200, fields_of_part(response))
    meta = assess(request, response, overrides, asked, answered)
    return has_credentials(request) and not meta.storable


def may_add(
    part: Part,
    whole: Response,
    request: Request,
    shared: bool,
    overrides: Overrides,
    asked: float,
    answered: float,
) -> bool:
    """Whether a part that `request` fetched may join the body that has the head `whole`.

    If that body is `shared`, the part must be fit for all who select it. What was fetched with
    credentials then needs the origin's word in that very response: a 206 must repeat those fields
    (RFC 9110, 15.3.7), and two users' copies can have one date and length. Any other body goes to
    one client, but under a head that may tell further caches to keep it.
    """
    if not shared:
        stranger = Request(b"GET", request.target, [], {})
        before, after = (
            assess(stranger, head, overrides, asked, answered).audience is Audience.NOBODY
            for head in (whole, updated(whole, part.whole))
        )
        return before or not after
    selecting = vary.field_names(whole.index, overrides.vary) or ()
    if has_credentials(request):
        whole = Response(whole.status, whole.reason, without(whole.fields, _SAID_AGAIN))
    meta = assess(request, updated(whole, part.whole), overrides, asked, answered)
    # The coding is part of the version.
    return meta.storable and {*meta.vary} <= {*selecting, b"accept-encoding"}
