"""What only a client's credentials can fetch is stored once, and reaches no stranger."""

import contextlib
import json

import pytest

from tests.server.file_origin import MIB, FileOrigin
from tests.server.rig import running, until

FILE, INDEX = "/npm/a/-/a-1.tgz", "/npm/a"
ANN, BOB, EVE = (f"Authorization: Bearer {name}-secret" for name in ("ann", "bob", "eve"))
FOR_ANYONE = "Cache-Control: public, max-age=31536000, immutable"
WAYS_TO_ASK = [
    (),
    ("Range: bytes=2-9",),
    ("Range: bytes=2-3,6-9",),
    ('If-None-Match: "v0"',),
    ("If-None-Match: *",),
    ("Accept-Encoding: gzip",),
    ("Cache-Control: max-stale, stale-if-error=99999",),
    ("Cache-Control: only-if-cached",),
    ("Cache-Control: no-store",),
]


class Guarded:
    """One file at every path, for members only."""

    def __init__(self, origin, length=4000, refusal=404, fields=(FOR_ANYONE,)):
        self.file = FileOrigin(origin, length, fields=fields)
        self.members, self.refusal, self._origin = {ANN, BOB}, refusal, origin
        self.fetches = 0
        origin.handler = self.answer

    async def answer(self, visit):
        login = visit.head.get("Authorization")
        if self.members and f"Authorization: {login}" not in self.members:
            return visit.reply(b"", FOR_ANYONE, status=self.refusal)
        if visit.method == "HEAD":
            visit.begin(f"Content-Length: {len(self.file.body)}", f'ETag: "v{self.file.version}"')
            return visit.end()
        self.fetches += 1
        return await self.file.answer(visit)


async def assert_strangers_get_nothing(proxy, target, statuses):
    for who in ((), (EVE,), ("X-Api-Key: eve",)):
        for fields in WAYS_TO_ASK:
            for method in ("GET", "HEAD"):
                reply = await proxy.get(target, *who, *fields, method=method)
                assert reply.status in statuses, (who, fields, method)
                assert reply.get("ETag") is None


@pytest.mark.parametrize("refusal", [401, 404])
@pytest.mark.parametrize(("target", "length"), [(FILE, 4000), (FILE, 9 * MIB), ("/npm/-/a", 4000)])
async def test_it_is_stored_once_and_no_stranger_gets_it(mirror, origin, target, length, refusal):
    guarded = Guarded(origin, length, refusal, (FOR_ANYONE, "Content-Type: text/plain"))
    proxy = await mirror("npm", max_object_bytes="1MiB", compress=True)
    assert (await proxy.get(target)).status == refusal
    for member in (ANN, BOB):
        reply = await proxy.get(target, member)
        assert reply.body == guarded.file.body
        assert "private" in reply.get("Cache-Control")
        assert "public" not in reply.get("Cache-Control")
        await proxy.get(target, member, "Accept-Encoding: gzip")
    await assert_strangers_get_nothing(proxy, target, {refusal, 504})
    assert (await proxy.get(target, BOB, "Range: bytes=2-9")).body == guarded.file.body[2:10]
    assert (await proxy.get(target, BOB, 'If-None-Match: "v0"')).status == 304
    assert (await proxy.get(target, BOB, method="HEAD")).get("Content-Length") == str(length)
    assert guarded.fetches == 1

    await origin.stop()
    await assert_strangers_get_nothing(proxy, target, {refusal, 502, 504})
    assert (await proxy.get(target, ANN)).body == guarded.file.body


@pytest.mark.parametrize("target", [FILE, f"/npm/{'a' * 200}/-/a-1.tgz"])
async def test_no_request_can_name_its_key(mirror, origin, target, protocol):
    guarded, proxy = Guarded(origin), await mirror("npm")
    await proxy.get(target, ANN)
    [(key, entry)] = proxy.entries.items()
    for name in (key, entry.url, entry.url.replace("#", "%23")) * 4:
        with contextlib.suppress(ConnectionError):  # HTTP/2 may reset the stream.
            assert (await proxy.get(name)).body != guarded.file.body


async def test_a_fetch_carries_no_claim_that_the_proxy_would_drop(mirror, origin):
    guarded, proxy = Guarded(origin), await mirror("npm")
    claims = "Proxy-Authorization: Basic dropped", "X-Forwarded-User: dropped"
    assert (await proxy.get(FILE, ANN, *claims)).body == guarded.file.body
    assert not any(b"dropped" in visit.head.raw for visit in origin.visits)


async def test_the_origin_s_word_is_remembered_for_a_minute(mirror, origin, clock):
    guarded, proxy = Guarded(origin), await mirror("npm")
    await proxy.get(FILE, ANN)
    asked = len(origin.visits)
    guarded.members = {BOB}
    clock.advance(59)
    assert (await proxy.get(FILE, ANN)).status == 200
    assert len(origin.visits) == asked
    assert (await proxy.get("/npm/b/-/b-1.tgz", ANN)).status == 404
    clock.advance(2)
    assert (await proxy.get(FILE, ANN)).status == 404
    guarded.members = {ANN}
    assert (await proxy.get(FILE, ANN)).status == 200
    await origin.stop()
    clock.advance(61)
    assert (await proxy.get(FILE, ANN)).status == 502


