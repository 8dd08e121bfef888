import pytest

from dhproxy.http import parts
from dhproxy.http.fields import index_of
from dhproxy.http.messages import Request, Response

EARLY, LATE = b"Mon, 01 Jan 2024 00:00:00 GMT", b"Mon, 01 Jan 2024 00:00:01 GMT"


def response(status=200, **fields):
    return Response(status, b"", [(n.replace("_", "-").encode(), v) for n, v in fields.items()])


@pytest.mark.parametrize(
    ("fields", "validator"),
    [
        ({"etag": b'"a"'}, b'"a"'),
        ({"etag": b'W/"a"', "last_modified": EARLY, "date": LATE}, None),
        ({"last_modified": EARLY, "date": LATE}, EARLY),
        ({"last_modified": LATE, "date": LATE}, None),
        ({}, None),
    ],
)
def test_only_a_strong_validator_names_a_version(fields, validator):
    version = parts.version_of(response(**fields), 10)
    assert (version and version.validator) == validator


@pytest.mark.parametrize(
    ("asked", "keeps_parts", "sent"),
    [
        ("0-", True, None),
        ("5-9", False, None),
        ("5-9", True, "0-1048575"),
        ("2097153-", False, "2097152-"),
        ("2097153-4194304, 0-1", False, "2097152-4195327"),
        ("-5", False, "-1048581"),
        ("9000000-1", True, None),
        ("-", True, None),
        ("1" * 30 + "-", True, None),
    ],
)
def test_a_cold_fetch_asks_for_whole_blocks(asked, keeps_parts, sent):
    fields = [(b"Range", f"bytes={asked}".encode())]
    request = Request(b"GET", b"/", fields, index_of(fields))
    expected = [(b"Range", f"bytes={sent}".encode())] if sent else []
    assert parts.first_range(request, 1024, keeps_parts) == expected


@pytest.mark.parametrize("stated", [b"4-9/10", b"0-4/*", b"6-10/10", b"*/10", b"9-5/10"])
def test_a_part_must_say_what_it_holds(stated):
    assert parts.part_of(response(206, content_range=b"bytes " + stated), 5) is None


@pytest.mark.parametrize(
    ("fields", "total", "belongs"),
    [
        ({"etag": b'"a"'}, 10, True),
        ({}, 10, True),
        ({"etag": b'"b"'}, 10, False),
        ({"etag": b'W/"a"'}, 10, False),
        ({"etag": b'"a"'}, 11, False),
        ({"etag": b'"a"', "content_encoding": b"gzip"}, 10, False),
    ],
)
def test_a_part_belongs_only_to_its_own_version(fields, total, belongs):
    sent = response(206, content_range=b"bytes 0-4/%d" % total, **fields)
    version = parts.Version(b'"a"', 10, None)
    assert (parts.part_of_version(sent, 5, version, False) is not None) == belongs
    assert (parts.part_of_version(sent, 5, version, True) is not None) == bool(belongs and fields)
