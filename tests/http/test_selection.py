from email import message_from_bytes

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.http.selection import select
from dhproxy.http.validation import confirms, updated
from tests.http.heads import date, fields, request, response

BODY = bytes(range(97, 107))
WHOLE = response(
    'ETag: "v1"', f"Last-Modified: {date(-9)}", f"Date: {date(0)}", "Content-Type: a/b"
)


def reply(*lines, whole=WHOLE):
    selected = select(request(*lines), whole, len(BODY))
    head, parts = selected or (whole, [BODY])
    return head, b"".join(BODY[p.start : p.stop] if isinstance(p, range) else p for p in parts)


@pytest.mark.parametrize(
    ("lines", "status", "body"),
    [
        (['If-None-Match: "v0", W/"v1"'], 304, b""),
        (["If-None-Match: *", "Range: bytes=0-0"], 304, b""),
        (['If-None-Match: "v0"', f"If-Modified-Since: {date(0)}"], 200, BODY),
        ([f"If-Modified-Since: {date(-9)}"], 304, b""),
        ([f"If-Modified-Since: {date(-10)}"], 200, BODY),
        (["Range: bytes=2-4"], 206, b"cde"),
        (["Range: bytes=-2"], 206, b"ij"),
        (["Range: bytes=8-99"], 206, b"ij"),
        (["Range: bytes=-99"], 206, BODY),
        (["Range: bytes=10-"], 416, b""),
        (["Range: bytes=-0"], 416, b""),
        (["Range: bytes=4-2"], 200, BODY),
        (["Range: lines=0-1"], 200, BODY),
        (["Range: bytes=0-,0-"], 200, BODY),
        (["Range: bytes=0-0", 'If-Range: "v1"'], 206, b"a"),
        (["Range: bytes=0-0", 'If-Range: W/"v1"'], 200, BODY),
        (["Range: bytes=0-0", 'If-Range: "v0"'], 200, BODY),
        (["Range: bytes=0-0", f"If-Range: {date(-9)}"], 206, b"a"),
        (["Range: bytes=0-0", f"If-Range: {date(0)}"], 200, BODY),
    ],
)
def test_conditions_and_ranges(lines, status, body):
    head, sent = reply(*lines)
    assert (head.status, sent) == (status, body)


def test_an_error_is_neither_unmodified_nor_cut_into_ranges():
    missing = response('ETag: "v1"', status=404)
    assert reply('If-None-Match: "v1"', "Range: bytes=0-0", whole=missing) == (missing, BODY)


def test_several_ranges_are_a_message_that_a_mime_parser_reads():
    head, body = reply("Range: bytes=7-8, 0-1")
    message = message_from_bytes(
        b"Content-Type: %b\r\n\r\n%b" % (head.index[b"content-type"], body)
    )
    assert [
        (p["Content-Type"], p["Content-Range"], p.get_payload()) for p in message.get_payload()
    ] == [
        ("a/b", "bytes 7-8/10", "hi"),
        ("a/b", "bytes 0-1/10", "ab"),
    ]


@given(st.integers(0, 9), st.integers(0, 20))
def test_content_range_names_the_bytes_sent(first, more):
    head, body = reply(f"Range: bytes={first}-{first + more}")
    assert head.index[b"content-range"] == b"bytes %d-%d/10" % (first, first + len(body) - 1)
    assert body == BODY[first : first + more + 1]


def test_a_304_replaces_fields_but_not_those_that_describe_the_stored_bytes():
    stored = response("A: 1", "a: 2", "B: 1", "Content-Encoding: gzip")
    answer = response("A: 3", "Content-Encoding: br", "Content-Length: 0", status=304)
    assert updated(stored, answer).fields == fields("B: 1", "Content-Encoding: gzip", "A: 3")


def test_a_304_for_another_entity_tag_confirms_nothing():
    assert confirms(response('ETag: W/"v1"'), WHOLE)
    assert not confirms(response('ETag: "v2"'), WHOLE)
