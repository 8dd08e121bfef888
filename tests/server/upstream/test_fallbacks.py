"""After a 404 the next origin is asked, and told no secret."""

import pytest

from dhproxy.server.config.loading import load
from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import FRESH
from tests.server.origin import Origin


@pytest.fixture
async def other():
    async with Origin() as scripted:
        scripted.always(b"public", FRESH, 'ETag: "1"')
        yield scripted


@pytest.fixture
async def proxy(serve, origin, other):
    origin.always(b"", status=404)
    return await serve(fallback_origin=f"{other.url}/pub")


async def test_each_is_asked_in_turn_and_the_answer_is_stored(serve, origin, other):
    origin.always(b"", status=404)
    other.handler = lambda visit: visit.reply(
        b"found", FRESH, status=200 if visit.target.startswith("/b/") else 404
    )
    proxy = await serve(fallback_origin=[f"{other.url}/{path}" for path in "abc"])
    assert [(await proxy.get("/x?y")).body for _ in range(2)] == [b"found"] * 2
    assert [visit.target for visit in other.visits] == ["/a/x?y", "/b/x?y"]


@pytest.mark.parametrize(
    ("method", "status"), [("GET", 200), ("GET", 403), ("GET", 503), ("PUT", 404)]
)
async def test_only_a_404_to_a_read_leads_on(proxy, origin, other, method, status):
    origin.always(b"", status=status)
    assert ((await proxy.get(method=method)).status, other.visits) == (status, [])


async def test_no_secret_goes_to_another_host_or_comes_from_it(serve, origin, other):
    origin.always(b"", status=404), other.always(b"", "Set-Cookie: a=b")
    proxy = await serve(
        fallback_origin=[f"{origin.url}/same-host", other.url],
        set_request_header=["X-Key: secret", "Host: secret"],
    )
    reply = await proxy.get("/", "Authorization: secret", "Cookie: a=secret")
    visits = [*origin.visits, *other.visits]
    assert [visit.head.raw.count(b"secret") for visit in visits] == [4, 4, 0]
    assert (reply.status, reply.get("Set-Cookie")) == (200, None)


async def test_a_user_gets_the_private_package_and_not_the_strangers_public_one(
    proxy, origin, other
):
    other.always(b"public", "Cache-Control: public, max-age=60")
    await proxy.get()
    origin.always(b"ours", "Cache-Control: private")
    assert (await proxy.get("/", "Authorization: ann")).body == b"ours"


async def test_the_origins_304_does_not_renew_the_fallbacks_file(proxy, origin, clock):
    await proxy.get()
    clock.advance(61)
    origin.handler = lambda visit: (
        visit.reply(None, FRESH, 'ETag: "1"', status=304)
        if visit.head.get("If-None-Match")
        else visit.reply(b"ours", FRESH, 'ETag: "1"')
    )
    assert (await proxy.get()).body == b"ours"


async def test_parts_of_two_origins_are_never_joined(serve, origin, other, tmp_path):
    origin.always(b"", status=404), FileOrigin(other, 6 * MIB)
    proxy = await serve(fallback_origin=other.url, cache_dir=tmp_path, max_object_bytes="1MiB")
    await proxy.get("/", f"Range: bytes={4 * MIB}-{4 * MIB + 9}")
    await proxy.settle()
    ours = FileOrigin(origin, 6 * MIB)
    ours.body = ours.body[::-1]
    assert (await proxy.get()).body == ours.body


async def test_its_redirect_to_itself_stays_on_the_proxy(proxy, other):
    other.always(b"", f"Location: {other.url}/pub/pip/", status=301)
    assert (await proxy.get("/Pip")).get("Location") == "/pip/"


def test_a_route_with_an_origin_of_its_own_inherits_none(tmp_path):
    file = tmp_path / "routes.toml"
    file.write_text(
        '[[route]]\nprefix = "/a"\norigin = "http://a.test"\n[[route]]\nprefix = "/b"\n'
    )
    flags = {"origin": "http://b.test", "fallback_origin": "http://c.test"}
    assert [len(route.fallbacks) for route in load(flags, {}, file).routes] == [0, 1, 1]
