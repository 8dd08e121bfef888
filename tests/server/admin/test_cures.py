"""Each cure that the status page and `explain` offer is applied, and must work."""

import asyncio
import json
import re
import tomllib

import pytest

from dhproxy.server.config.settings import SPECS, flag_of
from tests.server.messages import FRESH

NO_STORE, CDN_NO_STORE = "Cache-Control: no-store", "CDN-Cache-Control: no-store"
OLD = "Last-Modified: Mon, 01 Jan 2018 00:00:00 GMT"


async def explained(proxy, url):
    body = json.dumps({"url": url}).encode()
    reply = await proxy.admin(
        "/explain", "Content-Type: application/json", method="POST", body=body
    )
    return json.loads(reply.body)


async def is_served_from_cache(proxy, asking, target="/a/b"):
    await proxy.get(target, *asking)
    return "hit" in (await proxy.get(target, *asking)).cache_status


PAGES = [
    ([], [CDN_NO_STORE, FRESH], 200, ["cdn-cache-control"]),
    ([], [CDN_NO_STORE, "Cache-Control: private"], 200, ["cdn-cache-control", "cache-control"]),
    ([], [NO_STORE], 200, ["cache-control"]),
    ([], [NO_STORE], 404, ["cache-control"]),
    ([], ["CDN-Cache-Control: private", NO_STORE], 404, ["cdn-cache-control", "cache-control"]),
    ([], [FRESH, "Set-Cookie2: a=1"], 200, ["set-cookie2"]),
    ([], ["Cache-Control: max-age=0", "Vary: *"], 200, ["vary", None]),
    (["X-Api-Key: 1", "Remote-User: a"], [OLD], 200, ["remote-user", "x-api-key"]),
    (["Authorization: 1", "Cookie: a=1"], [], 200, ["authorization", "cookie", None]),
    (
        ["Cookie: a=1"],
        ["Cache-Control: private, max-age=9", "Set-Cookie: a=1"],
        200,
        ["cache-control", "set-cookie", "cookie"],
    ),
]


@pytest.mark.parametrize(("asking", "fields", "status", "blamed"), PAGES)
async def test_all_causes_are_shown_and_the_route_to_paste_cures_them(
    serve, origin, tmp_path, asking, fields, status, blamed
):
    (path := tmp_path / "c.toml").write_text('set_response_header = "X-Kept: 1"\n')
    proxy = await serve(config_file=path)
    origin.always(b"page", *fields, status=status)
    assert not await is_served_from_cache(proxy, asking, "/a/b?c=1")
    answer = await explained(proxy, "/a/b?c=1")
    causes = answer["recent"][0]["causes"]
    assert [cause["header"] for cause in causes] == blamed
    assert answer["reasons"].keys() == {cause["reason"] for cause in causes}
    (row,) = json.loads((await proxy.admin("/status.json")).body)["reasons"]
    assert (row["causes"], row["route_block"]) == (causes, answer["route_block"])

    path.write_text(path.read_text() + answer["route_block"])
    cured = await serve(config_file=path)
    assert await is_served_from_cache(cured, asking, "/a/b?c=1")
    assert (await cured.get("/a/b", *asking)).get("X-Kept") == "1"
    assert not await is_served_from_cache(cured, asking, "/a/other")


@pytest.mark.parametrize("strip", ["true", "false"])
async def test_the_cure_keeps_a_routes_origin_and_paths(serve, origin, tmp_path, strip):
    route = f'[[route]]\nprefix = "/a/"\norigin = "{origin.url}/in/"\nstrip_prefix = {strip}\n'
    (path := tmp_path / "c.toml").write_text(route)
    origin.always(b"page", NO_STORE)
    proxy = await serve(config_file=path, origin=None)
    await proxy.get("/a/b")
    path.write_text(route + (await explained(proxy, "/a/b"))["route_block"])
    assert await is_served_from_cache(await serve(config_file=path, origin=None), [])
    assert len({visit.target for visit in origin.visits}) == 1


