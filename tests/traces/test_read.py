from itertools import chain, repeat

import pytest

from dhproxy.errors import InputError
from dhproxy.traces.input.source import BLOCK
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.read import parse_trace, read_trace
from tests.traces.helpers import columns, left_out, log_line, noted, parse, refusal


@pytest.mark.parametrize(
    ("name", "format", "requests", "keys"),
    [
        ("network.csv", "steps", 5000, 1606),
        ("wikimedia.tsv", "wikimedia", 50_000, 38_398),
        ("financial.spc", "spc", 949, 519),
        ("websearch.spc", "spc", 5000, 4999),
        ("nasa.log", "log", 7082, 959),
        ("cloudphysics.csv.gz", "csv", 113_872, 48_974),
        ("cloudphysics.oracleGeneral.bin.xz", "oracle-general", 113_872, 48_974),
        ("page.har", "har", 102, 32),
        ("wikibench.txt", "wikibench", 4, 3),
        ("brightkite.tsv", "brightkite", 4, 3),
    ],
)
def test_published_traces_are_known_by_content_alone(traces, name, format, requests, keys):
    trace = parse((traces / "formats" / name).read_bytes())
    assert (trace.format, trace.requests) == (format, requests)
    assert len(set(trace.keys) - {None}) == keys


def test_rows_out_of_order_are_sorted_and_counted():
    trace = parse("time,key,size\n0,a,1\n1.0,b,2\n0.1,c,3\n1.1,d,4\n0.2,e,5\n1.2,f,6\n")
    assert columns(trace) == (list("acebdf"), [0, 0.1, 0.2, 1, 1.1, 1.2], [1, 3, 5, 2, 4, 6], None)
    assert trace.out_of_order == 2
    assert noted(trace, "out of order: 2")


def test_rows_of_one_time_keep_their_order():
    assert parse("time,key\n2,z\n1,c\n2,y\n1,b\n1,a\n").keys == list("cbazy")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{}\n"),
        ("", "1;{}\n"),
        ("key,size\n", "{},1\n"),
        ("time\tid\n", "1\t{}\n"),
        ("", '{{"key": "{}"}}\n'),
        ("", log_line("GET {} HTTP/1.1")),
    ],
)
@pytest.mark.parametrize(
    "keys",
    [
        ["007", "7", "7.0", "7e0", "+7", "abc", "ABC", "NaN", "null", "Total"],
        ["18446744073709551616", "18446744073709551617"],
        ["k" * 200_000 + "a", "k" * 200_000 + "b"],
    ],
    ids=["lookalikes", "huge", "long"],
)
def test_keys_are_text(header, row, keys):
    assert parse(header + "".join(map(row.format, keys))).keys == keys


def test_a_column_that_the_file_lacks_is_none():
    assert columns(parse("key,size\na,\nb,\n")) == (["a", "b"], None, None, None)


@pytest.mark.parametrize("text", ["", "\n \n", "\ufeff", "time,key\n", "[]", "#Fields: cs-uri\n"])
def test_a_file_without_rows_is_refused(text):
    assert "is empty" in refusal(text)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("time,key\nsoon,a\n", "--time-column"),
        ("time,key\n1,\n", "--key-column"),
        (log_line("POST /a HTTP/1.1"), "not a GET or HEAD"),
    ],
)
def test_a_file_with_no_usable_row_says_why(text, advice):
    assert advice in refusal(text)


UNTIDY = "time,key\n1,a\n2,b\nsoon,c\n4,\n5,d\nlater,e\n"


def test_rows_left_out_are_counted_by_reason():
    trace = parse(UNTIDY)
    assert left_out(trace) == {"no readable time": (2, 4), "no key": (1, 5)}
    assert "left out 2 rows (first at line 4): no readable time" in trace.notes


def test_line_numbers_hold_across_blocks():
    trace = parse("time,key\n" + "1,a\n\n" * BLOCK + "soon,b\n")
    assert left_out(trace) == {"no readable time": (1, 2 * BLOCK + 2)}


def test_strict_stops_at_the_first_row_left_out():
    assert refusal(UNTIDY, strict=True).startswith("line 4 would be left out: no readable time")


def test_rows_past_the_limit_are_not_judged():
    trace = parse(UNTIDY, limit=2, strict=True)
    assert (trace.keys, left_out(trace)) == (["a", "b"], {})


def test_the_limit_counts_requests_and_not_idle_steps():
    assert parse("0;a\n\n2;b\n\n4;c\n", limit=2).keys == ["a", None, "b"]


@pytest.mark.parametrize(
    ("start", "row"),
    [
        (b"", b"a\n"),
        (b"", b"0;a\n"),
        (b"time,key\n", b"1,a\n"),
        (b"", b'{"key":"a"}\n'),
        (b"[", b'{"key":"a"},'),
        (b"", log_line().encode()),
        (b"", b"\1" + b"\0" * 15 + b"\xff" * 8),
        (
            b'{"log":{"entries":[',
            b'{"startedDateTime":"2024-03-01T12:00:00Z","request":{"url":"/a"}},',
        ),
    ],
)
def test_a_limit_reads_only_the_start(start, row):
    blocks = repeat(row * (BLOCK // len(row)), 1000)
    assert parse_trace(chain([start], blocks), ReadOptions(limit=5)).requests == 5
    assert sum(1 for _ in blocks) >= 980


def test_top_pages_keeps_the_most_requested_with_their_times():
    trace = parse("time,key\n1,c\n2,a\n3,b\n4,a\n5,d\n6,a\n7,d\n8,b\n", top_pages=2)
    assert (trace.keys, trace.times) == (list("abaab"), [2, 3, 4, 6, 8])
    assert noted(trace, "top 2 of 4 pages, with 5 of 8 requests")


def test_top_pages_ranks_what_the_limit_lets_in():
    assert parse("a\na\nb\nb\nb\n", limit=3, top_pages=1).keys == ["a", "a"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limit": 0}, "1 or more"),
        ({"time_unit": "h"}, "one of s, ms"),
        ({"format": "xml"}, "--format xml is not known"),
        ({"format": "log", "key_column": "1"}, "no columns to choose"),
    ],
)
def test_bad_options_are_refused(options, words):
    assert words in refusal("a\n", **options)


def test_errors_and_notes_name_the_file(tmp_path):
    path = tmp_path / "day.csv"
    for unreadable in (path, tmp_path):
        with pytest.raises(InputError, match=f"{unreadable.name}: cannot be read"):
            read_trace(unreadable)
    path.write_text("time,key\n2.5,a\n1.5,b\n")
    assert read_trace(path).notes == [f"{path}: sorted by time; rows out of order: 1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,key\n" + "2024-03-01 12:00:00,a\n" * 3, "all requests have one time"),
        ("time,key\n2024-03-01,a\n2024-03-01,b\n2024-03-02,a\n", "a date but no time of day"),
        ("key,fetch_seconds\na,200\nb,400\n", "the mean fetch takes"),
    ],
)
def test_an_absurd_result_is_never_silent(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    assert any(words in note for note in read_trace(tmp_path / "a.csv").notes)
