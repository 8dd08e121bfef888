"""`dhproxy warm` against a real proxy."""

import asyncio
import gzip
import json

import pytest

from dhproxy.server.config.loading import load
from tests.promises import harness
from tests.server.messages import FRESH
from tests.server.origin import Origin
from tests.server.rig import running

pytestmark = pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")


@pytest.fixture
async def site():
    async with Origin() as origin, running(origin=origin.url, preserve_host=True) as proxy:
        yield origin, proxy


@pytest.fixture
def warm(site, tmp_path):
    def start(text, *flags):
        (tmp_path / "list").write_text(text)
        words = "warm", tmp_path / "list", "--target", site[1].url, *flags
        return asyncio.ensure_future(asyncio.to_thread(harness.run, "dhproxy", *words))

    return start


def xml(root, item, *urls):
    return f"<{root}>{''.join(f'<{item}><loc>{url}</loc></{item}>' for url in urls)}</{root}>"


def answer_from(origin, pages):
    async def answer(visit):
        status, body, *fields = pages.get(visit.target, (404, b""))
        visit.reply(body, *fields, status=status)

    origin.handler = answer


async def test_it_warms_the_pages_of_visitors_behind_a_balancer(site, warm):
    origin, proxy = site
    origin.always(b"page", FRESH)
    proxy.reload(lambda: load({"origin": origin.url, "trust_forwarded": "true"}, {}, None))
    fields = "X-Forwarded-Proto: https", "X-Forwarded-Host: a.test", "accept-encoding: gzip, br"
    code, _, _ = await warm("/a", *(word for field in fields for word in ("--header", field)))
    assert (code, origin.visits[0].head.get("Accept-Encoding")) == (0, "gzip, br")
    assert (await proxy.get("/a", *fields)).cache_status.startswith("hit")


@pytest.mark.parametrize("field", ["secret", "A b: secret", "A: secret\nB: c", "Host: secret"])
async def test_a_bad_header_is_refused_without_its_value(site, warm, field):
    code, _, err = await warm("/a", "--header", field)
    assert code and "--header" in err and "secret" not in err and not site[0].visits


async def test_it_stores_pages_and_says_why_others_were_not(site, warm):
    origin, proxy = site
    pages = {
        "/a": (200, b"a", FRESH, "Cache-Tags: " + "tag " * 4000),
        "/cart": (200, b"", FRESH, "Set-Cookie: a=b"),
        "/old": (302, b"", "Location: new"),
        "/new": (200, b"new", FRESH),
        "/loop": (302, b"", "Location: /loop"),
    }
    answer_from(origin, pages)
    listed = "/cart\n/a\n/a\n/old\n/gone\n/loop\n"
    code, out, _ = await warm(listed, "--host", "site.test", "--concurrency", 1)
    assert code == 1
    assert out.startswith("5 URLs: 2 stored, 0 already cached, 1 not stored, 2 failed\n")
    assert "1 not stored: set-cookie. " in out and "1 failed: status 404\n  /gone\n" in out
    assert "hit" in (await proxy.get("/new")).get("Cache-Status")
    code, out, _ = await warm("https://site.test/a\nhttps://site.test/cart", "--json")
    problem = {"url": "site.test/cart", "outcome": "not_stored", "reason": "set-cookie"}
    assert (code, json.loads(out)["already_cached"], json.loads(out)["problems"]) == (
        0,
        1,
        [problem],
    )


async def test_only_the_target_is_contacted(site, warm, monkeypatch):
    origin, _ = site
    async with Origin() as other:
        other.always(b"")
        monkeypatch.setenv("http_proxy", other.url)
        at = [f"{other.url}/{name}.xml" for name in ("index", "pages", "bomb")]
        index = xml("sitemapindex", "sitemap", *at, "/moved.xml")
        urls = xml("urlset", "url", f"{other.url}/a", "/away")
        pages = {
            "/index.xml": (200, index.encode()),
            "/pages.xml": (200, gzip.compress(urls.encode())),
            "/bomb.xml": (200, b'<!DOCTYPE a [<!ENTITY b "c">]><urlset/>'),
            "/moved.xml": (302, b"", f"Location: {other.url}/pages.xml"),
            "/away": (302, b"", f"Location: {other.url}/a"),
            "/a": (200, b"a", FRESH),
        }
        answer_from(origin, pages)
        report = json.loads((await warm(index, "--json"))[1])
        assert not other.visits
    assert report["stored"] == 1
    assert sorted(problem["reason"] for problem in report["problems"]) == [
        "sitemap: has a DOCTYPE, and so is no sitemap",
        "sitemap: redirects to another host",
        "status",
    ]


async def test_concurrency_is_bounded(site, warm):
    origin, proxy = site
    run = warm("\n".join(f"/{n}" for n in range(6)), "--concurrency", 2)
    for done in (0, 2, 4):
        visits = await origin.take(2)
        assert proxy.stats.arrivals == done + 2
        for visit in visits:
            visit.reply(b"", FRESH)
    assert (await run)[1].startswith("6 URLs: 6 stored")


async def test_bad_input_asks_nothing(site, warm):
    for text, cause in (("/a\nb/c", "line 2"), ("", "lists no URLs")):
        code, _, err = await warm(text)
        assert (code, cause in err, site[1].stats.arrivals) == (2, True, 0)


def test_a_target_that_is_down_ends_the_run(tmp_path):
    with harness.site() as stopped:
        (tmp_path / "list").write_text("/a\n/b\n")
    code, _, err = harness.run("dhproxy", "warm", tmp_path / "list", "--target", stopped)
    assert (code, err) == (1, f"dhproxy: cannot connect to {stopped}; is the proxy running?\n")
