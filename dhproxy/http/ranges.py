"""Byte ranges of a whole response (RFC 9110, 14)."""

import re
from hashlib import blake2b

from dhproxy.http.checksums import without_checksums
from dhproxy.http.fields import Fields, members, without
from dhproxy.http.messages import Response

Part = bytes | range
"""A piece of a reply's body: bytes of our own, or offsets into the stored body."""

MAX_RANGES = 200
"""In one request, as in Apache. zsync asks for 20."""
_USUAL = re.compile(rb"bytes=(\d{1,18})-(\d{0,18})")
_SPEC = re.compile(rb"(\d{0,18})-(\d{0,18})")


def parse(value: bytes, length: int) -> list[range] | None:
    """The satisfiable ranges. None if the field is to be ignored, and the whole body sent."""
    if usual := _USUAL.fullmatch(value):  # What players and download managers send.
        first, last = usual.groups()
        start, stop = int(first), int(last) + 1 if last else length
        if start < stop <= length:
            return [range(start, stop)]
    unit, _, listed = value.partition(b"=")
    specs = members(listed)
    if unit.lower() != b"bytes" or not 1 <= len(specs) <= MAX_RANGES or length == 0:
        return None
    ranges = []
    for spec in specs:
        match = _SPEC.fullmatch(spec)
        if not match or spec == b"-":
            return None
        first, last = match.groups()
        if not first:
            ranges.append(range(max(length - int(last), 0), length))
        elif not last:
            ranges.append(range(int(first), length))
        elif int(first) <= int(last):
            ranges.append(range(int(first), min(int(last) + 1, length)))
        else:
            return None
    # Overlaps would let a short request ask for the body many times over.
    return [r for r in ranges if r] if sum(map(len, ranges)) <= length else None


def partial(whole: Response, ranges: list[range], length: int) -> tuple[Response, list[Part]]:
    if not ranges:
        kept = [field for field in whole.fields if field[0].lower() in (b"date", b"via")]
        return Response.standard(416, [*kept, (b"Content-Range", b"bytes */%d" % length)]), []
    fields = fields_of_part(whole)
    if len(ranges) == 1:
        return Response.standard(206, [*fields, _content_range(ranges[0], length)]), [ranges[0]]
    # A body cannot be made to contain a digest of a head that dates it.
    boundary = blake2b(repr(whole.fields).encode(), digest_size=12).hexdigest().encode()
    media_type = [field for field in fields if field[0].lower() == b"content-type"]
    parts: list[Part] = []
    for span in ranges:
        heading = b"".join(b"%b: %b\r\n" % f for f in [*media_type, _content_range(span, length)])
        # zsync needs the line break before the first boundary too.
        parts += [b"\r\n--%b\r\n%b\r\n" % (boundary, heading), span]
    parts.append(b"\r\n--%b--\r\n" % boundary)
    fields = without(fields, {b"content-type"})
    fields.append((b"Content-Type", b"multipart/byteranges; boundary=" + boundary))
    return Response.standard(206, fields), parts


def fields_of_part(whole: Response) -> Fields:
    return without_checksums(without(whole.fields, {b"content-range"}))


def content_range(span: range, length: int) -> bytes:
    return b"bytes %d-%d/%d" % (span.start, span.stop - 1, length)


def _content_range(span: range, length: int) -> tuple[bytes, bytes]:
    return b"Content-Range", content_range(span, length)
