import gzip
from itertools import repeat

import pytest

from dhproxy.cli.warm.lists import MOST_BYTES, Page, page_at, read
from dhproxy.errors import InputError

SITEMAP = """
<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:image="urn:image">
  <url><loc> https://example.org/a?b=1&amp;c=2 </loc>
    <image:image><image:loc>https://example.org/a.png</image:loc></image:image></url>
  <url><lastmod>2024-01-01</lastmod><loc><![CDATA[https://example.org/é]]></loc></url>
</urlset>
"""
LIST = "# pages\r\nhttps://example.org/a?b=1&c=2\r\n\r\n  https://example.org/é  \r\n"
TABLE = 'Export\nid;url;hits\n1;"https://example.org/a?b=1&c=2";5\n;;\n2;https://example.org/é;1\n'
ENTITIES = '<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><urlset>&d;</urlset>'


def listed(data):
    return read([data], lambda _: None)


@pytest.mark.parametrize("text", [SITEMAP, LIST, TABLE])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_form_gives_the_same_pages(text, encoding, pack):
    pages = [Page("example.org", "/a?b=1&c=2"), Page("example.org", "/%C3%A9")]
    assert listed(pack(text.encode(encoding))) == (pages, False)


def test_an_index_gives_sitemaps():
    index = b"<s:sitemapindex><s:sitemap><s:loc>/a.xml</s:loc></s:sitemap></s:sitemapindex>"
    assert listed(index) == ([Page("", "/a.xml")], True)


@pytest.mark.parametrize(
    ("url", "page"),
    [
        ("/a b,c;d%2f#part", ("", "/a%20b,c;d%2f")),
        ("HTTP://user:word@Example.org:80?q", ("example.org", "/?q")),
        ("https://bücher.example:8443", ("xn--bcher-kva.example:8443", "/")),
        ("http://[::1]:8080//a", ("[::1]:8080", "//a")),
        ("/a\r\nHost: b", ("", "/a%0D%0AHost:%20b")),
    ],
)
def test_a_url_is_spelled_as_a_browser_would(url, page):
    assert page_at(url) == page


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (ENTITIES.encode(), "has a DOCTYPE"),
        (ENTITIES.encode("utf-16"), "has a DOCTYPE"),
        (b"<!DOCTYPE html><html>", "is a web page"),
        (b"<!doctype html>\n<html lang=en>", "is a web page.*list"),
        (b"<HTML lang=en>", "is a web page"),
        (b"<rss/>", "not <urlset>"),
        (b"<urlset>" + b"<a>" * 100, "deeper"),
        (b"<urlset><url>", "not well-formed"),
        (b"<urlset><url><loc>file:///etc/hosts</loc></url></urlset>", "is not a URL"),
        (b"/a\nexample.org/b\n", "line 2: 'example.org/b' is not a URL"),
        (b"/\n" * 1_000_001, "more than 1,000,000 lines"),
        (b"http://a b/", "no valid host"),
        (b"/" + b"a" * 9000, "longer than 8,192"),
        (gzip.compress(b"/a\n")[:-4], "cut off; fetch the file again$"),
        (gzip.compress(b" " * 2**20) * 51, "longer than 50 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        listed(data)


def test_endless_input_is_refused():
    with pytest.raises(InputError, match=f"{MOST_BYTES >> 20} MiB"):
        read(repeat(b"/a\n" * 20_000), print)
