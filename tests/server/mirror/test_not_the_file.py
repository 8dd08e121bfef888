"""A file is kept for years, so nothing else that its URL may give is kept in its place."""

import pytest

from tests.server.codings import HTML
from tests.server.mirror.test_private import ANN, EVE, FILE, INDEX, Guarded

YEAR = "Cache-Control: public, max-age=31536000, immutable, stale-while-revalidate=31536000"
EXPIRES = "Expires: Fri, 01 Jan 2100 00:00:00 GMT"


@pytest.mark.parametrize("lifetime", [YEAR, EXPIRES])
@pytest.mark.parametrize("status", [204, 300, 302, 403, 410, 500, 503])
async def test_no_other_status_lasts(mirror, origin, clock, status, lifetime):
    origin.always(None if status == 204 else b"no", lifetime, status=status)
    proxy = await mirror("npm")
    assert (await proxy.get(FILE)).status == status
    origin.always(b"file")
    clock.advance(32)
    assert (await proxy.get(FILE)).body == b"file"


async def test_a_web_page_is_not_kept_as_a_package(mirror, origin):
    origin.always(b"down for maintenance", HTML, YEAR)
    proxy = await mirror("huggingface")
    weights, page = (f"/huggingface/o/m/resolve/{'a' * 40}/{name}" for name in ("w", "a.html"))
    for target in (weights, page):
        await proxy.get(target)
    origin.always(b"file")
    assert (await proxy.get(weights)).body == b"file"
    assert (await proxy.get(page)).cache_status.startswith("hit")


async def test_a_refusal_of_one_form_does_not_reach_a_client_that_takes_another(mirror, origin):
    def answer(visit):
        visit.reply(b"file", status=200 if visit.head.get("Accept") == "right" else 404)

    origin.handler = answer
    proxy = await mirror("npm")
    replies = [await proxy.get(FILE, f"Accept: {form}") for form in ("wrong", "right", "other")]
    assert [reply.status for reply in replies] == [404, 200, 200]


@pytest.mark.parametrize("claim", ["X-Original-URL", "X-Rewrite-URL", "X-Forwarded-Uri"])
async def test_no_claim_of_a_balancer_chooses_the_file(mirror, origin, claim):
    origin.handler = lambda visit: visit.reply((visit.head.get(claim) or visit.target).encode())
    proxy = await mirror("npm", trust_forwarded=True)
    await proxy.get(FILE, f"{claim}: /b/-/b-1.tgz")
    assert (await proxy.get(FILE)).body == b"/a/-/a-1.tgz"


@pytest.mark.parametrize(("target", "redirects"), [(FILE, False), (FILE, True), (INDEX, True)])
async def test_a_stranger_s_login_form_does_not_reach_a_member(mirror, origin, target, redirects):
    guarded = Guarded(origin)

    async def answer(visit):
        if visit.head.get("Authorization") == "Bearer ann-secret":
            await guarded.answer(visit)
        elif redirects and visit.target != "/login":
            visit.reply(b"", "Location: /login", status=302)
        else:
            visit.begin(HTML, "Content-Length: 4000")
            visit.end(b"form" * 1000 * (visit.method == "GET"))

    origin.handler = answer
    proxy = await mirror("npm")
    for _ in range(2):
        for who, body in (((), b"form" * 1000), ((ANN,), guarded.file.body), ((EVE,), None)):
            assert (await proxy.get(target, *who)).body == (body or b"form" * 1000)


async def test_a_stranger_s_redirect_to_sign_in_does_not_reach_a_member(mirror, origin):
    guarded = Guarded(origin)

    async def answer(visit):
        if visit.head.get("Authorization"):
            return await guarded.answer(visit)
        return visit.reply(b"", "Location: https://login.example.org/", YEAR, status=302)

    origin.handler = answer
    proxy = await mirror("npm")
    assert [(await proxy.get(FILE, *who)).status for who in ((), (ANN,))] == [302, 200]
