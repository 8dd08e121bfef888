"""Under `--compress`, text that is not stored is compressed as it passes, unless it is private."""

import zlib

import pytest

from tests.server.codings import HTML, accept, read, text
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk, request

pytestmark = pytest.mark.usefixtures("protocol")
TEXT, BROWSER = text(4000), accept("gzip, deflate, br, zstd")


@pytest.fixture(params=[True, False], ids=["uncacheable", "passed"])
async def proxy(serve, request):
    return await serve(compress=True, cache=request.param)


@pytest.mark.parametrize("size", [4000, 700_000])
async def test_it_is_compressed_for_those_who_accept_gzip(proxy, origin, size):
    origin.always(body := text(size), HTML)
    for asked, coding in (BROWSER, "gzip"), (accept("br"), None), (accept("gzip;q=0, *"), None):
        reply = await proxy.get("/", asked)
        assert (read(reply), reply.get("Vary")) == ((coding, body), "Accept-Encoding")


async def test_so_is_the_answer_to_a_post_and_its_tag_is_weak(proxy, origin):
    origin.always(TEXT, HTML, 'ETag: "1"')
    reply = await proxy.get("/", BROWSER, method="POST", body=b"q=1")
    assert (read(reply), reply.get("ETag")) == (("gzip", TEXT), 'W/"1"')


@pytest.mark.parametrize(
    ("asked", "answered"),
    [
        (["Cookie: a=1"], []),
        (["Authorization: a"], []),
        (["X-Api-Key: a"], []),
        (["Cache-Control: no-transform"], []),
        (["Range: bytes=0-"], []),
        ([], ["Cache-Control: private"]),
        ([], ["Cache-Control: no-store"]),
        ([], ["CDN-Cache-Control: private"]),
        ([], ["Set-Cookie: a=1"]),
        ([], ["Cache-Control: no-transform"]),
        ([], ["Content-Encoding: gzip"]),
    ],
)
async def test_what_is_left_alone(proxy, origin, asked, answered):
    origin.always(TEXT, HTML, *answered)
    assert (await proxy.get("/", BROWSER, *asked)).body == TEXT


async def test_a_304_and_a_head_have_no_body(proxy, origin):
    origin.always(None, HTML, "Content-Length: 4000")
    reply = await proxy.get("/", BROWSER, "Cache-Control: no-store", method="HEAD")
    assert (reply.get("Content-Length"), reply.get("Content-Encoding")) == ("4000", None)
    origin.always(None, HTML, FRESH, status=304)
    reply = await proxy.get("/", BROWSER, "Cache-Control: no-store", 'If-None-Match: "1"')
    assert (reply.status, reply.get("Content-Encoding")) == (304, None)


@pytest.mark.parametrize("whole", [True, False])
async def test_no_piece_is_held_back_and_a_cut_body_does_not_look_whole(proxy, origin, whole):
    client, decoder = await proxy.open("/", BROWSER), zlib.decompressobj(31)
    visit = await origin.next()
    visit.begin(HTML, CHUNKED)
    visit.send(chunk(b"first"))
    await client.head()
    assert decoder.copy().decompress(await client.read(1)) == b"first"
    visit.end(LAST_CHUNK) if whole else visit.close()
    reply = await client.finish()
    assert (decoder.decompress(reply.body), decoder.eof, reply.whole) == (b"first", whole, whole)


async def test_the_refusal_of_an_upload_is_not_held_up_to_be_compressed(proxy, origin):
    client = await proxy.connect(request("/", BROWSER, CHUNKED, method="PUT") + chunk(b"part"))
    (await origin.next()).reply(TEXT, HTML, status=413)
    reply = await client.reply()
    assert (reply.status, reply.body) == (413, TEXT)


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize("first", [True, False])
async def test_a_date_never_continues_a_body_that_passed_in_gzip(proxy, origin, first, typed):
    date = "Mon, 01 Jan 2001 00:00:00 GMT"
    fields = [f"Last-Modified: {date}", "Cache-Control: max-age=0", "Vary: *"]

    def answer(visit):
        kind = "Content-Type: image/png" if visit.head.start[1] == "/image" else HTML
        if visit.head.get("Range"):
            part = ["Content-Range: bytes 100-3999/4000", *[kind] * (typed or kind != HTML)]
            visit.reply(TEXT[100:], *fields, *part, status=206)
        else:
            visit.reply(TEXT, kind, *fields)

    origin.handler = answer
    resume = ["Range: bytes=100-", f"If-Range: {date}"]
    if not first:
        assert read(await proxy.get("/", BROWSER)) == ("gzip", TEXT)
    reply = await proxy.get("/", BROWSER, *resume)
    assert (reply.status, read(reply)[1]) == (200, TEXT)
    for target, asked in ("/", []), ("/", [BROWSER, "Cookie: a=1"]), ("/image", [BROWSER]):
        reply = await proxy.get(target, *asked, *resume)
        assert (reply.status, reply.body) == (206, TEXT[100:])


@pytest.mark.parametrize(("tag", "has_head"), [('"1"', True), ('"1"', False), ('W/"1"', True)])
async def test_a_write_succeeds_with_the_tag_that_came_with_gzip(proxy, origin, tag, has_head):
    def answer(visit):
        if visit.head.start[0] == "PUT":
            visit.reply(b"", status=200 if visit.head.get("If-Match") == tag else 412)
        elif visit.head.start[0] == "HEAD":
            visit.reply(None, *[f"ETag: {tag}"] * has_head, status=200 if has_head else 405)
        else:
            visit.reply(TEXT, HTML, f"ETag: {tag}")

    origin.handler = answer
    given = (await proxy.get("/", BROWSER)).get("ETag")
    for named, status in (given, 200), ('W/"0"', 412):
        reply = await proxy.get("/", BROWSER, f"If-Match: {named}", method="PUT", body=b"new")
        assert reply.status == status
