"""Which certificate a client gets."""

import asyncio
import ssl
import subprocess
from datetime import UTC, datetime

import pytest
import trustme
from playwright.async_api import async_playwright

from dhproxy.errors import InputError
from dhproxy.server.config import loading

AUTHORITY = trustme.CA()
RSA = trustme.KeyType.RSA


@pytest.fixture
def issue(tmp_path):
    def write(file, *names, **options):
        leaf = AUTHORITY.issue_cert(*names, common_name=file, **options)
        leaf.private_key_and_cert_chain_pem.write_to_path(tmp_path / file)
        return str(tmp_path / file)

    return write


async def peer_certificate(port, name, ciphers=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.set_alpn_protocols(["h2"])
    AUTHORITY.configure_trust(context)
    if ciphers:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(ciphers)
    _, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context, server_hostname=name)
    assert writer.get_extra_info("ssl_object").selected_alpn_protocol() == "h2"
    certificate = writer.get_extra_info("peercert")
    writer.transport.abort()
    return certificate


async def served(proxy, name, ciphers=None):
    """The name of the file."""
    return (await peer_certificate(proxy.port, name, ciphers))["subject"][-1][0][1]


def reload(proxy, origin, *files):
    flags = {"origin": origin.url, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    proxy.reload(lambda: loading.load({**flags, "tls_cert": list(files)}, {}, None))


async def test_the_server_name_chooses_and_the_first_is_the_default(serve, issue):
    files = [
        issue("first", "a.test"),
        issue("wildcard", "*.b.test"),
        issue("exact", "www.b.test", "a.test"),
    ]
    proxy = await serve(tls_cert=files)
    expected = {
        "a.test": "first",
        "x.b.test": "wildcard",
        "X.B.Test": "wildcard",
        "www.b.test": "exact",
        "b.test": "first",
        "x.y.b.test": "first",
        "127.0.0.1": "first",
    }
    assert {name: await served(proxy, name) for name in expected} == expected


async def test_one_name_can_have_a_certificate_of_each_type(serve, issue):
    files = [issue("ecdsa", "a.test"), issue("rsa", "a.test", key_type=RSA), issue("x", "a.test")]
    proxy = await serve(tls_cert=files)
    assert await served(proxy, "a.test", "ECDHE+aECDSA") == "ecdsa"
    assert await served(proxy, "a.test", "ECDHE+aRSA") == "rsa"


async def test_a_reload_serves_only_the_new_files_whatever_their_type(serve, origin, issue):
    proxy = await serve(tls_cert=issue("ecdsa", "a.test"))
    reload(proxy, origin, issue("rsa", "a.test", key_type=RSA), issue("added", "b.test"))
    assert [await served(proxy, name) for name in ("a.test", "b.test")] == ["rsa", "added"]


async def test_one_bad_file_keeps_all_the_old_certificates(serve, origin, issue, tmp_path, caplog):
    proxy = await serve(tls_cert=[issue("old", "a.test")])
    (tmp_path / "bad").write_text("not PEM")
    reload(proxy, origin, issue("new", "a.test"), str(tmp_path / "bad"))
    assert f"cannot use --tls-cert {tmp_path}/bad" in caplog.text
    assert await served(proxy, "a.test") == "old"


async def test_each_expiry_is_a_metric_that_follows_a_reload(serve, origin, issue):
    async def expiries():
        lines = (await proxy.admin("/metrics")).body.decode().splitlines()
        samples = [line.split('"') for line in lines if line.startswith("dhproxy_certificate_exp")]
        return {file: float(value.split()[1]) for _, file, value in samples}

    early, late = (datetime(year, 1, 1, tzinfo=UTC) for year in (2001, 2060))
    a, b = issue("a", "a.test", not_after=early), issue("b", "b.test", not_after=late)
    proxy = await serve(tls_cert=[a, b])
    assert await expiries() == {a: early.timestamp(), b: late.timestamp()}
    reload(proxy, origin, issue("a", "a.test", not_after=late))
    assert await expiries() == {a: late.timestamp()}


async def test_curl_and_chromium_get_each_name_s_certificate(
    serve, origin, issue, program, tmp_path
):
    origin.always(b"page", "Content-Type: text/plain")
    proxy = await serve(tls_cert=[issue("first", "a.test"), issue("second", "*.b.test")])
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca")
    expected = {"a.test": "first", "www.b.test": "second"}
    for name in expected:
        command = [program("curl"), "-sS", "--noproxy", "*", "--cacert", tmp_path / "ca"]
        command += ["--resolve", f"{name}:{proxy.port}:127.0.0.1", f"https://{name}:{proxy.port}/"]
        assert await asyncio.to_thread(subprocess.check_output, command) == b"page"
    rules = "MAP *.test 127.0.0.1, MAP * ~NOTFOUND"
    flags = ["--no-proxy-server", f"--host-resolver-rules={rules}"]
    async with async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program("chromium"), args=flags)
        page = await browser.new_page(ignore_https_errors=True)
        for name, file in expected.items():
            reply = await page.goto(f"https://{name}:{proxy.port}/")
            assert (await reply.security_details())["subjectName"] == file
        await browser.close()


def test_files_repeat_in_a_settings_file_and_in_a_variable(tmp_path):
    (file := tmp_path / "a.toml").write_text('origin = "http://o.test"\ntls_cert = ["a", "/b"]')
    (comma := tmp_path / "c,d").touch()
    assert loading.load({}, {}, file).tls_cert == (f"{tmp_path}/a", "/b")
    assert loading.load({}, {"DHPROXY_TLS_CERT": "c, d"}, file).tls_cert == ("c", "d")
    assert loading.load({}, {"DHPROXY_TLS_CERT": str(comma)}, file).tls_cert == (str(comma),)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"tls_cert": ["a", "b"], "tls_key": ["a"]}, "give each certificate its key"),
        ({"listen": "https://127.0.0.1:1"}, "needs a certificate"),
        ({"listen": ["1", "http://127.0.0.1:1"]}, "127.0.0.1:1 twice"),
        ({"listen": ["1", "8081"]}, "--listen and --admin are both"),
        ({"listen": []}, "listen is empty"),
        ({"listen": "ftp://127.0.0.1:1"}, "is not an address"),
        ({"https_redirect": "true"}, "nowhere to send clients"),
    ],
)
def test_listeners_that_cannot_work_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        loading.load({"origin": "http://o.test", **flags}, {}, None)
