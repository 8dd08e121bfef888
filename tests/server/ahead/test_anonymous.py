import pytest

from tests.server.ahead.site import FRESH

PERSONAL = (
    "Cookie: id=secret",
    "Authorization: Bearer secret",
    "X-Api-Key: secret",
    "User-Agent: secret",
    "Referer: http://site.test/secret",
    "Accept-Language: secret",
    "Traceparent: secret",
    "Via: 1.1 secret",
    "X-Forwarded-For: 192.0.2.1",
    "X-Real-IP: 192.0.2.1",
)
PUBLIC = "Cache-Control: public, max-age=3"


def fields_of(visit):
    """But for those that every fetch has."""
    fields = {name.lower(): value for name, value in visit.head.fields}
    assert fields.pop("via").count(",") == 0
    assert fields.pop("user-agent") == "dhproxy"
    if fields["host"].startswith("127.0.0.1:"):
        del fields["host"]
    return fields


@pytest.mark.parametrize(
    ("settings", "sent", "expected"),
    [
        ({}, ["Accept-Encoding: gzip", "Range: bytes=0-", "Cache-Control: max-age=9"], {}),
        ({"preserve_host": "true"}, [], {"host": "site.test", "x-forwarded-host": "site.test"}),
        ({"key_header": "X-Shop"}, ["X-Shop: 7"], {"x-shop": "7"}),
        (
            {"compress": "true"},
            ["Accept-Encoding: gzip, secret"],
            {"accept-encoding": "gzip, identity"},
        ),
        (
            {"set_request_header": ["X-Token: operator"]},
            ["X-Token: secret"],
            {"x-token": "operator"},
        ),
        ({"key_header": "X-Shop", "remove_request_header": "X-Shop"}, ["X-Shop: 7"], {}),
        (
            {"trust_forwarded": "true"},
            [
                "X-Forwarded-Host: www.test",
                "X-Forwarded-Prefix: /p",
                "Forwarded: for=192.0.2.1;host=a",
            ],
            {"x-forwarded-host": "www.test", "x-forwarded-prefix": "/p", "forwarded": "host=a"},
        ),
    ],
)
async def test_a_refresh_has_only_what_the_key_needs(site, settings, sent, expected):
    site = await site(**settings)
    await site.store("/", *PERSONAL, *sent, answer=[PUBLIC], hits=0)
    for _ in range(3):
        await site.proxy.get("/", *PERSONAL, *sent)
    keys, visit = set(site.proxy.entries), await site.refresh()
    assert fields_of(visit) == {"x-forwarded-proto": "http", **expected}
    await site.answer(visit, b"new", PUBLIC)
    assert {key: entry.body for key, entry in site.proxy.entries.items()} == dict.fromkeys(
        keys, b"new"
    )


async def test_plain_and_tls_entries_are_each_refreshed_with_their_scheme(site, certificate):
    listen = ["http://127.0.0.1:0", "127.0.0.1:0"]
    site = await site(listen=listen, tls_cert=certificate[0])
    ways = {"http": (site.proxy.ports[0], None), "https": (site.proxy.ports[1], certificate[1])}
    for site.proxy.port, site.proxy.tls in ways.values():
        await site.store()
    await site.nearly_expire()
    for visit in await site.origin.take(2):
        assert list(fields_of(visit)) == ["x-forwarded-proto"]
        visit.reply(visit.head.get("X-Forwarded-Proto").encode(), FRESH)
    await site.rest()
    for scheme, (site.proxy.port, site.proxy.tls) in ways.items():
        assert (await site.proxy.get()).body == scheme.encode()


async def test_parameters_that_are_not_in_the_key_are_not_sent(site):
    site = await site(unkeyed_query="sig,user")
    await site.store("/?a=1&sig=secret&user=7")
    assert (await site.refresh()).target == "/?a=1"


@pytest.mark.parametrize(
    "secret", ["?X-Amz-Signature=1", "?a=1&accessToken=1", "?PHPSESSID=1", ";jsessionid=1"]
)
async def test_a_signed_url_is_not_fetched_ahead(site, secret):
    site = await site()
    await site.store(f"/{secret}")
    assert await site.fetches_nothing()


@pytest.mark.parametrize(
    "field",
    ["Cookie: id=1", "Authorization: Bearer 1", "X-Api-Key: 1", "CF-Connecting-IP: 192.0.2.1"],
)
async def test_a_variant_for_one_client_is_not_refreshed_but_the_strangers_is(site, field):
    site, name = await site(), field.partition(":")[0]
    await site.store("/", field, answer=[PUBLIC, f"Vary: {name}"])
    await site.store("/", answer=[PUBLIC, f"Vary: {name}"])
    visit = await site.refresh()
    assert visit.head.get(name) is None
    await site.answer(visit, b"new", PUBLIC, f"Vary: {name}")
    assert len(site.origin.visits) == 3


async def test_a_variant_for_no_user_agent_is_refreshed_without_one(site):
    site = await site()
    await site.store(answer=[FRESH, "Vary: User-Agent"])
    assert (await site.refresh()).head.get("User-Agent") is None


async def test_a_users_own_copy_is_not_refreshed(site):
    site = await site(per_user="true")
    await site.store("/", "Cookie: id=1", answer=["Cache-Control: private, max-age=3"])
    assert await site.fetches_nothing()


async def test_a_stored_response_to_a_post_is_not_refreshed(site):
    site = await site(cache_methods="POST")
    site.origin.always(b"found", FRESH)
    for _ in range(4):
        await site.proxy.get(method="POST", body=b"query")
    assert len(site.origin.visits) == 1
    assert await site.fetches_nothing()


async def test_a_mirrors_index_is_refreshed_with_its_links_for_the_same_host(
    site, origin, tmp_path
):
    site = await site(mirror=f"npm={origin.url}", cache_dir=tmp_path)
    index = b'{"dist": {"tarball": "%b/a/-/a-%%d.tgz"}}' % site.origin.url.encode()
    await site.store("/npm/a", "Accept: application/json", body=index % 1)
    visit = await site.refresh()
    assert (visit.target, visit.head.get("Accept")) == ("/a", "application/json")
    await site.answer(visit, index % 2, FRESH)
    reply = await site.proxy.get("/npm/a", "Accept: application/json")
    assert b"http://site.test/npm/a/-/a-2.tgz" in reply.body
