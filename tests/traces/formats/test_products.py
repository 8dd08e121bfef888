"""One miss and one hit, as each product logs them."""

import json

import pytest

from dhproxy.traces.input.source import BLOCK
from dhproxy.traces.trace import CacheStatus, host_and_target
from tests.traces.helpers import NOON, log_line, noted, parse, refusal

CLF = "[01/Mar/2024:12:00:00 +0000]"
ISO = "2024-03-01T12:00:00Z"
GET = '"GET /a?b=1 HTTP/1.1"'
URL = "https://shop.test/a?b=1"
COMBINED = f'10.0.0.1 - - {CLF} {GET} 203 70 "-" "Fetcher (a, b)"'
ELB = f'{ISO} lb 10.0.0.1:9 10.0.0.2:80 0.001 0.25 0.002 203 200 31 70 "GET {URL} HTTP/1.1" "x" - -'
S3 = f'9f photos {CLF} 10.0.0.1 - 7E REST.GET.OBJECT a {GET} 203 - 70 99 260 250 "-" "x" -'
ENVOY = f'[{ISO}] {GET} 203 - {{}}31 70 260 250 "-" "x" "id" "shop.test" "10.0.0.2:80"'
HAPROXY = (
    "10.0.0.1:9 [01/Mar/2024:12:00:00.000] in~ web/w1 1/0/2/250/+260 203 +70 - - ---- "
    "1/1/0/0/0 0/0 "
)
LINES = [
    ("elb", ELB),
    ("alb", f'h2 {ELB} arn:x "Root=1" "shop.test"'),
    ("s3", S3),
    ("s3", f"{S3} aG9zdA== SigV4 AES AuthHeader shop.test TLSv1.3 - -"),
    ("envoy", ENVOY.format("")),
    ("envoy", ENVOY.format('via_upstream - "-" ') + " outbound|80||web 10.0.0.3:1"),
    ("haproxy", HAPROXY + GET),
    ("haproxy", f"{HAPROXY}{{shop.test|a b}} {{}} {GET} 0/0/0/0/0 shop.test/TLSv1.3/AES"),
    ("traefik", f'{COMBINED} 12 "web@docker" "http://10.0.0.2:80" 250ms'),
    ("ingress-nginx", f"{COMBINED} 31 0.260 [ns-web-80] [] 10.0.0.2:80 70 0.250 203 c0ffee"),
    (
        "ingress-nginx",
        f"{COMBINED} 31 0.260 [ns-web-80] [] 10.0.0.2:80, 10.0.0.3:80 0, 70 0.050, 0.200 - c",
    ),
    ("log", f"{COMBINED} 0.260 0.250"),
    ("log", f'{COMBINED} "10.0.0.7, 10.0.0.8" 0.250 0.260 .'),
    ("log", f"{COMBINED} 0.260 0.050, 0.200"),
    ("log", f'{COMBINED} rt=0.260 uct="0.001" uht="0.100" urt="0.250"'),
    ("log", f"{COMBINED} request_time_ms=250"),
    ("ltsv", f"host:10.0.0.1\ttime:{CLF}\treq:{GET[1:-1]}\tstatus:203\tsize:70\tapptime:0.25"),
    ("logfmt", f'time={ISO} method=GET path="/a?b=1" status=203 bytes=70 duration=250ms'),
    (
        "w3c",
        "#Software: Microsoft Internet Information Services 10.0\n"
        "#Fields: date time cs-method cs-uri-stem cs-uri-query cs(User-Agent) sc-status sc-bytes "
        'time-taken\n2024-03-01 12:00:00 GET /a b=1 "a ""b"" c" 203 70 250',
    ),
]
RECORDS = {
    "Caddy": {
        "ts": NOON,
        "request": {"remote_ip": "::1", "method": "GET", "host": "shop.test", "uri": "/a?b=1"},
        "bytes_read": 31,
        "duration": 0.25,
        "size": 70,
        "status": 203,
    },
    "Traefik": {
        "RequestHost": "shop.test",
        "RequestMethod": "GET",
        "RequestPath": "/a?b=1",
        "DownstreamStatus": 203,
        "DownstreamContentSize": 70,
        "OriginDuration": 250_000_000,
        "Duration": 260_000_000,
        "StartUTC": ISO,
        "time": "2024-03-01T12:00:01Z",
    },
    "Envoy": {
        "start_time": ISO,
        "method": "GET",
        "path": "/a?b=1",
        "authority": "shop.test",
        "response_code": 203,
        "bytes_sent": 70,
        "upstream_service_time": "250",
    },
}


def cloudflare(state, ms, host="shop.test"):
    return {
        "EdgeStartTimestamp": ISO,
        "ClientRequestHost": host,
        "ClientRequestURI": "/a?b=1",
        "EdgeResponseStatus": 203,
        "EdgeResponseBytes": 70,
        "CacheCacheStatus": state,
        "OriginResponseDurationMs": ms,
    }


def akamai(state, ms):
    return {
        "reqTimeSec": f"{NOON}.0",
        "reqHost": "shop.test",
        "reqPath": "a",
        "queryStr": "b=1",
        "statusCode": "203",
        "bytes": "70",
        "cacheStatus": state,
        "turnAroundTimeMSec": ms,
    }


