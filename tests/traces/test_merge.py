import gzip
import random

import pytest

from dhproxy.errors import InputError
from dhproxy.traces import merge, read
from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace
from tests.traces.helpers import log_line, noted, parse


@pytest.fixture
def files(tmp_path):
    def write(*texts):
        paths = [tmp_path / f"access.log.{n}" for n in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return paths

    return write


def lines(*seconds):
    return "".join(log_line(f"GET /{second} HTTP/1.1", second) for second in seconds)


def test_a_rotated_set_is_merged_by_time_and_then_limited(files):
    paths = files("", lines(3, 5), gzip.compress(lines(1, 2, 4).encode()))
    trace = read_trace(paths)
    assert (trace.keys, trace.out_of_order) == (["/1", "/2", "/3", "/4", "/5"], 0)
    assert noted(trace, "access.log.0: has no requests")
    assert read_trace(paths, limit=3).keys == ["/1", "/2", "/3"]


def test_hosts_columns_and_top_pages_are_those_of_the_whole_set(files):
    paths = files("time,vhost,url\n1,a,/\n3,a,/\n", "time,vhost,url,size\n2,b,/,7\n")
    trace = read_trace(paths)
    assert (trace.keys, trace.sizes) == (["http://a/", "http://b/", "http://a/"], [None, 7, None])
    assert read_trace(paths, top_pages=1).times == [1, 3]


def test_files_without_times_are_joined_as_given(files):
    assert read_trace(files("b\n", "a\n")).keys == ["b", "a"]


@pytest.mark.parametrize(("texts", "words"), [(["a\n", lines(1)], "no times"), (["", ""], "empty")])
def test_a_set_that_cannot_be_merged_is_refused(files, texts, words):
    with pytest.raises(InputError, match=words):
        read_trace(files(*texts))


def test_a_file_given_twice_is_refused(files):
    with pytest.raises(InputError, match="twice"):
        read_trace(files(lines(1)) * 2)


@pytest.mark.parametrize("jitter", [3, 30, 1000])
def test_sorting_by_windows_equals_a_stable_sort(monkeypatch, jitter):
    monkeypatch.setattr(merge, "_WINDOW", 16)
    draw = random.Random(jitter)
    rows = [(n + draw.randrange(jitter), str(n)) for n in range(500)]
    trace = Trace([key for _, key in rows], [time for time, _ in rows])
    merge.sort_by_time(trace)
    assert list(zip(trace.times, trace.keys, strict=True)) == sorted(rows, key=lambda row: row[0])


def test_a_long_traces_equal_values_share_one_object(monkeypatch):
    monkeypatch.setattr(read, "_SHORT_TRACE", 0)
    trace = parse("key,size,delay\n" + "/page,5000,0.25\n" * 20_000)
    for column in (trace.keys, trace.sizes, trace.delays):
        assert column[0] is column[-1]


def test_a_set_gives_each_note_once_and_adds_up_its_counts(files):
    timed = log_line(rest=' 200 5 "-" "curl" 0.300 0.250')
    paths = files(*[timed + log_line("POST /a HTTP/1.1")] * 3)
    fetch_times, left_out, _all_at_once = read_trace(paths).notes
    assert fetch_times.startswith(f"{paths[0]} and 2 more: fetch times are from")
    assert f"left out 3 rows (first at line 2 of {paths[0]})" in left_out


def test_a_set_in_which_only_some_files_have_hosts_says_so(files):
    trace = read_trace(files("time,vhost,url\n1,a,/\n3,b,/\n", "time,url\n2,/\n"))
    assert noted(trace, "requests with no host, whose pages count apart from every host's: 1")


def test_columns_of_a_log_without_a_header_are_not_passed_over_in_silence():
    trace = parse("1709294400.1|a.example.org|GET|/a|200\n1709294400.2|b.example.org|GET|/a|200\n")
    assert noted(trace, "--host-column") and noted(trace, "--log-format")


def test_a_rotated_log_may_hold_only_a_malformed_request(tmp_path):
    (old := tmp_path / "access.log.1").write_text(log_line())
    (new := tmp_path / "access.log").write_text(log_line("\\x16\\x03\\x01", rest=" 400 157"))
    assert read_trace([old, new]).keys == ["/a"]
