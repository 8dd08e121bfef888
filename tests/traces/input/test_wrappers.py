import gzip
import json

import pytest

from tests.traces.helpers import NOON, left_out, log_line, parse, refusal

LATER = "2024-03-01T12:00:09.5Z"


def docker(text):
    return json.dumps({"log": text, "stream": "stdout", "time": LATER}) + "\n"


WRAPPERS = [
    lambda line: docker(line + "\n"),
    lambda line: f"{LATER} stdout F {line}\n",
    lambda line: f"{LATER} web1 nginx[7]: {line}\n",
    lambda line: f"<134>{LATER} cache-ams logs[7]: {line}\n",
    lambda line: f'<134>1 {LATER} web1 app 7 - [a@1 b="c\\]"] {line}\n',
    lambda line: docker(f"{LATER} web1 app: {line}\n"),
    lambda line: json.dumps({"__REALTIME_TIMESTAMP": f"{NOON + 9}500000", "MESSAGE": line}) + "\n",
    lambda line: json.dumps({"id": "7", "timestamp": LATER, "message": line}) + "\n",
    lambda line: f"[pod/web-1/nginx] {LATER} stdout F {line}\n",
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize(
    ("line", "time"),
    [
        (log_line().strip(), NOON),
        (json.dumps({"ts": NOON, "url": "/a", "size": 5}), NOON),
        ('::1 - - "GET /a HTTP/1.1" 200 5', NOON + 9.5),
        ('{"url": "/a", "size": 5}', NOON + 9.5),
    ],
)
def test_a_wrapper_comes_off_and_gives_a_time_to_lines_without_one(wrap, line, time):
    trace = parse(wrap("starting") + wrap(line) * 2)
    assert (trace.keys, trace.times, trace.sizes) == (["/a"] * 2, [time] * 2, [5] * 2)
    assert list(left_out(trace).values()) == [(1, 1)]


@pytest.mark.parametrize("own", [{"url": "/b"}, {"httpRequest": {"requestUrl": "/b"}}])
def test_a_record_with_a_key_of_its_own_is_no_wrapper(own):
    assert parse(json.dumps(own | {"message": log_line()}) + "\n").keys == ["/b"]


def test_a_line_in_pieces_is_joined():
    key = "/" + "a" * 20_000
    line = json.dumps({"url": key})
    start, end = line[:16_384], line[16_384:]
    assert parse(docker(start) + docker(end + "\n")).keys == [key]
    assert parse(f"{LATER} stdout P {start}\n{LATER} stdout F {end}\n").keys == [key]


def test_syslogs_dates_run_on_over_the_new_year():
    stamps = ["Dec 31 23:59:59", "Jan  1 00:00:01"]
    trace = parse("".join(f'{stamp} web1 app: "GET /a HTTP/1.1" 200 5\n' for stamp in stamps))
    assert (trace.times[1] - trace.times[0], trace.out_of_order) == (2, 0)


def test_a_log_format_may_describe_the_line_with_its_wrapper_or_without():
    line = f"{LATER} web1 app: /a|5\n"
    for format in ("$time_iso8601 $hostname app: $uri|$bytes_sent", "$uri|$bytes_sent"):
        trace = parse(line, log_format=format)
        assert (trace.keys, trace.times) == (["/a"], [NOON + 9.5])


def test_columns_chosen_by_position_count_the_whole_line():
    assert parse(f"{LATER} stdout F a\n" * 2, key_column="4").keys == ["a", "a"]


def test_a_table_whose_rows_look_wrapped_stays_a_table():
    trace = parse("time client user url\n" + f"{LATER} ::1 - /a\n" * 3)
    assert (trace.keys, trace.times) == (["/a"] * 3, [NOON + 9.5] * 3)


def test_gzip_data_after_text_is_refused():
    joined = log_line().encode() + gzip.compress(log_line().encode(), mtime=0)
    assert "gzip data from line 2" in refusal(joined)
