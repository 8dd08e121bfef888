"""`--compress` as clients and origins see it."""

import asyncio
import gzip

import pytest

from tests.server.codings import ENCODE, HTML, accept, read, text
from tests.server.messages import CHUNKED, FRESH, LAST_CHUNK, chunk
from tests.server.rig import running, until

TEXT = text(4000)
LARGEST = 8 * 2**20
GZIP, VARY, TAG = accept("gzip"), "Vary: Accept-Encoding", 'ETag: "v1"'
NO_TRANSFORM = "Cache-Control: no-transform"


@pytest.fixture
async def proxy(serve, manual_clock):
    return await serve(compress=True, max_object_bytes=LARGEST)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("fields", [[], [VARY]])
@pytest.mark.parametrize("sent", ENCODE)
async def test_one_fetch_serves_waiters_and_hits_in_every_coding(
    proxy, origin, sent, fields, chunked
):
    clients = {coding: await proxy.open("/", accept(coding)) for coding in ENCODE}
    body, fields = ENCODE[sent](TEXT), [*fields, *[f"Content-Encoding: {sent}"] * bool(sent)]
    if chunked:
        body, fields = chunk(body) + LAST_CHUNK, [*fields, CHUNKED]
    (await origin.next()).reply(body, FRESH, HTML, *fields)
    for coding, client in clients.items():
        for reply in (await client.reply(), await proxy.get("/", accept(coding))):
            assert read(reply) == (coding, TEXT)
            assert reply.get("Vary") == "Accept-Encoding"
    assert proxy.outcomes == {"miss": 1, "delayed_hit": 3, "hit": 4}
    assert (len(origin.visits), len(proxy.entries)) == (1, 1)


async def test_the_head_fits_the_coding(proxy, origin):
    digests = [f"{name}: x" for name in ("Content-Digest", "Repr-Digest", "Digest", "Content-MD5")]
    origin.always(TEXT, FRESH, HTML, TAG, "Vary: Origin", "Accept-Ranges: bytes", *digests)
    head = await proxy.get("/", GZIP, method="HEAD")
    coded, plain = await proxy.get("/", GZIP), await proxy.get()
    assert head.get("Content-Length") == str(len(coded.body)) != plain.get("Content-Length")
    assert [r.get("ETag") for r in (head, coded, plain)] == ['W/"v1"', 'W/"v1"', '"v1"']
    assert coded.all("Vary") == plain.all("Vary") == ["Origin, Accept-Encoding"]
    for name in ["Accept-Ranges", *(field[:-3] for field in digests)]:
        assert plain.get(name) and not coded.get(name)


@pytest.mark.parametrize("coding", ENCODE)
async def test_a_client_revalidates_with_the_tag_that_it_was_given(proxy, origin, clock, coding):
    origin.always(TEXT, FRESH, HTML, TAG)
    tag = (await proxy.get("/", accept(coding))).get("ETag")
    origin.always(None, FRESH, TAG, status=304)
    for seconds in (0, 61):
        clock.advance(seconds)
        reply = await proxy.get("/", accept(coding), f"If-None-Match: {tag}")
        assert (reply.status, reply.get("ETag"), reply.get("Vary")) == (304, tag, "Accept-Encoding")
    assert [visit.head.get("If-None-Match") for visit in origin.visits] == [None, '"v1"']
    assert read(await proxy.get("/", accept(coding), 'If-None-Match: W/"v0"')) == (coding, TEXT)


@pytest.mark.parametrize("tag", ['"v1"', 'W/"v1"'])
async def test_an_edit_names_the_page_by_the_origins_own_tag(proxy, origin, tag):
    origin.always(TEXT, FRESH, HTML, f"ETag: {tag}")
    given = (await proxy.get("/", GZIP)).get("ETag")
    await proxy.get("/", f'If-Match: W/"v0", {given}', method="PUT", body=b"new")
    assert origin.visits[1].head.all("If-Match") == [f'W/"v0", {tag}']


async def test_a_range_is_of_the_origins_bytes_and_never_continues_a_compressed_body(proxy, origin):
    origin.always(TEXT, FRESH, HTML, TAG)
    for condition in ([], [], ['If-Range: "v1"']):
        part = await proxy.get("/", GZIP, "Range: bytes=10-19", *condition)
        assert (part.status, read(part), part.get("ETag")) == (206, (None, TEXT[10:20]), '"v1"')
        whole = await proxy.get("/", GZIP)
    resumed = await proxy.get("/", GZIP, "Range: bytes=10-", f"If-Range: {whole.get('ETag')}")
    assert (resumed.status, read(resumed)[1]) == (200, TEXT)
    part = await proxy.get("/", f"{GZIP}, identity;q=0", "Range: bytes=10-")
    assert (part.body, part.get("Content-Encoding")) == (whole.body[10:], "gzip")


