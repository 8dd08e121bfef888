import pytest
from hypothesis import given
from hypothesis import strategies as st

from dhproxy.http.messages import ProxyError
from dhproxy.server.upstream.http1.head import parse


def head(*lines, start="HTTP/1.1 200 OK"):
    return "\r\n".join([start, *lines, "", ""]).encode("latin-1")


@pytest.mark.parametrize(
    "lines",
    [
        ["A: b\rC: d"],
        ["A b: c"],
        ["A: \0"],
        [": b"],
        ["A"],
        [" A: b"],
        ["A: b"] * 257,
        ["A: " + "b" * 2**16],
        ["A: " + "b " * 30_000 + "\0"],
    ],
    ids=range(9),
)
def test_a_response_that_a_client_could_misread_is_refused(lines):
    with pytest.raises(ProxyError):
        parse(head(*lines))


@pytest.mark.parametrize("start", ["HTTP/1.1 99 A", "HTTP/1.1 2000", "HTTP/1.1 200 O\rK", "HTTP/"])
def test_a_bad_status_line_is_refused(start):
    with pytest.raises(ProxyError):
        parse(head(start=start))


def test_space_before_a_colon_is_removed():
    assert parse(head("A : b", "C\t:d")).fields == [(b"A", b"b"), (b"C", b"d")]


def test_values_lose_only_their_padding_and_folds():
    parsed = parse(head("a:\t b  c \t", "B:", "a: \xe9\r\n\t d", start="HTTP/1.0 404"))
    assert (parsed.version, parsed.status, parsed.reason) == ((1, 0), 404, b"")
    assert parsed.fields == [(b"a", b"b  c"), (b"B", b""), (b"a", b"\xe9 d")]


@pytest.mark.parametrize(
    ("version", "lines", "kept"),
    [
        ("1.1", [], True),
        ("1.1", ["Connection: x, Close"], False),
        ("1.0", [], False),
        ("1.0", ["Connection: Keep-Alive"], True),
    ],
)
def test_whether_the_connection_may_be_kept(version, lines, kept):
    assert parse(head(*lines, start=f"HTTP/{version} 200 OK")).keeps_alive == kept


@given(st.lists(st.text("a: \t\r\0\xe9", min_size=1, max_size=6).map("a{}".format), max_size=3))
def test_any_lines_are_refused_or_each_gives_one_clean_field(lines):
    try:
        fields = parse(head(*lines)).fields
    except ProxyError:
        return
    assert [b"%b:%b" % field for field in fields] == [
        f"{name.rstrip(' ' + chr(9))}:{value.strip(' ' + chr(9))}".encode("latin-1")
        for name, _, value in (line.partition(":") for line in lines)
    ]
    assert not any(set(name + value) & set(b"\r\n\0") for name, value in fields)


def test_too_many_lines_are_named_as_the_cause():
    with pytest.raises(ProxyError, match="more than 256 header lines"):
        parse(b"HTTP/1.1 200 OK\r\n" + b"xkey: tag\r\n" * 257 + b"\r\n")
