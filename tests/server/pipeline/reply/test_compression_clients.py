"""curl, Chromium and the h2 library read what `--compress` sends."""

import asyncio

import pytest
from playwright.async_api import async_playwright

from tests.server.codings import HTML, accept, read, text
from tests.server.http2_client import Http2Connection
from tests.server.messages import FRESH, request

TEXT = text(600_000)


@pytest.mark.parametrize("protocol", ["--http1.1", "--http2"])
@pytest.mark.parametrize("coding", ["br", "zstd", "gzip"])
async def test_curl(serve, origin, manual_clock, certificate, program, coding, protocol):
    proxy = await serve(compress=True, tls_cert=certificate[0])
    origin.always(TEXT, FRESH, HTML)
    flags = ["-sik", "--noproxy", "*", protocol, "--compressed", "-H", accept(coding)]
    for status in (b"fwd=uri-miss", b"hit"):
        curl = await asyncio.create_subprocess_exec(
            program("curl"), *flags, proxy.url, stdout=asyncio.subprocess.PIPE
        )
        head, _, body = (await curl.communicate())[0].partition(b"\r\n\r\n")
        assert (curl.returncode, body) == (0, TEXT)
        assert f"content-encoding: {coding}".encode() in head.lower() and status in head


async def test_chromium_loads_and_revalidates_a_page(
    serve, origin, manual_clock, certificate, program
):
    proxy = await serve(compress=True, tls_cert=certificate[0])
    body = b'<link rel="icon" href="data:,"><p>' + TEXT[:5000]
    origin.always(body, FRESH, HTML, 'ETag: "1"')
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        page = await browser.new_page(ignore_https_errors=True)
        assert (await page.goto(proxy.url)).headers["content-encoding"] == "br"
        assert await page.text_content("p") == TEXT[:5000].decode()
        origin.always(None, FRESH, 'ETag: "1"', status=304)
        assert (await page.reload()).headers["content-encoding"] == "br"
        assert await page.text_content("p") == TEXT[:5000].decode()
        await browser.close()
    assert [visit.head.get("If-None-Match") for visit in origin.visits] == [None, '"1"']


async def test_no_limit_queues_the_fetches_for_a_page_of_100_assets(serve, origin, manual_clock):
    proxy = await serve(compress=True)
    connection = await Http2Connection.connect(proxy.port)
    clients = [connection.ask(request(f"/{number}", accept("br"))) for number in range(100)]
    for visit in await origin.take(100):
        visit.reply(text(1000, visit.target), FRESH, HTML)
    for number, client in enumerate(clients):
        assert read(await client.reply()) == ("br", text(1000, f"/{number}"))
    connection.reset()
    await connection.listening
