"""Who asked, and from which page."""

import json

import pytest

from dhproxy.traces.read import read_trace
from dhproxy.traces.trace import Trace, referring_keys
from dhproxy.traces.write import write_trace
from tests.traces.helpers import parse

PAGE = "https://example.org/news"
TAIL = f'[01/Mar/2024:12:00:00 +0000] "GET /a.css HTTP/1.1" 200 5 "{PAGE}" "curl/8.5"'
CADDY = {"uri": "/a.css", "remote_ip": "10.0.0.7", "headers": {"Referer": [PAGE]}}
LOGS = {
    "combined": f"10.0.0.7 - - {TAIL}",
    "site first": f"example.org:443 10.0.0.7 - - {TAIL}",
    "site second": f"10.0.0.7 example.org - {TAIL}",
    "no protocol": f"10.0.0.7 - - {TAIL}".replace(" HTTP/1.1", ""),
    "quote in the agent": f"10.0.0.7 - - {TAIL}".replace("curl", r"\"curl\""),
    "w3c": f"#Fields: c-ip cs-uri-stem cs(Referer)\n10.0.0.7 /a.css {PAGE}",
    "json": json.dumps({"request": CADDY}),
    "table": f"url,client,referrer\n/a.css,10.0.0.7:50123,{PAGE}",
}


@pytest.mark.parametrize("name", LOGS)
def test_the_client_and_the_referer_are_read(name):
    trace = parse(LOGS[name] + "\n")
    assert (trace.keys, trace.clients, trace.referers) == (["/a.css"], ["10.0.0.7"], [PAGE])


def test_an_archive_is_of_one_browser():
    headers = [[], [{"name": "referer", "value": PAGE}], None]
    entries = [{"request": {"url": PAGE, "headers": some}} for some in headers]
    trace = parse(json.dumps({"log": {"entries": entries}}))
    assert (trace.clients, trace.referers) == (["browser"] * 3, [None, PAGE, None])


def test_either_can_be_left_unread():
    trace = parse(LOGS["combined"], client_column="none", referer_column="none")
    assert trace.clients is trace.referers is None


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_both_are_written_and_read_back(tmp_path, name):
    trace = Trace(["/a", "/b"], clients=["2001:db8::1", None], referers=[None, PAGE + "?a,b"])
    assert write_trace(trace, tmp_path / name) == []
    back = read_trace(tmp_path / name)
    assert (back.clients, back.referers) == (trace.clients, trace.referers)


def test_another_sites_page_is_not_taken_for_the_logs_own():
    referers = ["https://search.example/", "https://example.org/", "http://example.org/#top", None]
    trace = Trace(["/", "/a.css", "/b.css", "/c"], referers=referers)
    assert referring_keys(trace) == [None, "/", "/", None]
    trace.hosts = ["search.example"] * 4
    assert referring_keys(trace) == ["/", None, None, None]


def test_a_referer_finds_a_key_that_is_a_url():
    trace = Trace(["http://example.org/news", "http://cdn.example/a"], referers=[None, PAGE])
    assert referring_keys(trace) == [None, "http://example.org/news"]
