"""Behind a balancer, with --trust-forwarded."""

import pytest

from tests.server.rig import running

FRESH = "Cache-Control: max-age=60"


@pytest.mark.usefixtures("protocol")
@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("X-Forwarded-Prefix", ("/a", "/b")),
        ("X_Forwarded_Prefix", ("/a", "/b")),
        ("X-Forwarded-Port", ("443", "8443")),
        ("X-Forwarded-User", ("ann", "bob")),
        ("X-Original-URL", ("/a", "/b")),
        ("X-Script-Name", ("/a", "/b")),
        ("Forwarded", ("for=192.0.2.1;host=a.test", "for=192.0.2.1;host=b.test")),
        ("Forwarded", ('host="a;for=1"', 'host="a;for=2"')),
    ],
)
async def test_a_claim_that_is_passed_on_is_in_the_key(serve, origin, header, values):
    proxy = await serve(trust_forwarded=True)
    origin.handler = lambda visit: visit.reply((visit.head.get(header) or "none").encode(), FRESH)
    for _ in range(2):
        for value in values:
            assert (await proxy.get("/", f"{header}: {value}")).body == value.encode()
        assert (await proxy.get("/")).body == b"none"
    assert len(origin.visits) == 3


async def test_the_clients_address_is_not(serve, origin):
    proxy = await serve(trust_forwarded=True)
    origin.always(b"page", FRESH)
    for address in ("192.0.2.1", "192.0.2.2"):
        fields = [f"{name}: {address}" for name in ("X-Forwarded-For", "X-Real-IP")]
        await proxy.get("/", *fields, f'Forwarded: For="{address}:1";proto=https, for=_a{address}')
    assert len(origin.visits) == 1


def visiting(site, host="inner"):
    return f"Host: {host}", f"X-Forwarded-Host: {site}"


@pytest.fixture(params=["memory", "disk"])
async def behind(serve, origin, request, tmp_path):
    """With three variants of www.test's /a, and other.test's."""
    folder = tmp_path / "cache" if request.param == "disk" else None
    proxy = await serve(trust_forwarded=True, preserve_host=True, cache_dir=folder)
    origin.always(b"page", FRESH, 'Cache-Groups: "news"')
    asked = [
        visiting("www.test"),
        visiting("WWW.test:8443", "inner2"),
        ("Host: inner", 'Forwarded: for=192.0.2.1;host="www.test"'),
        visiting("other.test"),
    ]

    async def hits():
        return ["hit" in (await proxy.get("/a", *fields)).get("Cache-Status") for fields in asked]

    assert await hits() == [False] * 4
    return proxy, hits


@pytest.mark.parametrize("what", [{"url": "https://www.test/a"}, {"prefix": "https://www.test/"}])
async def test_a_purge_of_what_visitors_see_reaches_that_site_alone(behind, what):
    proxy, hits = behind
    assert (await proxy.purge(**what))["purged"] == 3
    assert await hits() == [False, False, False, True]


@pytest.mark.parametrize("fields", [["Host: www.test"], visiting("www.test", "inner3")])
@pytest.mark.parametrize("target", ["/a", "/group"])
async def test_a_write_reaches_every_forwarded_variant(behind, origin, fields, target):
    proxy, hits = behind
    origin.always(b"", FRESH, *['Cache-Group-Invalidation: "news"'] * (target == "/group"))
    await proxy.get(target, *fields, method="POST", body=b"x")
    assert await hits() == [False, False, False, True]


async def test_a_purge_reaches_a_fetch_for_the_forwarded_host(serve, origin):
    proxy = await serve(trust_forwarded=True, preserve_host=True)
    reply = proxy.get("/a", *visiting("www.test"))
    visit = await origin.next()
    await proxy.purge(url="https://www.test/a")
    visit.reply(b"old", FRESH)
    await reply
    assert not proxy.entries


async def test_a_purge_reaches_what_is_only_on_the_disk(serve, origin, clock, tmp_path):
    settings = {"trust_forwarded": True, "preserve_host": True, "cache_dir": tmp_path / "cache"}
    origin.always(b"page", FRESH)
    async with running(clock, origin=origin.url, **settings) as proxy:
        for site in ("www.test", "other.test"):
            await proxy.get("/a", *visiting(site))
    proxy = await serve(**settings)
    await proxy.purge(url="https://www.test/a")
    for site, hit in (("www.test", False), ("other.test", True)):
        assert ("hit" in (await proxy.get("/a", *visiting(site))).get("Cache-Status")) is hit


@pytest.mark.parametrize(
    "header",
    [
        "X-Host",
        "X-Original-Host",
        "X-Original-URI",
        "X-Script-Name",
        "X_Url_Scheme",
        "X-JFrog-Override-Base-Url",
    ],
)
@pytest.mark.parametrize("vary", [[], ["Vary: Accept"]], ids=str)
async def test_a_claim_that_passes_without_trust_shapes_no_other_clients_page(
    proxy, origin, clock, header, vary
):
    def answer(visit):
        if visit.head.get("If-None-Match"):
            return visit.reply(None, FRESH, *vary, status=304)
        return visit.reply((visit.head.get(header) or "none").encode(), FRESH, 'ETag: "1"', *vary)

    origin.handler = answer
    for _ in range(3):
        assert (await proxy.get("/", f"{header}: a")).body == b"a"
        clock.advance(40)
    assert len(origin.visits) == 2
    assert (await proxy.get("/", f"{header}: b")).body == b"b"
    assert (await proxy.get("/")).body == b"none"
