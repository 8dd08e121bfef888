"""Origins behind --origin-proxy, whose login goes to that proxy alone."""

import asyncio
import contextlib
import ssl
from base64 import b64encode

import pytest
import trustme

from dhproxy.errors import InputError
from dhproxy.server.config.loading import load
from tests.server.origin import Origin

LOGIN = b64encode(b"ann:hunter/2").decode()


@pytest.fixture
def via(origin):
    """The scripted origin plays the proxy."""
    return origin.url.replace("//", "//ann:hunter%2F2@")


async def test_http_goes_in_absolute_form_to_the_origin_whatever_the_host(serve, origin, via):
    origin.always(b"page")
    proxy = await serve(origin="http://site.test:81/a", origin_proxy=via, preserve_host=True)
    reply = await proxy.get("/b?c", "Host: elsewhere.test", "Proxy-Authorization: theirs")
    visit = origin.visits[0]
    assert (reply.body, visit.target) == (b"page", "http://site.test:81/a/b?c")
    assert visit.head.get("Proxy-Authorization") == f"Basic {LOGIN}"
    assert ((await proxy.get(method="TRACE")).status, len(origin.visits)) == (405, 1)


async def test_redirects_and_fallbacks_go_the_same_way(serve, origin, via):
    answers = iter([(404,), (302, "Location: http://files.test/x"), (200,)])

    def answer(visit):
        status, *fields = next(answers)
        visit.reply(b"", *fields, status=status)

    origin.handler = answer
    proxy = await serve(
        origin="http://a.test",
        fallback_origin="http://b.test",
        follow_redirects="files.test",
        origin_proxy=via,
    )
    assert (await proxy.get()).status == 200
    targets = [visit.target for visit in origin.visits]
    assert targets == ["http://a.test/", "http://b.test/", "http://files.test/x"]


async def copy(reader, writer):
    with contextlib.closing(writer):
        while data := await reader.read(2**16):
            writer.write(data)


async def test_https_goes_through_a_tunnel_and_is_verified(serve, origin, via, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("site.test").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    async def tunnel(visit):
        reader, writer = await asyncio.open_connection("127.0.0.1", secure.port)
        visit.send(b"HTTP/1.0 200 Connection established\r\n\r\n")
        await asyncio.gather(copy(visit.reader, writer), copy(reader, visit.writer))
        visit.close()

    origin.handler, settings = tunnel, {"origin_proxy": via, "origin_ca": tmp_path / "ca.pem"}
    async with Origin(tls=context) as secure:
        secure.always(b"page")
        proxy = await serve(origin="https://site.test", **settings)
        assert [(await proxy.get()).body for _ in range(2)] == [b"page"] * 2
        assert (await (await serve(origin="https://other.test", **settings)).get()).status == 502
    asked = [(v.method, v.target, v.head.get("Proxy-Authorization")) for v in origin.visits]
    assert asked == [("CONNECT", f"{n}.test:443", f"Basic {LOGIN}") for n in ("site", "other")]
    assert not any(visit.head.get("Proxy-Authorization") for visit in secure.visits)


@pytest.mark.parametrize(
    ("scheme", "status", "words"),
    [
        ("http", 407, "another login"),
        ("https", 407, "another login"),
        ("https", 403, "answered 403"),
        ("https", None, "no HTTP answer"),
    ],
)
async def test_a_refusal_is_named_and_the_login_is_not(
    serve, origin, via, caplog, scheme, status, words
):
    origin.handler = lambda visit: visit.reply(b"no", status=status) if status else visit.close()
    proxy = await serve(origin=f"{scheme}://site.test", origin_proxy=via)
    reply = await proxy.get()
    assert (reply.status, words in reply.body.decode(), words in caplog.text) == (502, True, True)
    pages = [await proxy.admin(path) for path in ("/metrics", "/status.json")]
    assert [page.status for page in pages] == [200, 200]
    shown = f"{reply.body}{caplog.text}{proxy.settings}{[page.body for page in pages]}"
    assert "hunter" not in shown and LOGIN not in shown


@pytest.mark.parametrize(
    "text",
    [
        "socks5://a:hunter@b.test",
        "https://a:hunter@b.test",
        "http://a:hunter/2@b.test",
        "http://a:1#hunter@b.test",
    ],
)
def test_a_bad_url_is_refused_without_being_shown(text):
    with pytest.raises(InputError, match="not an HTTP proxy") as refusal:
        load({"origin": "http://a.test", "origin_proxy": text}, {}, None)
    assert "hunter" not in str(refusal.value)


@pytest.mark.parametrize("body", [b"", b"order"])
async def test_a_post_that_got_a_407_goes_to_no_other_member(serve, origin, via, body):
    """Over plain HTTP, the 407 may be that of an origin which has acted on the request."""
    origin.always(b"no", status=407)
    proxy = await serve(origin=["http://a.test", "http://b.test"], origin_proxy=via)
    reply = await asyncio.wait_for(proxy.get(method="POST", body=body), 5)
    assert (reply.status, b"another login" in reply.body, len(origin.visits)) == (502, True, 1)
