"""Two requests three seconds apart, as repositories, small proxies, IIS and more CDNs log them."""

import json

import pytest

from dhproxy.traces.trace import host_and_target
from tests.traces.helpers import NOON, left_out, noted, parse

CLF = "[13/Mar/2024:12:00:0S +0000]"
DAY = NOON + 12 * 86_400
MILLIS = f"{DAY // 10}S000"
CLOUDFRONT = (
    "2024-03-13 12:00:0S AMS1 70 10.0.0.7 GET d1.test /a 203 - x b=1 - Miss id shop.test https 31 "
    "0.250 - TLSv1.3 AES Miss HTTP/2.0"
)
COMMON = f'10.0.0.7 - ann {CLF} "GET /a?b=1 HTTP/1.1" 203'
MANAGER = f'{CLF} {{}}203 - GET https shop.test "/a?b=1" [Client 10.0.0.7] [Length 70] [Gzip 1.5] '
IMPERVA = (
    "fileId=1 sourceServiceName=shop.test siteid=2 requestClientApplication=Fetcher (a; b) "
    f"start={MILLIS} {{}}=shop.test/a requestMethod=GET qstr=b=1 cn1=203 {{}}=REQ_PASSED in=70 "
    "src=10.0.0.7 ver=TLSv1.3 AES"
)
GATEWAY = {
    "clientIP": "10.0.0.7",
    "httpMethod": "GET",
    "requestUri": "/a",
    "httpStatus": 203,
    "sentBytes": 70,
}
ENVOY = {
    "start_time": "2024-03-13T12:00:0SZ",
    "method": "GET",
    "x-envoy-origin-path": "/a?b=1",
    "response_code": 203,
    "response_flags": "-",
    "bytes_sent": 70,
    "duration": 250,
    "x-envoy-upstream-service-time": None,
    "downstream_remote_address": "10.0.0.7:50123",
}


def gateway(**fields):
    return json.dumps({"time": "2024-03-13T12:00:0SZ", "properties": GATEWAY | fields})


def log(row, header=""):
    """A capital S after a digit stands for the second."""
    rows = (row.replace("0S", f"0{second}") for second in (0, 3))
    return header + "".join(f"{row}\n" for row in rows)


TIMED = {
    "artifactory": [
        log("2024-03-13T12:00:0S.000Z|c0ffee|10.0.0.7|ann|GET|/a?b=1|203|-1|70|250|Fetcher|1, 2"),
        log("2024-03-13T12:00:0S.000Z|c0ffee|10.0.0.7|ann|GET|/a?b=1|203|70|0|250|Fetcher"),
    ],
    "artifactory-6": [log("2024031312000S|250|REQUEST|10.0.0.7|ann|GET|/a?b=1|HTTP/1.1|203|70")],
    "nexus": [
        log(f'{COMMON} - 70 250 "Fetcher (a)" [qtp12-34]'),
        log(f'{COMMON} 0 70 250 "Fetcher (a)" [qtp12-34]'),
        log(f'{COMMON} 70 250 "Fetcher (a)" [qtp12-34]'),
        log(f'{COMMON} - 70 250 "Fetcher (a)"'),
    ],
    "npmplus": [log(f'{CLF} shop.test 10.0.0.7 0.250 "GET /a?b=1 HTTP/2.0" 203 70 99 - A (b c)')],
    "iis": [
        log("10.0.0.7, -, 03/13/24, 12:00:0S, W3SVC1, W, ::2, 250, 31, 70, 203, 0, GET, /a, b=1,")
    ],
    "cloudfront": [log(CLOUDFRONT.replace(" ", "\t"))],
    "squid": [
        log(
            f'{DAY // 10}S.000  250 10.0.0.7 TCP_MISS/203 70 GET http://x/a?b=1 - D/- a/b "-" "A b"'
        )
    ],
    "w3c": [
        log(
            f'2024-03-13 12:00:0S.000 10.0.0.7 /a b=1 "A b" 203 70 {taken}',
            "#Software: IIS Advanced Logging Module\n#Fields:  date-local time-local c-ip "
            f"cs-uri-stem cs-uri-query cs(User-Agent) sc-status sc-bytes {name}\n",
        )
        for name, taken in (("TimeTakenMS", "250"), ("time-taken", "00:00:00.250"))
    ],
    "jsonl": [
        log(gateway(requestQuery="b=1&X-AzureApplicationGateway-LOG-ID=0S", timeTaken=250)),
        log(gateway(originalRequestUriWithArgs="/a?b=1", originalHost="x", timeTaken=0.25)),
        log(gateway(requestQuery="b=1", serverResponseLatency="0.250", timeTaken=0.3)),
        log(json.dumps(ENVOY)),
        log("edge   | " + json.dumps(ENVOY)),
    ],
    "log": [
        log(f'shop.test 10.0.0.7 0.250 {CLF} (0 s) "GET /a?b=1 HTTP/1.1" 203 70'),
        log("INFO 2024-03-13 12:00:0S 10.0.0.7 GET /a?b=1 203 70 250ms"),
    ],
}
UNTIMED = {
    "bunny": [log(f"MISS|203|{MILLIS}|70|12|10.0.0.7|-|https://shop.test/a?b=1|DE|A b|c0ffee|NL")],
    "nginx-proxy-manager": [
        log(MANAGER.format("MISS 502, 200 ") + '[Sent-to app] "A b" "-"'),
        log(MANAGER.format("") + '"A b" "-"'),
    ],
    "cef": [
        log("CEF:0|Incapsula|SIEMintegration|1|1|Normal|0| " + IMPERVA.format("request", "act")),
        log(
            "LEEF:0.1|Incapsula|SIEMintegration|1.0|Normal|" + IMPERVA.format("url", "cat"),
            "accountId:1\nconfigId:2\nformat:LEEF\n|==|\n",
        ),
    ],
    "w3c": [
        log(
            '"2024-03-13" "12:00:0S" "10.0.0.7" "2" "shop.test/a" "b=1" "203" "70"',
            "#Fields: date time c-ip s-siteid cs-uri cs-uri-query sc-status cs-bytes\n",
        )
    ],
    "csv": [
        log("2024-03-13,12:00:0S,10.0.0.7,GET,/a?b=1,203,70,/from"),
        log("13.03.2024;12:00:0S;10.0.0.7;/a?b=1;203;70", "Tag;Uhr;Client;URL;Status;Bytes\n"),
        log(
            "2024-03-13,12:00:0S,10.0.0.7,/a,b=1,203,,70",
            "request_date,request_time,ip,url,query,status,size,bytes\n",
        ),
    ],
}
SAMPLES = [
    pytest.param(format, text, delay, id=f"{format} {number}")
    for logs, delay in ((TIMED, 0.25), (UNTIMED, None))
    for format, texts in logs.items()
    for number, text in enumerate(texts)
]