@pytest.mark.parametrize("is_private", [True, False])
async def test_only_a_public_index_is_fetched_ahead(mirror, origin, manual_clock, is_private):
    guarded, proxy = Guarded(origin), await mirror("npm", fetch_ahead="25%")
    guarded.members = {ANN} if is_private else set()
    for _ in range(9):
        await manual_clock.run_until(proxy.get("/npm/-/a", ANN))
        await manual_clock.elapse(1)
    await manual_clock.elapse(25)
    await proxy.settle()
    assert bool(proxy.ahead.refreshes) != is_private


async def test_one_member_s_refusal_reaches_no_other(mirror, origin, clock):
    guarded, proxy = Guarded(origin), await mirror("npm")
    await proxy.get(INDEX, ANN)
    guarded.members = {BOB}
    clock.advance(31)
    assert (await proxy.get(INDEX, ANN)).status == 404
    assert (await proxy.get(INDEX, BOB)).status == 200


@pytest.mark.parametrize("length", [MIB // 2, 9 * MIB])
async def test_members_share_a_fetch_that_strangers_cannot_join(mirror, origin, length):
    guarded, proxy = Guarded(origin, length), await mirror("npm", max_object_bytes="1MiB")
    guarded.file.hold_at = length // 2
    members = [await proxy.burst(5, FILE, member) for member in (ANN, BOB)]
    await until(lambda: guarded.file.sent)
    await assert_strangers_get_nothing(proxy, FILE, {404, 504})
    guarded.file.release()
    assert {reply.body for replies in members for reply in await replies} == {guarded.file.body}
    assert guarded.fetches == 1
    assert (
        sum(visit.head.get("Authorization") == "Bearer bob-secret" for visit in origin.visits) < 3
    )


async def test_a_missing_part_is_fetched_with_the_reader_s_own_credentials(mirror, origin):
    guarded, proxy = Guarded(origin, 40 * MIB), await mirror("npm", max_object_bytes="1MiB")
    for member, start in ((ANN, 36 * MIB), (BOB, 18 * MIB)):
        guarded.members = {member}
        reply = await proxy.get(FILE, member, f"Range: bytes={start}-{start + 99}")
        assert reply.body == guarded.file.body[start : start + 100]
    assert (await proxy.get(FILE, f"Range: bytes={36 * MIB}-")).status == 404
    assert sum(entry.status == 200 for entry in proxy.entries.values()) == 1


@pytest.mark.parametrize("store", ["cache_dir", "snapshot"])
async def test_it_stays_private_across_a_restart(origin, clock, tmp_path, store):
    guarded = Guarded(origin)
    settings = {"mirror": f"npm={origin.url}", store: tmp_path / "kept"}
    async with running(clock, **settings, access_log=tmp_path / "log") as proxy:
        await proxy.get(FILE, ANN)
    async with running(clock, **settings) as proxy:
        await assert_strangers_get_nothing(proxy, FILE, {404, 504})
        assert (await proxy.get(FILE, BOB)).body == guarded.file.body
        assert guarded.fetches == 1
    await origin.stop()
    async with running(clock, **settings) as proxy:
        await assert_strangers_get_nothing(proxy, FILE, {404, 502, 504})
        assert (await proxy.get(FILE, BOB)).status in (404, 502)
    assert not any(b"-secret" in f.read_bytes() for f in tmp_path.rglob("*") if f.is_file())


async def test_a_purge_reaches_it_and_the_admin_port_shows_no_more_than_its_url(mirror, origin):
    guarded, proxy = Guarded(origin), await mirror("npm")
    await proxy.get(FILE, ANN)
    for page, order in (("/explain", {"url": FILE}), ("/list", {})):
        body = json.dumps(order).encode()
        reply = await proxy.admin(page, "Content-Type: application/json", method="POST", body=body)
        assert f'"{FILE}"'.encode() in reply.body and b'"bytes": 4000' in reply.body
        assert b'"private": true' in reply.body
        assert b"secret" not in reply.body and b"#" not in reply.body
    await proxy.purge(url=FILE)
    await proxy.get(FILE, ANN)
    assert guarded.fetches == 2


@pytest.mark.parametrize("target", [FILE, INDEX])
async def test_credentials_do_not_make_a_public_page_private(mirror, origin, clock, target):
    guarded, proxy = Guarded(origin), await mirror("npm")
    guarded.members = set()
    await proxy.get(target, ANN)
    fetches = [visit for visit in origin.visits if visit.method == "GET" or target == FILE]
    assert fetches and not any(b"secret" in visit.head.raw for visit in fetches)
    await origin.stop()
    clock.advance(3600)
    for who in ((), (BOB,)):
        assert (await proxy.get(target, *who)).body == guarded.file.body


async def test_a_private_file_can_become_public(mirror, origin):
    guarded, proxy = Guarded(origin), await mirror("npm")
    await proxy.get(FILE, ANN)
    guarded.members = set()
    assert (await proxy.get(FILE)).body == guarded.file.body


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize("for_strangers", [401, 200])
async def test_an_index_made_for_one_user_reaches_no_other(mirror, origin, tagged, for_strangers):
    def answer(visit):
        user = visit.head.get("Authorization") or "nobody"
        fields = [f'ETag: "{user[-10:]}"'] * tagged + ["Vary: Authorization"] * (user == "nobody")
        visit.begin(
            f"Content-Length: {len(user)}",
            *fields,
            status=200 if user != "nobody" else for_strangers,
        )
        visit.end(user.encode() if visit.method == "GET" else b"")

    origin.handler = answer
    proxy = await mirror("npm")
    for _ in range(2):
        for who in (ANN, BOB):
            assert (await proxy.get(INDEX, who)).body.decode() in who
        assert (await proxy.get(INDEX)).body == b"nobody"


async def test_a_redirect_to_a_login_form_is_no_acceptance(mirror, origin):
    guarded = Guarded(origin)

    async def answer(visit):
        if visit.target == "/login":
            visit.begin(
                "Content-Type: text/html", "Cache-Control: no-store", "Content-Length: 4000"
            )
            visit.end(b"form" * 1000 * (visit.method == "GET"))
        elif visit.head.get("Authorization") == "Bearer ann-secret":
            await guarded.answer(visit)
        else:
            visit.reply(b"", "Location: /login", status=302)

    origin.handler = answer
    proxy = await mirror("npm")
    assert (await proxy.get(FILE, ANN)).body == guarded.file.body
    for who in ((EVE,), ()):
        assert (await proxy.get(FILE, *who)).body == b"form" * 1000


async def test_a_download_host_that_takes_no_head_gets_no_credentials(mirror, origin, other):
    file = FileOrigin(other, 4000, fields=("Cache-Control: private",))
    other.handler = lambda v: file.answer(v) if v.method == "GET" else v.reply(status=403)

    def redirect(visit):
        signed = f"Location: {other.url}/blob?signature={len(origin.visits)}"
        is_member = f"Authorization: {visit.head.get('Authorization')}" in (ANN, BOB)
        visit.reply(b"", signed, "Cache-Control: private", status=307 if is_member else 401)

    origin.handler = redirect
    proxy = await mirror("npm", download_hosts=other.host)
    for member in (ANN, BOB):
        assert (await proxy.get(FILE, member)).body == file.body
    assert file.asked == ["bytes=0-0", None, "bytes=0-0"]
    assert not any(b"secret" in visit.head.raw for visit in other.visits)
    await assert_strangers_get_nothing(proxy, FILE, {401, 504})


async def test_a_fallback_s_package_never_stands_for_a_private_one(serve, origin, other, tmp_path):
    guarded, public = Guarded(origin), FileOrigin(other, 4000)
    public.change()
    other.handler = lambda v: public.answer(v) if v.method == "GET" else v.reply()
    (config := tmp_path / "proxy.toml").write_text(
        f'[[route]]\nkind = "npm"\nprefix = "/npm/"\norigin = "{origin.url}"\n'
        f'fallback_origin = "{other.url}"\n'
    )
    proxy = await serve(origin=None, config_file=config)
    for _ in range(2):
        for who, file in (((), public), ((ANN,), guarded.file), ((EVE,), public)):
            assert (await proxy.get(FILE, *who)).body == file.body
    assert (guarded.fetches, len(public.asked)) == (1, 1)


async def test_max_forwards_stops_a_request_with_credentials_too(mirror, origin):
    origin.always(b"origin")
    proxy = await mirror("npm")
    reply = await proxy.get(INDEX, ANN, "Max-Forwards: 0", method="TRACE")
    assert (reply.status, origin.visits) == (405, [])


async def test_a_release_for_one_member_is_not_stored_for_the_others(mirror, origin, clock):
    forms = {"Bearer ann-secret": b"both", "Bearer bob-secret": b"both"}

    def answer(visit):
        form = forms.get(visit.head.get("Authorization"), b"")
        fields = f"Content-Length: {len(form)}", f'ETag: "{form.decode()}"'
        visit.begin(*fields, status=200 if form else 401)
        visit.end(form * (visit.method == "GET"))

    origin.handler = answer
    proxy = await mirror("npm")
    await proxy.get(INDEX, ANN)
    forms["Bearer ann-secret"] = b"hers"
    clock.advance(31)
    assert [(await proxy.get(INDEX, who)).body for who in (ANN, BOB)] == [b"hers", b"both"]
