"""HTTP and HTTPS side by side."""

import asyncio
import contextlib
import socket

import pytest

from tests.server.client import Client
from tests.server.http2_client import Http2Pool
from tests.server.messages import FRESH, request
from tests.server.rig import running

BOTH = ["http://127.0.0.1:0", "127.0.0.1:0"]


@pytest.fixture
def serve_both(serve, certificate):
    async def start(**settings):
        proxy = await serve(listen=BOTH, tls_cert=certificate[0], **settings)
        proxy.tls = None
        return proxy

    return start


async def get_securely(proxy, certificate, target="/", *fields):
    with contextlib.closing(await Client.connect(proxy.ports[1], certificate[1])) as client:
        client.send(request(target, *fields))
        return await client.reply()


@pytest.mark.parametrize("http2", [False, True])
@pytest.mark.parametrize("store", ["snapshot", "cache_dir"])
async def test_each_scheme_is_told_to_the_origin_and_has_its_own_entry(
    serve_both, origin, certificate, http2, store, tmp_path
):
    origin.handler = lambda visit: visit.reply(visit.head.get("X-Forwarded-Proto").encode(), FRESH)
    proxy = await serve_both(**{store: tmp_path / "cache"})
    proxy.http2 = Http2Pool(proxy.port, None) if http2 else None
    fast = proxy.watch_fast_hits()
    for _ in range(2):
        assert (await proxy.get("/", "X-Forwarded-Proto: https")).body == b"http"
        assert (await get_securely(proxy, certificate)).body == b"https"
    assert (len(origin.visits), fast[2:]) == (2, [True, True])
    assert (await proxy.purge(url="/"))["purged"] == 2


@pytest.mark.parametrize(("method", "status"), [("GET", 301), ("HEAD", 301), ("POST", 308)])
async def test_plain_requests_are_redirected_even_for_a_stored_page(
    serve_both, origin, certificate, method, status
):
    origin.always(b"page", FRESH)
    proxy = await serve_both(https_redirect=True)
    assert (await get_securely(proxy, certificate, "/a?b=1")).body == b"page"
    fields = "Host: Example.org:80", "X-Forwarded-Proto: https"
    reply = await proxy.get(
        "/a?b=1", *fields, method=method, body=b"x" * (method == "POST") or None
    )
    location = f"https://example.org:{proxy.ports[1]}/a?b=1"
    assert (reply.status, reply.get("Location"), len(origin.visits)) == (status, location, 1)
    assert proxy.outcomes == {"miss": 1, "pass": 1}


async def test_only_a_challenge_gets_through_and_it_is_not_stored(serve_both, origin):
    origin.always(b"proof", FRESH)
    proxy, folder = await serve_both(https_redirect=True), "/.well-known/acme-challenge/"
    assert [(await proxy.get(f"{folder}a-B_1")).body for _ in range(2)] == [b"proof"] * 2
    for rest in ("../../admin", "%2e%2e/x", "a/b", ""):
        assert (await proxy.get(folder + rest)).status == 301
    assert [visit.head.get("X-Forwarded-Proto") for visit in origin.visits] == ["http"] * 2


async def test_a_request_without_a_host_is_told_why_it_cannot_be_redirected(serve_both):
    client = await (await serve_both(https_redirect=True)).connect(b"GET / HTTP/1.0\r\n\r\n")
    assert b"needs HTTPS" in (await client.reply()).body


async def test_behind_a_balancer_its_word_decides(serve, origin):
    origin.always(b"page")
    proxy = await serve(https_redirect=True, trust_forwarded=True)
    assert (await proxy.get("/", "X-Forwarded-Proto: https")).body == b"page"
    reply = await proxy.get("/a", "Host: example.org", "X-Forwarded-Proto: http")
    assert reply.get("Location") == "https://example.org/a"


async def test_ipv4_and_ipv6_share_a_port_and_a_cache(serve, origin):
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as free:
            port = free.getsockname()[1]
    except OSError:
        pytest.skip("this machine has no IPv6")
    origin.always(b"page", FRESH)
    proxy = await serve(listen=[f"127.0.0.1:{port}", f"[::1]:{port}"])
    assert (await proxy.get()).body == b"page"
    with contextlib.closing(Client(*await asyncio.open_connection("::1", port))) as client:
        client.send(request("/"))
        assert (await client.reply()).cache_status.startswith("hit")


async def test_moving_to_https_drops_what_was_made_for_http(origin, clock, tmp_path, certificate):
    def answer(visit):
        if visit.head.get("X-Forwarded-Proto") == "https":
            return visit.reply(b"page", "Cache-Control: max-age=600")
        fields = "Location: https://site.test/", "Cache-Control: max-age=600"
        return visit.reply(b"", *fields, status=301)

    origin.handler = answer
    settings = {"origin": origin.url, "cache_dir": tmp_path}
    async with running(clock, **settings) as old:
        assert (await old.get("/")).status == 301
        settings |= {"listen": BOTH, "tls_cert": certificate[0], "https_redirect": True}
        async with running(clock, replace=True, **settings) as new:
            assert (await get_securely(new, certificate, "/")).body == b"page"
