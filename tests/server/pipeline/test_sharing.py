"""The sharing rule through sockets, whoever arrives first and whenever the others do."""

import asyncio
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, given, settings

from tests.http.test_sharing import CASES, Case

pytestmark = pytest.mark.usefixtures("protocol")

MOMENTS = ("before the head", "during the body", "after the end")


def _sample():
    """Seeded cases, drawn once, since each needs a proxy with its own settings."""
    cases = [
        Case(control, credentials=credentials, force_ttl=force_ttl, validator=validator)
        for control in (
            ("max-age=60", "s-maxage=0"),
            ("public", "max-age=0", "must-revalidate"),
            ("max-age=0",),
        )
        for credentials in ((), ("Cookie",), ("Authorization",), ("X-Api-Key",))
        for force_ttl, validator in ((None, None), (None, 'ETag: "1"'), (60, None))
    ]
    drawing = settings(max_examples=40, derandomize=True, suppress_health_check=list(HealthCheck))
    drawing(given(CASES)(lambda case: cases.append(case)))()
    return cases


@pytest.mark.parametrize("case", _sample())
async def test_a_page_reaches_another_user_only_if_the_origin_said_that_it_may(serve, origin, case):
    proxy = await serve(default_ttl=case.default_ttl, force_ttl=case.force_ttl)
    validated = set()

    def answer(visit):
        """As a careless origin does, it confirms any validator."""
        name = visit.head.get("X-Name")
        if visit.head.get("If-None-Match") or visit.head.get("If-Modified-Since"):
            validated.add(name)
            visit.reply(None, status=304)
        else:
            visit.reply(name.encode(), "Cache-Control: private")

    async def others(moment):
        return {
            f"{who} {moment}": await proxy.open("/", f"X-Name: {who} {moment}", *fields)
            for who, fields in (("stranger", []), ("member", ["Cookie: id=2"]))
        }

    first = await proxy.open("/", *[f"{name}: first" for name in case.credentials])
    visit = await origin.next()
    origin.handler = answer
    clients = await others(MOMENTS[0])
    visit.begin(*case.fields(), "Content-Length: 5")
    await first.head()
    clients |= await others(MOMENTS[1])
    visit.end(b"first")
    assert (await first.finish()).body == b"first"
    clients |= await others(MOMENTS[2])

    for name, client in clients.items():
        body = (await client.reply()).body
        if body != b"first":
            assert body == name.encode()
            assert not case.must_be_shared()
        elif name in validated:
            assert case.may_reach_another()
        else:
            assert case.may_reach_another_unvalidated()


@pytest.mark.parametrize("case", _sample())
async def test_so_does_a_public_file_behind_a_followed_redirect(serve, origin, case):
    """The case describes the redirect, which leads each user to a file of their own."""
    followed = f"127.0.0.1:{origin.port}"
    proxy = await serve(follow_redirects=followed, force_ttl=case.force_ttl)

    def answer(visit):
        if visit.target == "/":
            visit.reply(b"", f"Location: /{visit.head.get('X-Name')}", *case.fields(), status=302)
        else:
            visit.reply(visit.target.encode(), "Cache-Control: public, max-age=60")

    first = await proxy.open("/", "X-Name: first", *[f"{name}: 1" for name in case.credentials])
    waiter = await proxy.open("/", "X-Name: other")
    visit = await origin.next()
    origin.handler = answer
    answer(visit)
    assert (await first.reply()).body == b"/first"
    bodies = {(await waiter.reply()).body, (await proxy.get("/", "X-Name: other")).body}
    if b"/first" not in bodies:
        assert not replace(case, force_ttl=None).must_be_shared()
    elif case.credentials:
        assert replace(case, force_ttl=None).may_reach_another_unvalidated()
    else:
        assert not (case.sets_cookie or "private" in case.said())


@pytest.mark.parametrize("protocol", ["http1"])
@pytest.mark.parametrize("case", _sample())
async def test_so_does_the_part_that_continues_a_public_body(serve, origin, case):
    """The case describes the 206, and the request that it answers."""
    proxy = await serve(default_ttl=case.default_ttl, force_ttl=case.force_ttl)
    half, tag = 1000, 'ETag: "1"'
    first = await proxy.open("/", *[f"{name}: first" for name in case.credentials])
    visit = await origin.next()
    public = "Cache-Control: public, max-age=600"
    visit.begin(public, tag, "Accept-Ranges: bytes", f"Content-Length: {half + 5}")
    await first.head()
    waiter = await proxy.open("/", "X-Name: other")
    await waiter.head()

    def answer(visit):
        asked = visit.head.get("Range")
        start = int(asked[6:].partition("-")[0]) if asked else 0
        part = [f"Content-Range: bytes {start}-{half + 4}/{half + 5}"] * bool(asked)
        name = (visit.head.get("X-Name") or "first").encode()
        fields = [public] if name == b"other" else replace(case, validator=None).fields()
        visit.reply(bytes(half - start) + name, tag, *fields, *part, status=206 if asked else 200)

    origin.handler = answer
    await visit.write(bytes(half))
    visit.close()
    _, waited = await asyncio.gather(first.finish(), waiter.finish())
    ends = {waited.body[half:], (await proxy.get("/", "X-Name: other")).body[half:]}
    if b"first" in ends:
        assert case.may_reach_another()
    else:
        assert not case.must_be_shared()
