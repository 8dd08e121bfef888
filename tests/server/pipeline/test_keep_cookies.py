"""`--keep-cookies`."""

import pytest

from tests.server.messages import FRESH


@pytest.fixture
async def proxy(serve, origin):
    def answer(visit):
        visit.reply((visit.head.get("Cookie") or "none").encode(), *vary)

    vary, origin.handler = ["Vary: Cookie"], answer
    return await serve(
        keep_cookies="lang*", bypass_cookies="login_*", drop_cookies="_ga,lang_ad", default_ttl="1m"
    )


async def test_a_visitor_with_unknown_cookies_fills_the_cache(protocol, proxy):
    answered = proxy.watch_fast_hits()
    for cookies in "consent=1", "consent=2; ad=1", "lang_ad=1; valueless":
        assert (await proxy.get("/", f"Cookie: {cookies}")).body == b"none"
    assert answered == [False, True, True]


@pytest.mark.parametrize("fast", [True, False])
async def test_a_kept_cookie_still_selects_a_variant(protocol, proxy, origin, fast):
    origin.handler = lambda visit: visit.reply(
        visit.head.get("Cookie").encode(), FRESH, "Vary: Cookie"
    )
    answered = proxy.watch_fast_hits(fast)
    sent = "ad=1; lang=fr", "lang=de; ad=1", "lang=fr; ad=2"
    bodies = [(await proxy.get("/", f"Cookie: {cookies}")).body for cookies in sent]
    assert bodies == [b"lang=fr", b"lang=de", b"lang=fr"]
    assert (len(origin.visits), sum(answered)) == (2, fast)


async def test_a_request_that_bypasses_the_cache_keeps_all_but_dropped_cookies(protocol, proxy):
    await proxy.get("/")
    member = await proxy.get("/", "Cookie: csrf=1; _ga=1; login_a=2")
    assert member.body == b"csrf=1; login_a=2"
    assert (await proxy.get("/", "Cookie: csrf=1; _ga=1", method="POST")).body == b"csrf=1"
    assert (await proxy.get("/", "Cookie: csrf=1", "Cache-Control: no-store")).body == b"csrf=1"