@pytest.mark.parametrize(("format", "text", "delay"), SAMPLES)
def test_each_is_read_whole_with_no_flags(format, text, delay):
    for trace in (parse(text), parse(text, format=format)):
        assert (trace.format, trace.times) == (format, [DAY, DAY + 3])
        assert [host_and_target(key)[1] for key in trace.keys] == ["/a?b=1"] * 2
        assert (trace.statuses, trace.sizes) == ([203] * 2, [70] * 2)
        assert (trace.clients, trace.delays) == (["10.0.0.7"] * 2, delay and [delay] * 2)


def test_a_site_before_a_request_in_no_known_layout_is_in_the_key():
    line = f'{{}}.test 10.0.0.7 - - {CLF} (0 s) "GET / HTTP/1.1" 200 5'
    assert parse(log(line.format("a")) + log(line.format("b"))).keys[:2] == [
        "http://a.test/",
        "http://b.test/",
    ]


@pytest.mark.parametrize(
    "line",
    [
        '2024-03-13T12:00:00Z lb 10.0.0.1:9 10.0.0.2:80 0.1 0.2 0.1 - - 31 70 "{} " "-" - -',
        '[2024-03-13T12:00:00Z] "{}" 0 - 31 70 260 - "-" "-" "-" "-" "10.0.0.2:80"',
    ],
)
def test_a_tcp_connection_is_left_out_and_counted(line):
    request = line.replace("{} ", "{}").format("GET /a HTTP/1.1")
    trace = parse(f"{request}\n{request}\n{line.format('- - -')}\n")
    assert (trace.keys, left_out(trace)) == (["/a"] * 2, {"no HTTP request": (1, 3)})


@pytest.mark.parametrize(
    ("action", "status"),
    [("CACHED_FRESH", "hit"), ("CACHED_VALIDATED", "revalidated"), ("PASSED", "miss")],
)
def test_impervas_actions_are_cache_statuses(action, status):
    assert parse(UNTIMED["cef"][0].replace("PASSED", action)).cache_statuses == [status] * 2


def test_akamai_escapes_the_referer():
    record = {"reqTimeSec": "1", "reqPath": "a", "referer": "https%3A%2F%2Fshop.test%2F"}
    assert parse(json.dumps(record)).referers == ["https://shop.test/"]


@pytest.mark.parametrize("options", [{}, {"log_format": '%h %t "%r" %>s %b'}])
def test_times_that_start_with_the_day_of_the_month(options):
    stamps = ["30:23:53:25", "31:23:59:59", "01:00:00:01", "31:23:59:58", "01:00:00:02"]
    trace = parse("".join(f'pc.test [{at}] "GET /a HTTP/1.0" 200 5\n' for at in stamps), **options)
    assert [time - trace.times[0] for time in trace.times] == [0, 86_793, 86_794, 86_796, 86_797]
    assert trace.clients == ["pc.test"] * 5
    assert noted(trace, "a day but no month")


def test_metas_block_trace_leaves_out_writes():
    trace = parse(
        "op_time,block_id,io_size,op_name\n1,a,70,getChunkData.Permanent\n"
        "2,b,70,putChunk.Permanent\n3,c,70,getChunkData.NotInitialized\n"
    )
    assert (trace.keys, left_out(trace)) == (["a", "c"], {"not a GET or HEAD": (1, 3)})
    assert noted(trace, "left out 1 row")


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("key,query\na,b=1\n", "--query-column"),
        ("path,raw_query_text\n/a,b=1\n", "--query-column"),
        ("path,edge.site\n/a,shop.test\n", "--host-column"),
        ("path,wire_bytes\n/a,70\n", "--size-column"),
    ],
)
def test_a_query_host_or_size_that_is_not_used_is_named(text, flag):
    assert noted(parse(text), flag)
