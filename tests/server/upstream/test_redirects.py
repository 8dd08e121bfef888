"""Redirects are followed only where the operator says, and give nothing away."""

import itertools
import ssl

import pytest
import trustme

from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import FRESH
from tests.server.origin import Origin

BLOB = b"0123456789"
PUBLIC = "Cache-Control: public, max-age=60"


@pytest.fixture
async def store():
    async with Origin() as scripted:
        scripted.always(BLOB, PUBLIC, 'ETag: "1"')
        yield scripted


@pytest.fixture
async def mirror(serve, origin, store):
    sign(origin, store.url)
    return await serve(follow_redirects=f"cdn.test, 127.0.0.1:{store.port}")


def sign(origin, url, *fields):
    numbers = itertools.count()
    origin.handler = lambda visit: visit.reply(
        b"", f"Location: {url}/a%2Fb//c?sig={next(numbers)}%2B+#part", *fields, status=302
    )


@pytest.mark.parametrize("fields", [[], ["Cache-Control: no-store"]])
async def test_a_blob_behind_a_changing_signed_url_is_fetched_once(mirror, origin, store, fields):
    sign(origin, store.url, *fields)
    replies = [*await (await mirror.burst(5, "/blob")), await mirror.get("/blob")]
    assert {(reply.status, reply.body) for reply in replies} == {(200, BLOB)}
    assert [visit.target for visit in store.visits] == ["/a%2Fb//c?sig=0%2B+"]
    assert (len(origin.visits), list(mirror.entries)) == (1, ["/blob"])
    assert (await mirror.get("/blob", "Range: bytes=2-3")).body == b"23"


async def test_it_is_revalidated_at_its_new_url(mirror, store, clock):
    await mirror.get()
    clock.advance(61)
    store.always(None, PUBLIC, 'ETag: "1"', status=304)
    reply = await mirror.get()
    assert (reply.body, "fwd-status=304" in reply.cache_status) == (BLOB, True)
    visit = store.visits[1]
    assert (visit.head.get("If-None-Match"), "sig=1" in visit.target) == ('"1"', True)


async def test_a_head_or_a_range_that_passes_the_cache_stays_what_it_is(mirror, store):
    store.always(None, "Content-Length: 10")
    reply = await mirror.get("/", "Cache-Control: no-store", method="HEAD")
    assert (reply.get("Content-Length"), store.visits[0].method) == ("10", "HEAD")
    store.always(b"23", "Content-Range: bytes 2-3/10", status=206)
    reply = await mirror.get("/", "Cache-Control: no-store", "Range: bytes=2-3", 'If-Range: "1"')
    head = store.visits[1].head
    assert (reply.status, head.get("Range"), head.get("If-Range")) == (206, "bytes=2-3", '"1"')


async def test_a_long_blob_is_fetched_in_parts_and_resumed_under_new_signatures(
    serve, origin, store, tmp_path
):
    sign(origin, store.url, "Cache-Control: no-store")
    file = FileOrigin(store, 12 * MIB)
    proxy = await serve(follow_redirects="127.0.0.1", cache_dir=tmp_path, max_object_bytes="1MiB")
    part = await proxy.get("/", f"Range: bytes={10 * MIB}-{10 * MIB + 9}")
    assert (part.status, part.body) == (206, file.body[10 * MIB :][:10])
    file.break_at.append(5 * MIB)
    assert (await proxy.get()).body == file.body
    await proxy.settle()
    targets = [visit.target for visit in store.visits]
    assert not file.break_at and len(set(targets)) == len(targets)
    again = await proxy.get()
    assert (again.body == file.body, len(store.visits)) == (True, len(targets))


@pytest.mark.parametrize(
    "location",
    [
        "http://127.0.0.1:{origin}.evil/",
        "http://localhost:{store}/",
        "http://cdn.test@localhost:{store}/",
        "http://user:pass@127.0.0.1:{store}/",
        "http://localhost\\@127.0.0.1:{store}/",
        "ftp://127.0.0.1:{store}/",
        "http://[/",
        "/on/the/origin",
    ],
)
async def test_a_redirect_to_anywhere_else_goes_to_the_client(mirror, origin, store, location):
    location = location.format(origin=origin.port, store=store.port)
    origin.always(b"", f"Location: {location}", status=302)
    reply = await mirror.get()
    assert (reply.status, reply.get("Location")) == (302, location)
    assert (len(origin.visits), store.visits) == (1, [])


async def test_only_get_and_head_are_followed(mirror, store):
    assert ((await mirror.get(method="POST")).status, store.visits) == (302, [])


async def test_a_circle_ends(mirror, store):
    store.always(b"", "Location: again", status=307)
    assert ((await mirror.get()).status, len(store.visits)) == (502, 5)


async def test_a_redirect_that_is_not_followed_further_keeps_its_meaning(mirror, store):
    store.always(b"", "Location: ../x", status=300)
    assert (await mirror.get()).get("Location") == f"{store.url}/x"


