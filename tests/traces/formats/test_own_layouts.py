"""Layouts that operators compose, and applications' own: a field is read right, or is noted."""

import json

import pytest

from tests.traces.helpers import noted, parse

CLF = "[13/Mar/2024:12:00:00 +0000]"
GET = '"GET /a?b=1 HTTP/1.1"'
KEYS = ["http://a.test/a?b=1", "http://b.test/a?b=1"]


def two_sites(line):
    return "".join(line.replace("SITE", site) + "\n" for site in ("a.test", "b.test"))


def record(**fields):
    return json.dumps(fields)


@pytest.mark.parametrize(
    "line",
    [
        f"10.0.0.7 - - {CLF} SITE {GET} 203 7000 0.250",
        f'10.0.0.7 0.250 MISS {CLF} SITE {GET} 203 7000 "-" "A b"',
        f'10.0.0.7 0.250 - {CLF} SITE {GET} 203 7000 "-" "A b"',
        f'10.0.0.7 - - SITE {CLF} {GET} 203 7000 "-" "A b" 0.250',
        f'SITE 10.0.0.7 0.250 {CLF} {GET} 203 7000 "-" "A b"',
        f'10.0.0.7 SITE {CLF} GET "/a" "b=1" 203 7000 0.250',
        f'"{CLF[1:-1]}" request={GET} host=SITE request_length=31 status=203 bytes=7000 urt=0.250',
        f'SITE - [2024-03-13T12:00:00.5Z] {GET} 203 31 7000 "-" "A b" "10.0.0.7:9" "10.0.0.2:80" '
        'x_forwarded_for:"10.0.0.7, ::1" x_forwarded_proto:"http" vcap_request_id:"c0ffee" '
        "response_time:0.250000 gorouter_time:0.000400",
        '2024-03-13T12:00:00+00:00 heroku[router]: at=info method=GET path="/a?b=1" host=SITE '
        'fwd="10.0.0.7" dyno=web.1 connect=1ms service=250ms status=203 bytes=7000',
        record(
            timestamp="2024-03-13T12:00:00Z",
            url={"domain": "SITE", "path": "/a", "query": "b=1"},
            http={
                "request": {"bytes": 31},
                "response": {"status_code": 203, "body": {"bytes": 7000}},
            },
            event={"duration": 250_000_000},
        ),
        record(
            started_at=1_710_331_200_000,
            request={"uri": "/a?b=1", "size": 31, "headers": {"host": "SITE"}},
            response={"status": 203, "size": 7000},
            latencies={"request": 260, "proxy": 250},
        ),
        record(
            time=1_710_331_200_000,
            hostname="web1",
            req={"url": "/a?b=1", "headers": {"host": "SITE", "content-length": "31"}},
            res={"statusCode": 203, "headers": {"content-length": "7000"}},
            responseTime=250,
        ),
    ],
)
def test_every_field_is_found_wherever_it_stands(line):
    trace = parse(two_sites(line))
    assert (trace.keys, trace.statuses) == (KEYS, [203] * 2)
    assert (trace.sizes, trace.delays) == ([7000] * 2, [0.25] * 2)
    assert int(trace.times[0]) == 1_710_331_200


@pytest.mark.parametrize("clients", ["10.0.0.7", "10.0.0.7, 10.0.0.8, 10.0.0.9"])
def test_a_user_is_no_site(clients):
    trace = parse(two_sites(f"{clients} - SITE {CLF} {GET} 200 70"))
    assert trace.keys == ["/a?b=1"] * 2


@pytest.mark.parametrize("size", [404, 5000])
def test_the_size_in_apaches_tls_log_is_no_status(size):
    trace = parse(f"{CLF} 10.0.0.7 TLSv1.3 TLS_AES_256_GCM_SHA384 {GET} {size}\n")
    assert (trace.statuses, trace.sizes) == (None, [size])


def test_the_start_of_a_longer_number_is_no_status():
    assert parse(f"{CLF} 10.0.0.7 {GET} 5000\n").statuses is None


@pytest.mark.parametrize(
    "line", [f"10.0.0.7 - - {CLF} 250000 {GET} 200 70", f"10.0.0.7 {CLF} {GET} 200 31 70 0.250"]
)
def test_a_number_that_could_be_the_size_or_the_fetch_time_is_noted(line):
    assert noted(parse(line + "\n"), "a number with no unit")


def test_a_row_that_is_no_request_does_not_hide_a_tables_columns():
    row = "2024-03-13T12:00:00+00:00|10.0.0.7|SITE|GET|/a?b=1|203|7000\n"
    trace = parse(two_sites(row.strip()) * 5 + "2024-03-13T12:00:00+00:00|10.0.0.7|_|-|-|400|0\n")
    assert (trace.keys, trace.sizes) == (KEYS * 5, [7000] * 10)
    assert noted(trace, "left out 1 row")


@pytest.mark.parametrize("delimiter", "|\t")
def test_a_table_with_no_header_may_have_whole_request_lines(delimiter):
    row = "1710331200.250|10.0.0.7|SITE|GET /a?b=1 HTTP/1.1|203|7000".replace("|", delimiter)
    junk = "1710331200.500|10.0.0.7|_|\\x16\\x03|400|0\n".replace("|", delimiter)
    trace = parse(two_sites(row) + two_sites(row.replace("GET", "POST")) + junk)
    assert (trace.keys, trace.statuses, trace.sizes) == (KEYS, [203] * 2, [7000] * 2)


def test_a_responses_date_is_not_offered_where_the_line_has_a_time():
    fields = record(request={"uri": "/a"}, resp_headers={"Date": ["Wed, 13 Mar 2024 12:00:00 GMT"]})
    trace = parse(f"2024/03/13 12:00:00.000\tINFO\thttp.log.access\thandled request\t{fields}\n")
    assert trace.times and not noted(trace, "no times")