def fastly(state, ms):
    return {
        "time_start": ISO,
        "time_elapsed": ms * 1000,
        "host": "shop.test",
        "url": "/a?b=1",
        "request": "GET",
        "response_state": state,
        "status": 203,
        "response_body_size": 70,
    }


def google(state, ms):
    request = {"requestUrl": URL, "status": 203, "responseSize": "70", "latency": f"{ms / 1000}s"}
    return {"timestamp": ISO, "httpRequest": request | state}


def azure(state, ms):
    return {
        "time": ISO,
        "properties": {
            "requestUri": URL,
            "httpStatusCode": "203",
            "responseBytes": "70",
            "cacheStatus": state,
            "timeToFirstByte": str(ms / 1000),
            "timeTaken": "9",
        },
    }


def jsonl(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def first_row(trace):
    _, target = host_and_target(trace.keys[0])
    return target, trace.times[0], trace.statuses[0], trace.sizes[0], round(trace.delays[0], 6)


def realtime(state, seconds):
    request = f"{NOON}.000 ::1 {seconds} 203 70 GET https shop.test /a?b=1 31 AMS1 id d1.test 9"
    return f"{request} HTTP/2.0 IPv6 x - - b=1 {state} -\n".replace(" ", "\t")


ROW = ("/a?b=1", NOON, 203, 70, 0.25)
CACHES = {
    "Cloudflare": jsonl(cloudflare("miss", 250), cloudflare("hit", 0)),
    "Akamai": jsonl(akamai("0", "250"), akamai("1", "1")),
    "Fastly": jsonl(fastly("MISS-CLUSTER", 250), fastly("HIT-CLUSTER", 1)),
    "Google Cloud": jsonl(google({}, 250), google({"cacheHit": True}, 1)),
    "Azure": jsonl(azure("MISS", 250), azure("REMOTE_HIT", 1)),
    "Azure, batched": jsonl({"records": [azure("MISS", 250)]}, {"records": [azure("HIT", 1)]}),
    "nginx": f"{COMBINED} 0.260 0.250 EXPIRED\n{COMBINED} 0.001 - STALE\n",
    "nginx, status first": f"{COMBINED.replace('- [', 'MISS [')} 0.250\n"
    f"{COMBINED.replace('- [', 'HIT [')} 0.001\n",
    "dhproxy": f"{COMBINED} miss 0.250000 absent\n{COMBINED} hit 0.000010 -\n",
    "HAProxy": f"{HAPROXY}{GET}\n{HAPROXY.replace('w1 1/0/2/250', '<CACHE> 1/0/0/0')}{GET}\n",
    "Envoy": f"{ENVOY}\n{ENVOY.replace('203 -', '203 RFCF')}\n".format("", ""),
    "CloudFront, real time": realtime("Miss", 0.25) + realtime("Hit", 0.001),
    "CloudFront, from Athena": "date,time,bytes,uri,status,query_string,result_type,time_taken\n"
    "2024-03-01,12:00:00,70,/a,203,b=1,Miss,0.25\n2024-03-01,12:00:00,70,/a,203,b=1,Hit,0.001\n",
    "W3C": "#Fields: date time cs-uri sc-status bytes time-taken cached\n"
    "2024-03-01 12:00:00 /a?b=1 203 70 0.25 0\n2024-03-01 12:00:00 /a?b=1 203 70 0 1\n",
    "Squid, combined": f"{COMBINED} TCP_MISS:HIER_DIRECT 0.250\n"
    f"{COMBINED} TCP_MEM_HIT:HIER_NONE 0.001\n",
    "Squid": f"{NOON}.000 250 ::1 TCP_MISS/203 70 GET {URL} - HIER_DIRECT/::2 text/css\n"
    f"{NOON}.000   1 ::1 TCP_MEM_HIT/203 70 GET {URL} - HIER_NONE/- text/css\n",
    "CloudFront": "#Fields: date time sc-bytes cs-uri-stem sc-status cs-uri-query x-forwarded-for "
    "x-edge-result-type time-taken\n"
    "2024-03-01\t12:00:00\t70\t/a\t203\tb=1\t::1, ::2\tMiss\t0.250\n"
    "2024-03-01\t12:00:00\t70\t/a\t203\tb=1\t-\tHit\t0.001\n",
}


@pytest.mark.parametrize(("format", "line"), LINES)
def test_lines_of_proxies_and_load_balancers(format, line):
    trace = parse(line + "\n")
    assert (trace.format, first_row(trace)) == (format, ROW)
    assert first_row(parse(line + "\n", format=format)) == ROW


@pytest.mark.parametrize("name", RECORDS)
def test_records_of_proxies(name):
    trace = parse(jsonl(RECORDS[name]))
    assert (first_row(trace), trace.hosts, trace.methods) == (ROW, ["shop.test"], ["GET"])


@pytest.mark.parametrize("name", CACHES)
def test_a_hit_has_no_fetch_time(name):
    trace = parse(CACHES[name])
    assert (first_row(trace), trace.delays[1]) == (ROW, None)
    assert trace.cache_statuses == [CacheStatus.MISS, CacheStatus.HIT]


def test_cloudfronts_real_time_log_has_the_viewers_host_in_another_field():
    record = {"cs-host": "shop.test", "x-host-header": "d1.test", "c-ip-version": "IPv4"}
    for text in (realtime("Miss", 1), jsonl(record | {"cs-uri-stem": "/a"})):
        assert parse(text).hosts == ["shop.test"]


@pytest.mark.parametrize(
    "text",
    [
        "url,test,status,delay\n/a,pass,MISS,0.25\n/a,pass,HIT,0.001\n",
        jsonl(*({"url": "/a", "edge": {"r": r}, "delay": 0.25} for r in ("TCP_MISS", "TCP_HIT"))),
    ],
)
def test_a_cache_status_under_any_name_is_told_by_its_values(text):
    trace = parse(text)
    assert (trace.delays, trace.cache_statuses) == ([0.25, None], ["miss", "hit"])
    assert noted(trace, "--cache-column")
    assert parse(text, cache_column="none").cache_statuses is None


def test_caddys_console_log():
    record = RECORDS["Caddy"] | {"request": {"proto": "HTTP/2.0", "uri": "/a?b=1"}}
    del record["ts"]
    line = f"2024/03/01 12:00:00.000\tINFO\thttp.log.access\thandled request\t{jsonl(record)}"
    assert first_row(parse(line * 2)) == ROW


def test_haproxy_gives_a_page_one_key_over_either_protocol():
    trace = parse(f'{HAPROXY}{GET}\n{HAPROXY}"GET {URL} HTTP/2.0"\n')
    assert (trace.keys, trace.cache_statuses) == (["/a?b=1"] * 2, None)


def test_cloudflares_zero_means_that_the_origin_was_not_asked():
    assert parse(jsonl(cloudflare("unknown", 0), cloudflare("miss", 9))).delays == [None, 0.009]


def test_akamai_says_apart_what_could_not_be_cached():
    trace = parse(jsonl(akamai("0", "5") | {"cacheable": "0", "range": "0-9"}))
    assert (trace.cache_statuses, trace.ranges) == ([CacheStatus.UNCACHEABLE], ["bytes=0-9"])


def test_a_field_that_first_shows_late_is_read():
    early = jsonl(google({}, 250)) * (2 * BLOCK // 100)
    trace = parse(early + jsonl(google({"cacheHit": True}, 1)))
    assert (trace.cache_statuses[-1], trace.delays[-2:]) == (CacheStatus.HIT, [0.25, None])


@pytest.mark.parametrize(
    "text",
    [
        jsonl(*(cloudflare("miss", 1, host) for host in ("a.test", "B.test", "a.test:443"))),
        "".join(f"{host}:443 {COMBINED}\n" for host in ("a.test", "b.test", "a.test")),
        "".join(f'{COMBINED} "{host}"\n' for host in ("a.test", "b.test", "a.test")),
        "".join(COMBINED.replace("-", host, 1) + "\n" for host in ("a.test", "b.test", "a.test")),
        "".join(f"{HAPROXY}{{x|{host}}} {GET}\n" for host in ("a.test", "b.test", "a.test")),
        "host,url\na.test,/a?b=1\nb.test,/a?b=1\na.test,/a?b=1\n",
    ],
)
def test_of_several_hosts_each_has_its_own_keys(text):
    trace = parse(text)
    assert trace.keys == [f"http://{host}.test/a?b=1" for host in "aba"]
    assert noted(trace, "names 2 hosts")
    assert parse(text, host_column="none").keys == ["/a?b=1"] * 3


@pytest.mark.parametrize(
    "text",
    [
        "host,url\n10.0.0.1,/a\n10.0.0.2,/a\n",
        "host,url\n" + "".join(f"pc{n}.test,/a\n" for n in range(30)),
        "".join(log_line().replace("10.0.0.1 -", f"pc{n}.test ann") for n in range(2)),
        "".join(log_line("GET /a").replace("10.0.0.1", f"pc{n}.test") for n in range(2)),
    ],
)
def test_clients_are_not_taken_for_hosts(text):
    trace = parse(text)
    assert (set(trace.keys), trace.hosts) == ({"/a"}, None)


def test_a_line_outside_its_files_layout_keeps_its_request():
    trace = parse(f"{HAPROXY}{GET}\n" * 2 + f'{HAPROXY}"GET /cut HTTP/1.\n')
    assert (trace.keys[2], trace.delays) == ("/cut", [0.25, 0.25, None])


def test_a_named_layout_that_does_not_fit_is_refused():
    assert "--log-format" in refusal(log_line(), format="envoy")


def test_an_added_number_without_a_unit_is_noted_and_not_guessed():
    trace = parse(f"{COMBINED} 250000\n")
    assert trace.delays is None
    assert noted(trace, "a number with no unit")


def test_a_request_time_beside_an_empty_upstream_time_is_no_fetch_time():
    assert parse(f"{COMBINED} 0.001 -\n").delays is None