async def test_https_leads_to_https_but_never_to_http(serve, origin, store, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    proxy = await serve(follow_redirects="127.0.0.1", origin_ca=tmp_path / "ca.pem")
    async with Origin(tls=context) as secure:
        sign(origin, secure.url), sign(secure, store.url)
        assert ((await proxy.get()).status, len(secure.visits), store.visits) == (302, 1, [])


async def test_no_secret_goes_to_another_host_or_comes_back_from_it(serve, origin, store):
    proxy = await serve(
        follow_redirects="127.0.0.1",
        preserve_host=True,
        set_request_header=["X-Key: secret", "User-Agent: secret"],
    )
    places = {"/": "/home", "/home": f"{store.url}/", "/back": None}
    origin.handler = lambda visit: (
        visit.reply(b"", f"Location: {places[visit.target]}", status=302)
        if places[visit.target]
        else visit.reply(BLOB, "Content-Location: /back?sig=1")
    )
    store.always(b"", f"Location: {origin.url}/back", "Set-Cookie: theirs=1", status=302)
    secrets = ["Authorization: secret", "Cookie: a=secret", "X-Token: secret", "Referer: /secret"]
    reply = await proxy.get("/", *secrets, "Accept: a/b")
    assert (reply.body, reply.get("Set-Cookie"), reply.get("Content-Location")) == (
        BLOB,
        None,
        None,
    )
    assert [visit.head.raw.count(b"secret") for visit in origin.visits] == [6, 6, 0]
    head = store.visits[0].head
    assert [name for name, _ in head.fields] == ["Host", "Accept", "Via"]
    assert head.get("Host") == f"127.0.0.1:{store.port}"


@pytest.mark.parametrize(
    ("asked", "redirect", "answer", "stored"),
    [
        ([], ["Cache-Control: private"], PUBLIC, False),
        ([], ["Cache-Control: private"], "CDN-Cache-Control: max-age=60", False),
        ([], ["Set-Cookie: a=b"], PUBLIC, False),
        ([], [], "Cache-Control: private", False),
        (["Authorization: a"], [], PUBLIC, False),
        (["Authorization: a"], [FRESH], PUBLIC, False),
        (["Authorization: a"], [PUBLIC], FRESH, False),
        (["Authorization: a"], [PUBLIC], PUBLIC, True),
        (["Cookie: a=b"], [], PUBLIC, False),
        (["Cookie: a=b"], [FRESH], FRESH, True),
        (["Cookie: a=b"], ["Cache-Control: public"], FRESH, True),
        (["Cookie: a=b"], [f"{FRESH}, s-maxage=0"], PUBLIC, False),
        (["Cookie: a=b"], [FRESH, "Age: 60"], PUBLIC, False),
        (["Authorization: a"], ["Cache-Control: public, max-age=0"], PUBLIC, False),
        (["Authorization: a"], ["Cache-Control: public", "Expires: 0"], PUBLIC, False),
        (["Private-Token: a"], ["Cache-Control: no-store"], PUBLIC, False),
        (["X-Api-Key: a"], [], PUBLIC, False),
        (["X-Api-Key: a"], [FRESH], PUBLIC, True),
    ],
)
async def test_the_answer_is_shared_only_if_the_whole_way_to_it_may_be(
    mirror, origin, store, asked, redirect, answer, stored
):
    sign(origin, store.url, *redirect)
    store.always(BLOB, answer)
    assert ((await mirror.get("/", *asked)).body, len(mirror.entries)) == (BLOB, stored)


async def test_the_answer_varies_as_the_redirect_does(mirror, origin, store):
    sign(origin, store.url, "Vary: Accept")
    for accept in ("a/a", "b/b", "a/a"):
        await mirror.get("/", f"Accept: {accept}")
    assert len(store.visits) == 2


@pytest.mark.parametrize("login", ["Authorization: a", "Cookie: a=1", "X-Api-Key: a"])
@pytest.mark.parametrize(
    ("status", "control"), [(304, PUBLIC), (304, "Cache-Control: private"), (410, PUBLIC)]
)
async def test_a_login_alone_does_not_delete_what_others_share(
    mirror, store, clock, login, status, control
):
    await mirror.get()
    clock.advance(61)
    store.always(None if status == 304 else b"", control, 'ETag: "1"', status=status)
    await mirror.get("/", login)
    assert [entry.body for entry in mirror.entries.values()] == [BLOB]


OLD, NEW = (f"Last-Modified: Mon, 01 Jan {year} 00:00:00 GMT" for year in (2001, 2007))


@pytest.mark.parametrize(("first", "then"), [('ETag: "1"', 'ETag: "1"'), (NEW, None)])
@pytest.mark.parametrize(
    ("before", "after", "moved"),
    [
        ("/a", "/b", True),
        ("/get?which=a", "/get?which=b", True),
        ("/a?versionId=1&X-Amz-Signature=1", "/a?versionId=2&X-Amz-Signature=2", True),
        ("/a?Expires=1&Signature=1&x=1", "/a?Expires=2&Signature=2&x=2", False),
    ],
)
async def test_a_304_from_another_target_renews_nothing(
    mirror, origin, store, clock, first, then, before, after, moved
):
    origin.always(b"", f"Location: {store.url}{before}", status=302)
    store.always(b"old", PUBLIC, first)
    await mirror.get()
    clock.advance(61)
    origin.always(b"", f"Location: {store.url}{after}", status=302)
    store.handler = lambda visit: (
        visit.reply(None, PUBLIC, *[then] * bool(then), status=304)
        if visit.head.get("If-None-Match") or visit.head.get("If-Modified-Since")
        else visit.reply(b"new", PUBLIC, then or OLD)
    )
    assert (await mirror.get()).body == (b"new" if moved else b"old")


async def test_parts_of_two_targets_are_never_joined(serve, origin, store, tmp_path):
    origin.always(b"", f"Location: {store.url}/a", status=302)
    file = FileOrigin(store, 6 * MIB)
    proxy = await serve(follow_redirects="127.0.0.1", cache_dir=tmp_path, max_object_bytes="1MiB")
    await proxy.get("/", f"Range: bytes={4 * MIB}-{4 * MIB + 9}")
    await proxy.settle()
    origin.always(b"", f"Location: {store.url}/b", status=302)
    file.body = file.body[::-1]
    reply = await proxy.get()
    assert (reply.whole, reply.body == file.body) == (True, True)


async def test_a_body_that_breaks_off_does_not_go_on_from_another_target(mirror, origin, store):
    places = iter("abbbb")
    origin.handler = lambda visit: visit.reply(
        b"", f"Location: {store.url}/{next(places)}", status=302
    )
    FileOrigin(store, MIB).break_at = [MIB // 2]
    assert ((await mirror.get()).whole, len(mirror.entries)) == (False, 0)


async def test_no_client_gets_the_note_of_the_target(mirror, store):
    store.always(BLOB, PUBLIC, 'ETag: "1"', "Dhproxy-Target: theirs")
    asked = [[], [], ["Range: bytes=1-2"], ["Range: bytes=1-2,4-5"], ["Cache-Control: no-store"]]
    replies = [await mirror.get("/", *fields) for fields in asked]
    assert [reply.get("Dhproxy-Target") for reply in replies] == [None] * 5
    assert b"theirs" not in mirror.entries["/"].head


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        ("Cache-Control: public, max-age=31536000, immutable", "public, max-age=5"),
        ("Expires: Fri, 01 Jan 2100 00:00:00 GMT", "max-age=5"),
        ("CDN-Cache-Control: max-age=600", None),
        (OLD, None),
    ],
)
async def test_the_redirects_lifetime_bounds_the_answers(
    mirror, origin, store, clock, answer, told
):
    sign(origin, store.url, "Cache-Control: max-age=5")
    store.always(BLOB, answer)
    assert (await mirror.get()).get("Cache-Control") == told
    for seconds, fetches in [(3, 1), (3, 2)]:
        clock.advance(seconds)
        await mirror.get()
        assert len(store.visits) == fetches


