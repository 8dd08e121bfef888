"""Wherever an index is cut into pieces, the result is the same."""

import json
from random import Random

import pytest

from dhproxy.server.mirror.links import in_json
from dhproxy.server.mirror.links.base import UnusableIndexError
from dhproxy.server.mirror.links.in_html import HtmlLinks
from dhproxy.server.mirror.links.in_json import JsonLinks


def fed(rewriter, data, size):
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    return b"".join(map(rewriter.feed, [*pieces, b""]))


def junk(random, depth=0):
    leaves = [None, 1.5e10, -123456, True, 'é\\"\n😀' * random.randrange(30), '"url": "x"']
    sort = random.randrange(3) if depth < 3 else 0
    items = [junk(random, depth + 1) for _ in range(random.randrange(4) * bool(sort))]
    return [random.choice(leaves), items, dict(zip(["url", "files", "é"], items, strict=False))][
        sort
    ]


@pytest.mark.parametrize("seed", range(60))
def test_json_changes_only_at_its_places(seed, monkeypatch):
    monkeypatch.setattr(in_json, "WINDOW", 40)
    random = Random(seed)
    files = [{"a": junk(random), "url": f"é/{n}", "z": junk(random)} for n in range(seed % 5)]
    document = {"url": "stays", "a": junk(random), "files": [*files, {"url": 1}, "x"]}
    data = json.dumps(document, ensure_ascii=seed % 2, indent=seed % 3 or None).encode()
    result = fed(JsonLinks(["files.*.url"], str.upper), data, random.randrange(1, 200))
    for file in files:
        file["url"] = file["url"].upper()
    assert json.loads(result) == document


@pytest.mark.parametrize("seed", range(150))
def test_json_is_refused_just_when_the_json_module_refuses_it(seed, monkeypatch):
    monkeypatch.setattr(in_json, "WINDOW", 40)
    random = Random(seed)
    data = bytearray(json.dumps([junk(random), {"a": junk(random)}, junk(random)]).encode())
    at = random.randrange(len(data))
    data[at : at + random.choice([0, 1, 9999])] = random.choice([b"", b",", b'"', b"}", b"]", b":"])
    try:
        json.loads(data)
    except ValueError:
        with pytest.raises(UnusableIndexError):
            fed(JsonLinks([], str), bytes(data), 7)
    else:
        assert fed(JsonLinks([], str), bytes(data), 7) == data


@pytest.mark.parametrize("data", [b"[" * 10**6, b'{"a":' * 10**5, b"9" * 10**6])
def test_absurd_json_is_refused(data):
    with pytest.raises(UnusableIndexError):
        fed(JsonLinks([], str), data, 2**14)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 1000])
def test_html_changes_only_in_the_href_of_anchors(size):
    page = (
        b"<!DOCTYPE html><link href='a'>%b<!-- <a href='a'> -->\xff<abbr href='a'><a name=it's>"
        b'<A title=" href=a >" data-href="a"\n%b>a href="a"</A><a %b download><a %b><a href>'
    )
    bases = []
    before = page % (b'<base href="/b/">', b"HREF = 'a&#43;&amp;'", b"href=a/b", b'href="?a&copy"')
    after = page % (b"", b'href="A+&amp;"', b'href="A/B"', b'href="?A&amp;COPY"')
    assert fed(HtmlLinks(str.upper, bases.append), before, size) == after
    assert bases == ["/b/"]


def test_a_tag_with_no_end_is_refused():
    with pytest.raises(UnusableIndexError):
        fed(HtmlLinks(str, str), b'<a href="' + b"x" * 2**17 + b'">', 2**14)
