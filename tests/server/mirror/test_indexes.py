"""Links come back through the proxy, and nothing else about an index changes."""

import gzip
import json
import zlib
from functools import partial
from urllib.parse import quote

import brotli
import pytest
import zstandard

from dhproxy.server.mirror import indexes
from tests.server.codings import HTML, accept, text
from tests.server.messages import CHUNKED, LAST_CHUNK, chunk

JSON = "Content-Type: application/json"
DATE = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
ENCODE = {
    "br": partial(brotli.compress, quality=1),
    "zstd": zstandard.compress,
    "gzip": gzip.compress,
    "deflate": zlib.compress,
    None: bytes,
}
DECODE = {
    "br": brotli.decompress,
    "zstd": partial(zstandard.decompress, max_output_size=2**22),
    "gzip": gzip.decompress,
    "deflate": zlib.decompress,
}


def packument(url, versions=1):
    dist = {"tarball": f"{url}/a/-/a-1.tgz"}
    return json.dumps(
        {
            "versions": {
                f"1.{n}": {"x": text(900, n).decode(), "dist": dist} for n in range(versions)
            }
        }
    ).encode()


def tarballs(body):
    return {version["dist"]["tarball"] for version in json.loads(body)["versions"].values()}


@pytest.mark.parametrize("versions", [1, 700])
@pytest.mark.parametrize("coding", ENCODE)
async def test_an_index_is_rewritten_in_its_own_coding(mirror, origin, coding, versions):
    body = ENCODE[coding](packument(origin.url, versions))
    fields = [JSON, CHUNKED, "Content-MD5: x", *[f"Content-Encoding: {coding}"] * bool(coding)]
    origin.always(chunk(body) + LAST_CHUNK, *fields)
    proxy = await mirror("npm")
    for _ in range(2):
        reply = await proxy.get("/npm/a", accept(coding))
        plain = DECODE.get(coding, bytes)(reply.body)
        assert json.loads(plain) == json.loads(packument("http://site.test/npm", versions))
        assert reply.get("Content-Length") == str(len(reply.body))
        assert (reply.get("Content-Encoding"), reply.get("Content-MD5")) == (coding, None)
    assert len(origin.visits) == 1
    assert proxy.node.mirrors.workspace.in_memory == proxy.node.mirrors.workspace.in_files == 0


async def test_no_client_s_host_gets_into_another_s_index(mirror, origin):
    origin.always(packument(origin.url), JSON)
    proxy = await mirror("npm")
    claims = "X-Forwarded-Host: evil.test", "X-Forwarded-Prefix: /evil", "X-Forwarded-Proto: https"
    for host in ("evil.test", "a.test:81", "a.test"):
        reply = await proxy.get("/npm/a", f"Host: {host}", *claims)
        assert tarballs(reply.body) == {f"http://{host}/npm/a/-/a-1.tgz"}
        await proxy.get("/npm/a/-/a-1.tgz", f"Host: {host}")
    assert [visit.target for visit in origin.visits].count("/a/-/a-1.tgz") == 1
    assert not any(b".test" in visit.head.raw for visit in origin.visits)


async def test_links_follow_a_trusted_balancer(mirror, origin):
    origin.always(packument(origin.url), JSON)
    proxy = await mirror("npm", trust_forwarded=True)
    for prefix in ("/one", "/two"):
        claims = "X-Forwarded-Host: a.test", "X-Forwarded-Proto: https"
        reply = await proxy.get("/npm/a", *claims, f"X-Forwarded-Prefix: {prefix}")
        assert tarballs(reply.body) == {f"https://a.test{prefix}/npm/a/-/a-1.tgz"}
    assert tarballs((await proxy.get("/npm/a")).body) == {"http://site.test/npm/a/-/a-1.tgz"}


async def test_each_sort_of_link_still_leads_to_its_file(mirror, origin, other):
    links = {
        "../../p/a.whl#sha256=1": "/pypi/p/a.whl#sha256=1",
        "p/../../b/./a.whl": "/pypi/simple/b/a.whl",
        "?page=2": "/pypi/simple/a/?page=2",
        "/repo/p/a.whl?a=1&amp;b=2": "/pypi/p/a.whl?a=1&amp;b=2",
        f"{origin.url}/repo/p/a%2Bb.whl": "/pypi/p/a%2Bb.whl",
        f"//{other.host}/a.whl": f"/pypi/_hosts/http/{quote(other.host)}/a.whl",
        "/outside/a.whl": f"{origin.url}/outside/a.whl",
        f"{origin.url}/repo/../a.whl": f"{origin.url}/repo/../a.whl",
        "https://files.example.org/a.whl": "https://files.example.org/a.whl",
        "/repo/_hosts/https/b.example.org/a.whl": "/pypi/_hosts/origin/_hosts/https/b.example.org/a.whl",  # noqa: E501
        "mailto:a@example.org": "mailto:a@example.org",
    }

    def page(hrefs):
        return "".join(f'<a x=">=3" href="{href}">é</a>\n' for href in hrefs).encode()

    origin.always(page(links), HTML)
    proxy = await mirror("pypi", "/repo", download_hosts=other.host)
    assert (await proxy.get("/pypi/simple/a/")).body == page(links.values())
    await proxy.get("/pypi/_hosts/origin/_hosts/https/b.example.org/a.whl")
    assert origin.visits[-1].target == "/repo/_hosts/https/b.example.org/a.whl"


