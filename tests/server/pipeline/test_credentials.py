"""Requests that name a user, by whatever header."""

import pytest

OLD = "Last-Modified: Mon, 01 Jan 2018 00:00:00 GMT"


def greet(origin, header, *fields):
    """As a careless origin does, it confirms any validator."""

    def answer(visit):
        if visit.head.get("If-Modified-Since"):
            visit.reply(None, status=304)
        else:
            visit.reply((visit.head.get(header) or "stranger").encode(), *fields)

    origin.handler = answer


async def bodies(proxy, header):
    return [(await proxy.get("/", f"{header}: {name}")).body for name in ("ann", "bob")]


@pytest.mark.parametrize(
    "fields",
    [
        ("Cache-Control: max-age=0", OLD),
        ("Cache-Control: no-cache", "Expires: -1", OLD),
        ("Cache-Control: max-age=0, stale-while-revalidate=60",),
        ("Cache-Control: max-age=60", "Age: 60", OLD),
    ],
)
async def test_a_lifetime_of_zero_is_no_permission(proxy, origin, fields):
    greet(origin, "X-Api-Key", *fields)
    assert await bodies(proxy, "X-Api-Key") == [b"ann", b"bob"]


@pytest.mark.parametrize("settings", [{"preset": "site"}, {"force_ttl": "1m"}])
@pytest.mark.parametrize("header", ["Remote-User", "X-Forwarded-Email", "Client-Cert", "Signature"])
async def test_a_user_whom_a_gateway_names_has_credentials(serve, origin, header, settings):
    greet(origin, header, OLD)
    assert await bodies(await serve(trust_forwarded=True, **settings), header) == [b"ann", b"bob"]


@pytest.mark.parametrize("header", ["npm-auth-type", "CMCD-Session", "X-Playback-Session-Id"])
async def test_what_a_client_sends_to_everyone_is_no_credential(serve, origin, header):
    greet(origin, header)
    assert await bodies(await serve(default_ttl="1m"), header) == [b"ann", b"ann"]


async def test_the_operator_says_which_headers_name_a_user(serve, origin, tmp_path):
    (path := tmp_path / "c.toml").write_text(
        'private_header = "X-Who"\npublic_header = ["X-App-*"]\n'
        '[[route]]\nprefix = "/open/"\nprivate_header = []\n'
    )
    proxy = await serve(config_file=path, default_ttl="1m")
    greet(origin, "X-Who")
    assert await bodies(proxy, "X-Who") == [b"ann", b"bob"]
    for target, header in (("/open/a", "X-Who"), ("/b", "X-App-Key")):
        await proxy.get(target, f"{header}: ann")
        assert "hit" in (await proxy.get(target)).get("Cache-Status")


@pytest.mark.usefixtures("protocol")
@pytest.mark.parametrize("credential", ["Authorization", "Private-Token", "Cookie"])
async def test_a_member_does_not_get_a_strangers_404(serve, origin, credential):
    proxy = await serve(default_ttl="1m")
    stranger, waiter = await proxy.open("/"), await proxy.open("/", f"{credential}: a=1")
    visit = await origin.next()
    origin.always(b"yours")
    visit.reply(b"none", status=404)
    assert ((await stranger.reply()).status, (await waiter.reply()).body) == (404, b"yours")
    assert (await proxy.get("/", f"{credential}: a=2")).body == b"yours"
    assert (await proxy.get("/")).status == 404


async def test_a_404_that_the_origin_gave_a_lifetime_is_for_members_too(proxy, origin):
    origin.always(b"none", "Cache-Control: max-age=60", status=404)
    await proxy.get("/")
    assert (await proxy.get("/", "Authorization: x")).status == 404
    assert len(origin.visits) == 1


async def test_site_drops_only_the_cookies_of_analytics(serve, origin):
    proxy = await serve(preset="site")
    origin.always()
    own = [f"_{app}_session=1" for app in ("gateway", "ga_portal", "hjem", "pk_shop", "ym_app")]
    others = [
        "_gat",
        "_gat_gtag_UA_1_1",
        "_ga_X1Y2",
        "_hjSession_1",
        "_pk_id.1.1fff",
        "_gcl_au",
        "__utma",
    ]
    await proxy.get("/", "Cookie: " + "; ".join(own + [f"{name}=1" for name in others]))
    assert origin.visits[0].head.get("Cookie") == "; ".join(own)


async def test_negative_ttl_bounds_a_guess(serve, origin):
    proxy = await serve(preset="site")
    origin.always(b"none", OLD, status=404)
    await proxy.get("/")
    ttl = (await proxy.get("/")).get("Cache-Status").partition("ttl=")[2]
    assert 0 < int(ttl) <= 10


async def test_a_token_in_the_key_has_its_own_copy_behind_a_redirect(serve, origin):
    proxy = await serve(follow_redirects=f"127.0.0.1:{origin.port}", key_header="X-Api-Key")

    def answer(visit):
        if visit.target == "/":
            visit.reply(b"", f"Location: /{visit.head.get('X-Api-Key')}", status=302)
        else:
            visit.reply(visit.target.encode(), "Cache-Control: max-age=60")

    origin.handler = answer
    for _ in range(2):
        assert await bodies(proxy, "X-Api-Key") == [b"/ann", b"/bob"]
    assert len(origin.visits) == 4


@pytest.mark.parametrize("header", ["X-HTTP-Method-Override", "X-HTTP-Method", "X_Method_Override"])
async def test_a_get_that_asks_for_another_method_passes_the_cache(proxy, origin, header):
    greet(origin, header, "Cache-Control: max-age=60")
    for _ in range(2):
        assert (await proxy.get("/", f"{header}: OPTIONS")).body == b"OPTIONS"
        assert (await proxy.get("/")).body == b"stranger"


def test_no_setting_makes_authorization_public(cli):
    flags = "--origin", "http://127.0.0.1:1", "--public-header", "authorization", "--check"
    code, _, err = cli("dhproxy", "serve", *flags)
    assert code and "Authorization always names a user" in err
