import json

import pytest

from dhproxy.traces.input.json_values import MAX_DEPTH
from dhproxy.traces.input.source import BLOCK
from tests.traces.helpers import NOON, columns, left_out, parse, refusal

RECORDS = [{"time": 0.5, "url": "/a", "size": 10}, {"time": 1.5, "url": "/b", "size": 20}]


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(json.dumps, RECORDS)),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps({"count": 2, "requests": RECORDS, "next": None}),
        json.dumps({"results": RECORDS}, indent=2),
    ],
)
def test_layouts_of_the_same_records(text):
    assert columns(parse(text)) == (["/a", "/b"], [0.5, 1.5], [10, 20], None)


@pytest.mark.parametrize(
    "record",
    [
        {"time": "2024-03-01T12:00:00.000Z", "method": "GET", "target": "/a", "bytes": 5},
        {"ts": NOON, "request": {"method": "GET", "uri": "/a"}, "size": 5, "user": {"id": 1}},
        {"msec": f"{NOON}.000", "request": "GET /a HTTP/1.1", "body_bytes_sent": "5"},
        {"EdgeStartTimestamp": NOON * 10**9, "ClientRequestURI": "/a", "EdgeResponseBytes": 5},
        {"timestamp": NOON, "url": "/a", "size": 5, "events": [{"key": "b"}]},
    ],
)
def test_usual_field_names(record):
    assert columns(parse(json.dumps(record))) == (["/a"], [NOON], [5], None)


def test_a_nested_field_can_be_named():
    text = '{"at": 5, "cache": {"name": "a"}}\n'
    assert "'at', 'cache.name' with --key-column" in refusal(text)
    trace = parse(text, key_column="cache.name", time_column="at", time_unit="ms")
    assert (trace.keys, trace.times) == (["a"], [0.005])


def test_numbers_used_as_keys_keep_their_digits():
    keys = ["9007199254740993", "9007199254740992", "1.0", "1"]
    assert parse("".join(f'{{"id": {key}}}\n' for key in keys)).keys == keys


def test_an_array_may_hold_bare_keys():
    assert parse("[3, 4, 3]").keys == parse('["3", "4", "3"]').keys == ["3", "4", "3"]


def test_lines_that_are_not_requests_are_counted():
    trace = parse('{"msg": "started"}\n{"key": "a"}\n[1]\n{"key": null}\n{"key": "b"}\n{"key": "c')
    assert trace.keys == ["a", "b"]
    assert left_out(trace) == {"no key": (2, 1), "not a JSON object": (2, 3)}


def test_escapes_that_json_or_utf8_forbid_stay_as_text():
    assert parse('{"key": "/\\x22"}\n{"key": "/\\ud800"}\n').keys == ["/\\x22", "/\\ud800"]


def test_values_may_span_blocks():
    keys = [str(n) * (n % 50 + 1) for n in range(2000)] + ["x" * 3 * BLOCK]
    assert parse(json.dumps([{"key": key} for key in keys])).keys == keys


@pytest.mark.parametrize("end", ["", '{"key": "b'])
def test_a_cut_off_array_is_reported_with_its_line(end):
    assert "cut off at line 3" in refusal('[\n{"key": "a"},\n' + end)


@pytest.mark.parametrize("wrap", ["{}", "[{}]"])
def test_nesting_has_a_limit(wrap):
    def nested(depth):
        return wrap.format('{"key":"a","x":' + "[" * (depth - 1) + "]" * (depth - 1) + "}")

    assert parse(nested(MAX_DEPTH)).keys == ["a"]
    for depth in (MAX_DEPTH + 1, 100_000):
        assert f"line 1 is nested deeper than the limit of {MAX_DEPTH}" in refusal(nested(depth))


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def test_the_proxys_own_log_gives_the_wait_and_not_a_slow_clients_time():
    row = {"target": "/a", "outcome": "miss", "wait_seconds": 0.06, "duration_seconds": 3.0}
    assert parse(lines(row)).delays == [0.06]


def test_a_path_gets_its_request_query():
    assert parse(lines({"path": "/a", "request_query": "v=1"})).keys == ["/a?v=1"]


def test_what_is_no_request_line_is_no_page():
    trace = parse(lines({"request": "GET /a HTTP/1.1"}, {"request": "\x16\x03\x01"}))
    assert (trace.keys, left_out(trace)) == (["/a"], {"no key": (1, 2)})