@pytest.mark.parametrize(
    ("size", "fields"),
    [
        (254, [FRESH, HTML]),
        (LARGEST + 2, [FRESH, HTML]),
        (4000, [FRESH]),
        (4000, [FRESH, "Content-Type: image/png"]),
        (4000, [FRESH, "Content-Type: text/event-stream"]),
        (4000, [FRESH, HTML, NO_TRANSFORM]),
        (4000, [FRESH, HTML, "Content-Encoding: unheard-of"]),
        (4000, [FRESH, HTML, "Set-Cookie: a=1"]),
        (4000, ["Cache-Control: private, max-age=60", HTML]),
        (4000, ["Cache-Control: no-store", HTML]),
    ],
)
async def test_what_is_left_alone(proxy, origin, size, fields):
    origin.always(body := text(size), TAG, *fields)
    for _ in range(2):
        reply = await proxy.get("/", GZIP)
        assert (reply.body, reply.get("ETag"), reply.get("Vary")) == (body, '"v1"', None)


async def test_a_page_for_one_user_is_left_to_the_origin(proxy, origin):
    origin.always(TEXT, FRESH, HTML)
    assert read(await proxy.get("/", GZIP, "Authorization: Basic eA==")) == (None, TEXT)
    assert origin.visits[0].head.get("Accept-Encoding") == "gzip"


async def test_a_request_can_forbid_it(proxy, origin):
    origin.always(TEXT, FRESH, HTML)
    for fields, coding in ([NO_TRANSFORM], None), ([], "gzip"), ([NO_TRANSFORM], None):
        assert read(await proxy.get("/", GZIP, *fields)) == (coding, TEXT)


async def test_the_origins_own_gzip_goes_untouched_to_all_who_accept_it(proxy, origin):
    origin.always(body := gzip.compress(TEXT), FRESH, HTML, TAG, VARY, "Content-Encoding: gzip")
    for _ in range(2):
        reply = await proxy.get("/", "Accept-Encoding: gzip, br")
        assert (reply.body, reply.get("ETag")) == (body, '"v1"')


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("cause", ["damaged", "too large", "no-transform"])
async def test_a_client_fetches_for_itself_what_cannot_be_decoded(proxy, origin, cause, waits):
    body = gzip.compress(bytes(LARGEST + 1) if cause == "too large" else TEXT)
    body = body[:-9] if cause == "damaged" else body
    fields = [FRESH, HTML, VARY, *[NO_TRANSFORM] * (cause == "no-transform")]
    first = await proxy.open("/", GZIP)
    second = await proxy.open() if waits else None
    (await origin.next()).reply(body, *fields, "Content-Encoding: gzip")
    assert (await first.reply()).body == body
    second = second or await proxy.open()
    (await origin.next()).reply(TEXT, *fields)
    assert read(await second.reply()) == read(await proxy.get()) == (None, TEXT)


async def test_a_304_does_not_bring_a_coding_to_a_client_that_refuses_it(proxy, origin, clock):
    def answer(visit):
        fields = [FRESH, NO_TRANSFORM, HTML, VARY, TAG]
        if visit.head.get("If-None-Match"):
            visit.reply(None, *fields, status=304)
        elif visit.head.get("Accept-Encoding"):
            visit.reply(gzip.compress(TEXT), *fields, "Content-Encoding: gzip")
        else:
            visit.reply(TEXT, *fields)

    origin.handler = answer
    await proxy.get("/", GZIP)
    clock.advance(61)
    assert read(await proxy.get()) == read(await proxy.get()) == (None, TEXT)
    assert read(await proxy.get("/", GZIP)) == ("gzip", TEXT)


async def test_a_body_that_comes_in_quick_pieces_is_compressed(proxy, origin):
    client, visit = await proxy.open("/", GZIP), await origin.next()
    visit.begin(FRESH, HTML, CHUNKED)
    visit.send(chunk(TEXT))
    await until(lambda: any(flight.body.size for flight in proxy.cache.flights))
    visit.end(chunk(TEXT) + LAST_CHUNK)
    assert read(await client.reply()) == ("gzip", TEXT * 2)


async def test_a_slow_stream_is_not_held_back(proxy, origin, manual_clock):
    client, visit = await proxy.open("/", GZIP), await origin.next()
    visit.begin(FRESH, HTML, CHUNKED)
    visit.send(chunk(TEXT))
    head = asyncio.ensure_future(client.head())
    await manual_clock.run_until(head)
    assert (await head).get("Vary") == "Accept-Encoding"
    assert await client.read(len(TEXT)) == TEXT
    visit.end(chunk(TEXT) + LAST_CHUNK)
    assert read(await client.finish()) == (None, TEXT * 2)
    assert read(await proxy.get("/", GZIP)) == ("gzip", TEXT * 2)


