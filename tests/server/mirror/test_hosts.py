"""Which other hosts the proxy contacts, and what it tells them."""

import json

import pytest

from tests.server.codings import HTML
from tests.server.rig import running

LOGINS = "Authorization: Basic secret", "Private-Token: secret", "Cookie: a=secret"


async def test_a_download_host_gets_no_credentials(mirror, other):
    other.always(b"wheel", "WWW-Authenticate: Basic", "Strict-Transport-Security: max-age=9")
    proxy = await mirror("pypi", download_hosts=other.host, set_request_header="X-Key: secret")
    for fields in (LOGINS, ()):
        reply = await proxy.get(f"/pypi/_hosts/http/{other.host}/p/a.whl?s=1", *fields)
        assert (reply.body, reply.get("Strict-Transport-Security")) == (b"wheel", None)
    (visit,) = other.visits
    assert (visit.target, visit.head.get("Host")) == ("/p/a.whl?s=1", other.host)
    assert b"secret" not in visit.head.raw


async def test_the_operator_s_login_stays_within_the_origin_s_path(mirror, origin):
    origin.always(b"wheel")
    host = f"127.0.0.1:{origin.port}"
    proxy = await mirror("pypi", "/r", download_hosts=host, set_request_header="X-Key: secret")
    await proxy.get("/pypi/a.whl")
    await proxy.get(f"/pypi/_hosts/http/{host}/a.whl")
    assert [visit.head.get("X-Key") for visit in origin.visits] == ["secret", None]


@pytest.mark.parametrize("way", ["link", "redirect"])
async def test_a_host_that_was_left_out_is_named_and_not_contacted(mirror, origin, other, way):
    page = f'<a href="{other.url}/a.whl">a</a><a href="https://home.example.org/">home</a>'
    origin.always(
        page.encode(), HTML, f"Location: {other.url}/", status=200 if way == "link" else 302
    )
    proxy = await mirror("pypi", download_hosts="files.example.org")
    assert (await proxy.get("/pypi/simple/a/")).body == page.encode()
    assert (await proxy.get(f"/pypi/_hosts/http/{other.host}/a.whl")).status == 403
    (shown,) = json.loads((await proxy.admin("/status.json")).body)["mirrors"]["repositories"]
    assert shown["left_out"] == [other.host]
    assert shown["setting"] == f"--download-hosts files.example.org,{other.host}"
    assert not other.visits


async def test_a_followed_redirect_keeps_its_kind_s_fields(mirror, origin, other):
    origin.always(b"", f"Location: {other.url}/w", "X-Repo-Commit: abc", "X-Other: 1", status=302)
    other.always(b"weights", "X-Repo-Commit: forged")
    proxy = await mirror("huggingface", download_hosts=other.host)
    reply = await proxy.get(f"/huggingface/o/m/resolve/{'a' * 40}/w")
    assert (reply.body, reply.get("X-Repo-Commit"), reply.get("X-Other")) == (
        b"weights",
        "abc",
        None,
    )


async def test_a_forward_host_is_cached_and_purged(serve, origin, other):
    origin.always(b"site")
    other.always(b"deb")
    proxy = await serve(forward_hosts=other.host, set_request_header="X-Key: secret")
    url = f"{other.url}/pool/a_1_all.deb"
    for purged in (url, "/pool/a_1_all.deb"):
        for _ in range(2):
            assert (await proxy.get(url, "Proxy-Authorization: Basic secret")).body == b"deb"
        assert (await proxy.purge(url=purged))["purged"] == 1
    assert [visit.head.get("Host") for visit in other.visits] == [other.host] * 2
    assert b"secret" not in other.visits[0].head.raw
    assert (await proxy.get("/pool/a_1_all.deb", f"Host: {other.host}")).body == b"site"


async def test_no_other_host_is_forwarded(serve, origin, other):
    origin.always(b"", f"Location: {other.url}/", status=302)
    listed = f"127.0.0.1:{origin.port}"
    proxy = await serve(origin=None, forward_hosts=listed)
    assert (await proxy.get(f"{origin.url}/")).get("Location") == f"{other.url}/"
    for target, method in [
        (f"{other.url}/", "GET"),
        (f"{other.url}/", "POST"),
        (f"https://{listed}/", "GET"),
        (other.host, "CONNECT"),
        (listed, "CONNECT"),
    ]:
        assert (await proxy.get(target, f"Host: {listed}", method=method)).status == 403
    assert (await proxy.get(f"http://{listed}@{other.host}/")).status == 400
    assert (await proxy.get("/", f"Host: {other.host}")).status == 404
    assert not other.visits and len(origin.visits) == 1


async def test_a_forward_host_s_files_outlast_a_restart(origin, tmp_path):
    origin.always(b"deb")
    settings = {"origin": None, "forward_hosts": "127.0.0.1", "cache_dir": tmp_path / "cache"}
    for _ in range(2):
        async with running(**settings) as proxy:
            assert (await proxy.get(f"{origin.url}/pool/a_1_all.deb")).body == b"deb"
    assert len(origin.visits) == 1


async def test_a_host_that_was_left_out_is_named_again_after_a_restart(origin, clock, tmp_path):
    def answer(visit):
        if visit.head.get("If-None-Match") != '"1"':
            return visit.reply(b'<a href="https://files.example.org/a.whl">', HTML, 'ETag: "1"')
        visit.begin('ETag: "1"', status=304)
        return visit.end()

    origin.handler = answer
    for _ in range(2):
        async with running(clock, mirror=f"pypi={origin.url}", cache_dir=tmp_path / "c") as proxy:
            for _ in range(2):
                clock.advance(31)
                assert (await proxy.get("/pypi/simple/a/")).status == 200
            status = json.loads((await proxy.admin("/status.json")).body)
            assert status["mirrors"]["repositories"][0]["left_out"] == ["files.example.org"]
    assert [visit.head.get("If-None-Match") for visit in origin.visits] == [None, '"1"'] * 2


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
async def test_a_download_host_is_only_read(mirror, other, method):
    other.always(b"done")
    proxy = await mirror("pypi", download_hosts="127.0.0.1")
    reply = await proxy.get(f"/pypi/_hosts/http/{other.host}/a", method=method, body=b"x")
    assert (reply.status, other.visits) == (403, [])