def settings_in(change):
    """Those that the advice spells out in full."""
    found = {}
    flags = {flag_of(name): name for name in SPECS}
    for code in change.split("`")[1::2]:
        flag, _, value = code.partition(" ")
        if re.match(r"\w+ = ", code):
            found |= tomllib.loads(code)
        elif flag in flags and (value or SPECS[flags[flag]].default == "false"):
            found[flags[flag]] = value or "true"
    return found


@pytest.mark.parametrize(
    ("reason", "before", "asking", "fields", "named"),
    [
        ("no-store", {}, [], [CDN_NO_STORE], {}),
        ("no-store", {}, [], [CDN_NO_STORE, NO_STORE], {}),
        ("private", {}, [], ["Cache-Control: private"], {}),
        ("set-cookie", {}, [], [FRESH, "Set-Cookie: a=1"], {}),
        ("vary", {}, [], [FRESH, "Vary: *"], {}),
        ("cookie", {}, ["Cookie: a=1"], [OLD], {}),
        ("bypass-cookie", {"bypass_cookies": "a"}, ["Cookie: a=1"], [FRESH], {}),
        ("authorization", {}, ["X-App-Key: 1"], [OLD], {}),
        ("no-lifetime", {}, [], [], {}),
        ("no-lifetime", {}, [], ["Cache-Control: max-age=0"], {}),
        ("must-validate", {}, [], ["Cache-Control: no-cache", OLD], {}),
        ("client-refresh", {}, ["Cache-Control: no-cache"], [FRESH], {}),
        ("cache-off", {"cache": False}, [], [FRESH], {"cache": True}),
        ("too-large", {"max_object_bytes": 2}, [], [FRESH], {"max_object_bytes": "1MiB"}),
    ],
)
async def test_the_advice_for_a_reason_works(serve, origin, reason, before, asking, fields, named):
    """`named` is for advice that names a setting and leaves its value to the reader."""
    origin.always(b"page", *fields)
    proxy = await serve(**before)
    assert not await is_served_from_cache(proxy, asking)
    change = (await explained(proxy, "/a/b"))["reasons"][reason]["change"]
    assert all(name.replace("_", "-") in change for name in named)
    assert await is_served_from_cache(await serve(**before | settings_in(change) | named), asking)


@pytest.mark.parametrize(("reason", "status"), [("expired", 200), ("status", 503)])
async def test_the_advice_for_an_expired_page_works(serve, origin, clock, reason, status):
    async def after_expiry(proxy):
        origin.always(b"old", FRESH)
        await proxy.get("/")
        clock.advance(90)
        origin.always(b"new", *[FRESH] * (status == 200), status=status)
        return (await proxy.get("/")).body

    proxy = await serve()
    assert await after_expiry(proxy) == b"new"
    change = (await explained(proxy, "/"))["reasons"][reason]["change"]
    assert await after_expiry(await serve(**settings_in(change))) == b"old"


@pytest.mark.parametrize(
    ("reason", "second", "named"),
    [
        ("variant", "Cookie: a=2", {"drop_cookies": "a"}),
        ("variant", "X-Theme: dark", {"remove_request_header": "X-Theme"}),
        ("request-no-store", NO_STORE, {"ignore_client_refresh": True}),
    ],
)
async def test_the_advice_for_a_second_client_works(serve, origin, reason, second, named):
    async def second_status(proxy):
        await proxy.get("/")
        return (await proxy.get("/", second)).cache_status

    origin.always(b"page", FRESH, "Vary: Cookie, X-Theme")
    proxy = await serve()
    assert "hit" not in await second_status(proxy)
    change = (await explained(proxy, "/"))["reasons"][reason]["change"]
    assert all(flag_of(name) in change for name in named)
    assert "hit" in await second_status(await serve(**named))


async def test_explain_names_the_headers_and_prints_the_route(proxy, origin, cli):
    origin.always(b"page", CDN_NO_STORE)
    await proxy.get("/a", "X-Api-Key: s3cret")
    _, out, _ = await asyncio.to_thread(cli, "dhproxy", "explain", "/a", "--admin", proxy.admin_url)
    words = " ".join(out.split())
    assert "The origin sent CDN-Cache-Control: no-store." in words
    assert "The request had X-Api-Key" in words
    assert "s3cret" not in out
    assert tomllib.loads(out[out.index("[[route]]") :])["route"][0]["key_header"] == "X-Api-Key"
