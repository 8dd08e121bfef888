import json

import pytest

from dhproxy.traces.input.text import MAX_LINE
from tests.traces.helpers import NOON, columns, parse, refusal


def entry(second, url, method="GET", **response):
    return {
        "startedDateTime": f"2024-03-01T13:00:0{second}.000+01:00",
        "time": 250,
        "request": {"method": method, "url": url},
        "response": response,
    }


def archive(*entries, indent=None):
    pages = [{"id": "page_1", "title": '"entries": ['}]
    return json.dumps(
        {"log": {"version": "1.2", "pages": pages, "entries": entries}}, indent=indent
    )


@pytest.mark.parametrize("indent", [None, 2])
def test_reads_sent_to_a_server_are_put_in_time_order(indent):
    text = archive(
        entry(2, "https://x/b", bodySize=-1, content={"size": 20}),
        entry(1, "https://x/a", bodySize=10, content={"size": 99}),
        entry(3, "https://x/c", "POST"),
        entry(4, "data:image/png;base64,AAAA"),
        indent=indent,
    )
    keys = ["https://x/a", "https://x/b"]
    assert columns(parse(text)) == (keys, [NOON + 1, NOON + 2], [10, 20], [0.25, 0.25])


def test_a_response_body_may_be_longer_than_a_line():
    assert parse(archive(entry(1, "/a", content={"text": "x" * 2 * MAX_LINE}))).keys == ["/a"]


def test_an_entry_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("dhproxy.traces.input.json_values.MAX_ENTRY", MAX_LINE)
    text = archive(entry(1, "/a", content={"text": "x" * 2 * MAX_LINE}))
    assert "without response bodies" in refusal(text)


def test_a_cut_off_archive_is_reported():
    assert "cut off" in refusal(archive(entry(1, "/a"), entry(2, "/b"))[:-30])
