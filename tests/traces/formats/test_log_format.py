import pytest

from tests.traces.helpers import NOON, columns, left_out, log_line, parse, refusal

CLF = "01/Mar/2024:12:00:00 +0000"


@pytest.mark.parametrize(
    ("format", "line"),
    [
        (
            "$msec|$request_method|$scheme://$host$uri$is_args$args|$bytes_sent|$upstream_response_time",
            f"{NOON}.000|GET|https://a.test/a?b|7|0.100, 0.150",
        ),
        (
            "log_format timed escape=default '$time_local $request '\n"
            "    '$http_user_agent $body_bytes_sent ${request_time}s';",
            f"{CLF} GET /a?b HTTP/2.0 Fetcher (x; y) 7 0.250s",
        ),
        (
            '{"t":"$time_iso8601","ua":"$http_user_agent","r":"$request","n":$bytes_sent,'
            '"u":"$upstream_response_time"}',
            '{"t":"2024-03-01T12:00:00+00:00","ua":"\\"","r":"GET /a?b HTTP/1.1","n":7,"u":"0.25"}',
        ),
        (
            r'LogFormat "%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" %D" timed',
            f'::1 - - [{CLF}] "GET /a?b HTTP/1.1" 200 7 "-" 250000',
        ),
        (
            r"%{%Y-%m-%d %H:%M:%S}t.%{msec_frac}t\t%m\t%U%q\t%B\t%{ms}T 100%%",
            "2024-03-01 12:00:00.000\tGET\t/a?b\t7\t250 100%",
        ),
        (
            "$remote_addr:$remote_port $msec to $upstream_addr: $request $bytes_sent $request_time",
            f"::1:9 {NOON}.000 to 10.0.0.2:80, 10.0.0.3:80: GET /a?b HTTP/1.1 7 0.250",
        ),
        ('%{msec}t %T "%r" %O %{us}T', f'{NOON}000 0 "GET /a?b HTTP/1.1" 7 250000'),
    ],
)
def test_a_servers_own_format_reads_its_lines(format, line):
    trace = parse(f"{line}\nstarting up\n", log_format=format)
    assert columns(trace) == (["/a?b"], [NOON], [7], [0.25])
    assert left_out(trace) == {"not as --log-format has it": (1, 2)}


def test_headers_give_hosts_ranges_and_cache_statuses():
    trace = parse(
        "a.test HEAD /a 206 bytes=0-9 MISS 5\nb.test GET /a 200 - HIT 1\n",
        log_format="%{Host}i %m %U %>s %{Range}i %{X-Cache}o %{ms}T",
    )
    assert trace.keys == ["http://a.test/a", "http://b.test/a"]
    assert (trace.methods, trace.statuses) == (["HEAD", "GET"], [206, 200])
    assert (trace.ranges, trace.delays) == (["bytes=0-9", None], [0.005, None])


def test_flags_choose_among_the_variables():
    trace = parse("k 9\n", log_format="$mine $ms", key_column="mine", size_column="ms")
    assert (trace.keys, trace.sizes) == (["k"], [9])


@pytest.mark.parametrize(
    ("format", "words"),
    [
        ("main", "only the server knows"),
        ("[] ", "single quotes"),
        ("$status", "no field for the request"),
        ("$msec;$uri", "no line"),
    ],
)
def test_a_format_that_cannot_work_is_refused(format, words):
    assert words in refusal(log_line(), log_format=format)


def test_a_predefined_format_by_its_name_and_a_user_with_a_space():
    line = '::1 - ann lee [01/Mar/2024:12:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "x"\n'
    assert parse(line, log_format="combined").sizes == [5]


def test_apaches_cache_status_has_several_words():
    trace = parse("/a cache hit\n/a cache miss: saving\n", log_format="%U %{cache-status}e")
    assert trace.cache_statuses == ["hit", "miss"]