async def test_the_redirects_lifetime_lengthens_none(mirror, origin, store):
    sign(origin, store.url, "Cache-Control: max-age=600")
    assert (await mirror.get()).get("Cache-Control") == "public, max-age=60"


async def test_the_redirects_groups_hold(mirror, origin, store):
    sign(origin, store.url, 'Cache-Groups: "releases"')
    await mirror.get()
    origin.always(b"", 'Cache-Group-Invalidation: "releases"')
    await mirror.get("/publish", method="POST")
    assert not mirror.entries


async def test_a_clients_date_does_not_hide_a_move_to_an_older_file(mirror, store):
    store.always(BLOB, PUBLIC, OLD)
    for asked, status in [(NEW, 200), (NEW, 200), (OLD, 304)]:
        since = asked.replace("Last-Modified", "If-Modified-Since")
        reply = await mirror.get("/", since)
        assert (reply.status, reply.get("Dhproxy-Target")) == (status, None)


@pytest.mark.parametrize(
    ("login", "control", "reason"),
    [
        ("Cookie: id=1", PUBLIC, "cookie"),
        ("X-Api-Key: 1", PUBLIC, "authorization"),
        ("Cookie: id=1", "Cache-Control: private", "private"),
    ],
)
async def test_the_proxys_own_private_is_put_down_to_the_credentials(
    mirror, store, login, control, reason
):
    store.always(BLOB, control)
    reply = await mirror.get("/", login)
    assert reply.get("Cache-Status").endswith(f"detail={reason}")
    assert "private" in reply.get("Cache-Control") and not mirror.entries