async def test_a_body_that_is_cut_short_is_not_compressed_as_if_whole(proxy, origin):
    client, visit = await proxy.open("/", GZIP), await origin.next()
    visit.begin(FRESH, HTML, CHUNKED)
    visit.send(chunk(TEXT))
    await until(lambda: any(flight.body.size for flight in proxy.cache.flights))
    visit.close()
    assert (await client.reply()).status == 502


async def test_a_route_has_its_own_say_and_the_site_preset_turns_it_on(serve, origin, tmp_path):
    (file := tmp_path / "dhproxy.toml").write_text('[[route]]\nprefix = "/api/"\ncompress = false')
    proxy = await serve(preset="site", config_file=file)
    origin.always(TEXT, FRESH, HTML)
    assert read(await proxy.get("/", GZIP)) == ("gzip", TEXT)
    assert read(await proxy.get("/api/", GZIP)) == (None, TEXT)


@pytest.mark.parametrize("disk", [False, True])
@pytest.mark.parametrize("plain_first", [False, True])
@pytest.mark.parametrize(
    ("compress", "always_named"), [(True, True), (True, False), (False, False)]
)
async def test_plain_and_compressed_variants_by_another_field_stay_side_by_side(
    origin, manual_clock, tmp_path, compress, always_named, plain_first, disk
):
    def answer(visit):
        coding, language = visit.head.get("Accept-Encoding"), visit.head.get("Accept-Language")
        fields = [VARY] * always_named + ["Content-Encoding: gzip"] * bool(coding)
        body = ENCODE[coding](TEXT + language.encode())
        visit.reply(body, FRESH, HTML, "Vary: Accept-Language", *fields)

    origin.handler = answer
    clients = [(None, "de"), ("gzip", "en"), ("gzip", "fr")][:: 1 if plain_first else -1]
    settings = {"compress": compress, "cache_dir": tmp_path / "cache" if disk else None}
    for _ in range(1 + disk):
        async with running(manual_clock, origin=origin.url, **settings) as proxy:
            for coding, language in clients * 2:
                fields = [f"Accept-Language: {language}", *[GZIP] * bool(coding)]
                assert read(await proxy.get("/", *fields)) == (coding, TEXT + language.encode())
    assert len(origin.visits) == 3


@pytest.mark.parametrize("stored", [False, True])
async def test_a_date_never_continues_a_body_that_may_have_been_compressed(proxy, origin, stored):
    date = "Mon, 01 Jan 2001 00:00:00 GMT"
    origin.always(TEXT, FRESH, HTML, f"Last-Modified: {date}")
    resume = ["Range: bytes=100-", f"If-Range: {date}"]
    if stored:
        await proxy.get("/", GZIP)
    reply = await proxy.get("/", GZIP, *resume)
    assert (reply.status, read(reply)) == (200, ("gzip", TEXT))
    reply = await proxy.get("/", *resume)
    assert (reply.status, reply.body) == (206, TEXT[100:])


async def test_a_stale_page_stands_in_for_one_that_breaks_off_before_it_is_compressed(
    serve, origin, manual_clock
):
    proxy = await serve(compress=True, stale_if_error="1h")
    first = proxy.get("/", GZIP)
    (await origin.next()).reply(TEXT, FRESH, HTML)
    await first
    manual_clock.advance(61)
    client, fetched = await proxy.open("/", GZIP), proxy.stats.fetched_bytes
    visit = await origin.next()
    visit.begin(FRESH, HTML, "Content-Length: 5000")
    visit.send(b"half")
    await until(lambda: proxy.stats.fetched_bytes > fetched)
    visit.close()
    assert read(await client.reply()) == ("gzip", TEXT)
    assert proxy.outcomes == {"miss": 1, "stale": 1}


@pytest.mark.parametrize("disk", [False, True])
@pytest.mark.parametrize(("status", "control"), [(200, FRESH), (410, "Cache-Control: no-store")])
async def test_a_reload_leaves_no_older_variant_for_that_client_to_find(
    serve, origin, tmp_path, status, control, disk
):
    proxy = await serve(cache_dir=tmp_path / "cache" if disk else None)
    for coding in ("gzip", "br"):
        origin.always(ENCODE[coding](b"old"), FRESH, "Vary: X-A", f"Content-Encoding: {coding}")
        await proxy.get("/", accept(coding))
    origin.always(b"new", control, "Vary: X-A", status=status)
    for fields in (["Cache-Control: no-cache"], []):
        assert read(await proxy.get("/", accept("br, gzip"), *fields)) == (None, b"new")
