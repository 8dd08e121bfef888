"""What never changes is fetched once, and an index is never long out of date."""

import pytest

from tests.server.codings import text

JSON = "Content-Type: application/json"
JAR = "/maven/g/a/1.0/a-1.0.jar"


@pytest.mark.parametrize("size", [100, 9 * 2**20])
async def test_a_file_is_fetched_once_whatever_is_said(mirror, origin, clock, size):
    body = text(size)
    origin.always(body, "Cache-Control: no-cache", "Set-Cookie: cdn=1", "Vary: Accept, User-Agent")
    proxy = await mirror("maven", max_object_bytes="1MiB")
    for asked in ("no-cache", "no-store", "max-age=0"):
        fields = (
            f"Cache-Control: {asked}",
            f"User-Agent: {asked}",
            "Pragma: no-cache",
            "Cookie: a=1",
        )
        assert (await proxy.get(JAR, *fields)).body == body
        clock.advance(400 * 86400)
    assert len(origin.visits) == 1


async def test_a_file_that_was_missing_or_had_moved_is_asked_for_again(mirror, origin, clock):
    proxy = await mirror("maven")
    for status in (404, 301, 200):
        origin.always(b"", "Location: https://files.example.org/a.jar", status=status)
        assert (await proxy.get(JAR)).status == {301: 302}.get(status, status)
        clock.advance(11)


@pytest.mark.parametrize("status", [200, 404])
@pytest.mark.parametrize(
    "control", ["public", "max-age=600", "s-maxage=9999", "max-age=5, stale-while-revalidate=9999"]
)
async def test_an_index_shows_a_new_release_soon(mirror, origin, clock, control, status):
    origin.always(b"old", f"Cache-Control: {control}", status=status)
    proxy = await mirror("go")
    await proxy.get("/go/m/@v/list")
    origin.always(b"new")
    assert (await proxy.get("/go/m/@v/list")).body == b"old"
    clock.advance(32)
    assert (await proxy.get("/go/m/@v/list")).body == b"new"


async def test_the_operator_s_lifetime_holds_for_an_index(mirror, origin, clock):
    origin.always(b"old", "Cache-Control: max-age=600")
    proxy = await mirror("go", force_ttl="1h")
    await proxy.get("/go/m/@v/list")
    clock.advance(3000)
    await proxy.get("/go/m/@v/list")
    assert len(origin.visits) == 1


@pytest.mark.parametrize("status", [429, 503, None])
async def test_an_index_is_served_through_trouble(mirror, origin, clock, status):
    origin.always(b"{}", JSON, "Cache-Control: max-age=0, must-revalidate", 'ETag: "1"')
    proxy = await mirror("npm")
    await proxy.get("/npm/a")
    origin.always(b"later", status=status) if status else await origin.stop()
    clock.advance(86400)
    assert (await proxy.get("/npm/a", "Cache-Control: max-age=0")).body == b"{}"


async def test_the_forms_of_an_index_are_kept_apart_with_no_vary(mirror, origin):
    origin.handler = lambda visit: visit.reply(b'"%b"' % visit.head.get("Accept").encode(), JSON)
    proxy = await mirror("npm")
    for form in ("short", "full") * 2:
        reply = await proxy.get("/npm/@s%2fa", f"Accept: {form}")
        assert (reply.body, reply.get("Vary")) == (b'"%b"' % form.encode(), "Accept")
    assert [visit.target for visit in origin.visits] == ["/@s%2fa"] * 2


async def test_an_audit_passes(mirror, origin):
    proxy = await mirror("npm")
    asking = proxy.get("/npm/-/npm/v1/security/advisories/bulk", method="POST", body=b"{1}")
    visit = await origin.next()
    assert (await visit.body(), visit.head.get("Host")) == (b"{1}", f"127.0.0.1:{origin.port}")
    visit.reply(b"{2}", JSON)
    assert (await asking).body == b"{2}"


async def test_a_purge_reaches_indexes_and_files(mirror, origin):
    origin.always(b"{}", JSON)
    proxy = await mirror("npm")
    for path in ("/npm/a", "/npm/a/-/a-1.tgz"):
        for url in (path, f"http://site.test{path}"):
            await proxy.get(path)
            assert (await proxy.purge(url=url))["purged"] == 1