async def test_links_count_from_where_a_redirect_led(mirror, origin):
    proxy = await mirror("pypi")
    asking = proxy.get("/pypi/simple/A")
    (await origin.next()).reply(b"", "Location: /simple/a/", status=301)
    (await origin.next()).reply(b'{"files": [{"url": "a.whl"}]}', JSON)
    assert json.loads((await asking).body) == {"files": [{"url": "/pypi/simple/a/a.whl"}]}


@pytest.mark.parametrize("validator", ['ETag: "1"', 'ETag: W/"1"', DATE])
async def test_a_rewritten_index_is_revalidated_at_both_ends(mirror, origin, clock, validator):
    origin.always(packument(origin.url), JSON, validator)
    proxy = await mirror("npm")
    first = await proxy.get("/npm/a")
    held = f"If-None-Match: {first.get('ETag')}"
    assert first.get("ETag").startswith("W/") and first.get("ETag") != 'W/"1"'
    assert (await proxy.get("/npm/a", held, "Host: b.test")).status == 200

    origin.always(None, validator, status=304)
    clock.advance(60)
    assert (await proxy.get("/npm/a", held)).status == 304
    assert (await proxy.get("/npm/a")).body == first.body
    asked = origin.visits[-1].head
    assert (asked.get("If-None-Match") or asked.get("If-Modified-Since")) in validator
    assert len(origin.visits) == 3


async def test_a_range_is_of_the_rewritten_bytes(mirror, origin):
    origin.always(packument(origin.url, 2500), JSON, 'ETag: "1"', "Accept-Ranges: bytes")
    proxy = await mirror("npm")
    part = await proxy.get("/npm/a", "Range: bytes=2000000-")
    whole = await proxy.get("/npm/a", "Range: bytes=5-", 'If-Range: "1"')
    assert (part.status, whole.status, part.body) == (206, 200, whole.body[2000000:])
    assert [visit.head.get("Range") for visit in origin.visits] == [None]


async def test_an_index_that_breaks_off_is_not_passed_on(mirror, origin):
    proxy = await mirror("npm")
    asking, visit = proxy.get("/npm/a"), await origin.next()
    visit.begin(JSON, "Content-Length: 99", 'ETag: "1"', "Accept-Ranges: bytes")
    visit.send(b"{}")
    visit.close()
    assert (await asking).status == 502


@pytest.mark.parametrize(
    ("spoil", "fields", "reason"),
    [
        (lambda body: body[:-1], [], "not valid JSON"),
        (lambda body: body + b"\xff", [], "not valid JSON"),
        (lambda body: ENCODE["gzip"](body)[:-9], ["Content-Encoding: gzip"], "decompressed"),
        (lambda body: ENCODE["br"](body)[:-9], ["Content-Encoding: br"], "decompressed"),
        (bytes, ["Content-Encoding: compress"], "Content-Encoding"),
        (lambda body: body + b" " * 2**21, [], "larger than"),
        (lambda body: chunk(body + b" " * 2**22) + LAST_CHUNK, [CHUNKED], "larger than"),
        (lambda body: ENCODE["br"](body + b" " * 2**21), ["Content-Encoding: br"], "larger than"),
    ],
)
async def test_an_unusable_index_passes_unchanged(
    mirror, origin, monkeypatch, spoil, fields, reason
):
    monkeypatch.setattr(indexes, "LARGEST_INDEX", 2**20)
    body = spoil(packument(origin.url, 400))
    origin.always(body, JSON, 'ETag: "1"', *fields)
    proxy = await mirror("npm")
    reply = await proxy.get("/npm/a", accept(", ".join(DECODE)))
    sent = chunk(reply.body) + LAST_CHUNK if CHUNKED in fields else reply.body
    assert (sent, reply.get("ETag")) == (body, '"1"')
    assert reason in reply.get("Dhproxy-Links")
    assert reason in (await proxy.admin("/status.json")).body.decode()


async def test_rewriting_keeps_within_the_temporary_files_budget(mirror, origin):
    origin.always(packument(origin.url, 2000), JSON)
    proxy = await mirror("npm", max_temp_bytes="1MiB")
    reply = await proxy.get("/npm/a")
    assert reply.status == 503 and b"--max-temp-bytes" in reply.body
    assert proxy.node.mirrors.workspace.in_memory == proxy.node.mirrors.workspace.in_files == 0


async def test_a_fallback_s_links_come_back_too(mirror, origin, other):
    origin.always(status=404)
    other.always(f'<a href="{other.url}/p/a.whl">'.encode(), HTML)
    proxy = await mirror("pypi", fallback_origin=f"{other.url}/simple/")
    assert (await proxy.get("/pypi/simple/a/")).body == b'<a href="/pypi/p/a.whl">'
    assert (await proxy.get("/pypi/p/a.whl")).status == 200
    assert [visit.target for visit in other.visits] == ["/simple/a/", "/p/a.whl"]


async def test_only_cargo_s_settings_are_rewritten(mirror, origin, other):
    body = json.dumps({"dl": other.url + "/{crate}", "api": other.url})
    origin.always(body.encode())
    proxy = await mirror("cargo", download_hosts=other.host)
    assert json.loads((await proxy.get("/cargo/config.json")).body) == {
        "dl": f"http://site.test/cargo/_hosts/http/{quote(other.host)}/{{crate}}",
        "api": other.url,
    }
    assert (await proxy.get("/cargo/1/a")).body == body.encode()
