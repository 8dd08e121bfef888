"""`--per-user`."""

import asyncio
import json

import pytest

from dhproxy.server.config.loading import load
from dhproxy.server.config.routes import Router
from tests.server.messages import FRESH
from tests.server.rig import running, until

PRIVATE = "Cache-Control: private, max-age=60"
ANN, BOB = "Authorization: Bearer ann-secret", "Authorization: Bearer bob-secret"


def number(origin, *fields):
    origin.handler = lambda visit: visit.reply(b"page %d" % len(origin.visits), *fields)


async def pages(proxy, *users):
    return [int((await proxy.get("/", *user.splitlines())).body.split()[1]) for user in users]


@pytest.fixture
async def proxy(serve):
    return await serve(per_user=True)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("control", [PRIVATE, FRESH])
async def test_each_set_of_credentials_has_its_copy(protocol, proxy, origin, fast, control):
    number(origin, control)
    answered = proxy.watch_fast_hits(fast)
    users = [ANN, BOB, f"{ANN}\nCookie: a=1", "Cookie: a=1", "X-Api-Key: a=1", "Remote-User: ann"]
    assert await pages(proxy, *users) == await pages(proxy, *users) == [1, 2, 3, 4, 5, 6]
    assert await pages(proxy, f"Cookie: a=1\n{ANN}", "") == [3, 7]
    assert sum(answered) == 7 * fast
    assert (await proxy.get("/", ANN)).get("Cache-Control") == control.partition(": ")[2]


async def test_no_request_can_name_a_users_copy(protocol, proxy, origin):
    number(origin, PRIVATE)
    await pages(proxy, ANN)
    (key,) = proxy.entries
    assert [(await proxy.get(key)).status for _ in range(3)] == [400] * 3


async def test_a_user_never_gets_a_strangers_page(protocol, proxy, origin):
    number(origin, FRESH)
    assert await pages(proxy, "", "", ANN, "", ANN) == [1, 1, 2, 1, 2]


@pytest.mark.parametrize(
    ("user", "answer"),
    [
        (ANN, ["Cache-Control: private, no-store, max-age=60"]),
        (ANN, ["CDN-Cache-Control: private, max-age=60", "Cache-Control: no-store"]),
        (ANN, [PRIVATE, "Set-Cookie: a=1"]),
        (ANN, [PRIVATE, "Vary: *"]),
        (ANN, ["Cache-Control: private"]),
        ("", [PRIVATE]),
        ("Authorization: ", [PRIVATE]),
    ],
)
async def test_what_is_still_not_stored(proxy, origin, user, answer):
    number(origin, *answer)
    assert await pages(proxy, user, user) == [1, 2] and not proxy.entries


async def test_one_users_requests_share_a_fetch(protocol, proxy, origin):
    replies = asyncio.gather(await proxy.burst(5, "/", ANN), await proxy.burst(5, "/", BOB))
    for visit in await origin.take(2):
        visit.reply(visit.head.get("Authorization").encode(), PRIVATE)
    bodies = [{reply.body for reply in burst} for burst in await replies]
    assert bodies == [{b"Bearer ann-secret"}, {b"Bearer bob-secret"}]
    assert proxy.outcomes == {"miss": 2, "delayed_hit": 8}


@pytest.mark.parametrize("on_disk", [False, True])
async def test_a_write_or_a_purge_takes_every_copy(serve, origin, tmp_path, on_disk):
    proxy = await serve(per_user=True, cache_dir=tmp_path if on_disk else None)
    number(origin, PRIVATE, "Vary: Accept")
    assert await pages(proxy, ANN, BOB) == [1, 2]
    await proxy.get("/", ANN, method="PUT")
    assert await pages(proxy, ANN, BOB, ANN) == [4, 5, 4]
    await proxy.purge(url="/")
    assert await pages(proxy, ANN, BOB) == [6, 7]


async def test_a_copy_is_revalidated_for_its_user_and_leaves_when_refused(proxy, origin, clock):
    control = "Cache-Control: private, max-age=1, stale-if-error=60"
    origin.always(b"mine", control, 'ETag: "a"')
    await proxy.get("/", ANN)
    clock.advance(2)
    origin.always(None, control, status=304)
    reply = await proxy.get("/", ANN)
    assert (reply.body, reply.cache_status) == (b"mine", "fwd=stale; fwd-status=304")
    clock.advance(2)
    origin.always(status=403)
    assert (await proxy.get("/", ANN)).status == 403 and not proxy.entries


async def test_only_kept_cookies_tell_users_apart(serve, origin):
    proxy = await serve(per_user=True, keep_cookies="id")
    number(origin, PRIVATE)
    users = (
        "Cookie: id=1; ad=1",
        "Cookie: ad=2; id=1",
        "Cookie: id=2",
        "Cookie: ad=1",
        "Cookie: ad=1",
    )
    assert await pages(proxy, *users) == [1, 1, 2, 3, 4]


async def test_a_copy_is_not_compressed(serve, origin):
    proxy = await serve(per_user=True, compress=True)
    origin.always(page := b"secret " * 100, PRIVATE, "Content-Type: text/html")
    for _ in range(2):
        assert (await proxy.get("/", ANN, "Accept-Encoding: gzip")).body == page
    assert len(origin.visits) == 1


@pytest.mark.parametrize("keeps", ["cache_dir", "snapshot"])
async def test_nothing_kept_can_confirm_a_guess_and_a_restart_drops_copies(origin, tmp_path, keeps):
    files = {keeps: tmp_path / "c", "access_log": tmp_path / "log", "record": tmp_path / "trace"}
    number(origin, FRESH, "Vary: Authorization, Accept")
    keys, shown = [], b""
    for expected in [1, 2, 1], [3, 2, 3]:
        async with running(origin=origin.url, per_user=True, **files) as proxy:
            assert await pages(proxy, ANN, "", ANN) == expected
            await proxy.store.sync()
            await until(lambda: len(proxy.store) == 2)
            keys += [key for key in proxy.entries if "#" in key]
            for path, order in ("/explain", b'{"url": "/"}'), ("/list", b"{}"):
                kind = "Content-Type: application/json"
                shown += (answer := await proxy.admin(path, kind, method="POST", body=order)).body
            own = [entry for entry in json.loads(answer.body)["entries"] if entry.get("per_user")]
            assert [(entry["url"], entry["vary"]) for entry in own] == [("/", ["accept"])]
    assert len({key.rpartition(".")[2] for key in keys}) == 2
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"secret" not in written + shown and b"#user" not in shown
    assert (b"page 3" in written) == (keeps == "cache_dir")


async def test_a_reload_keeps_copies_unless_it_turns_the_setting_off(proxy, origin):
    number(origin, PRIVATE)
    await pages(proxy, ANN)
    flags = {"origin": origin.url, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    proxy.reload(lambda: load({**flags, "per_user": "true", "compress": "true"}, {}, None))
    assert await pages(proxy, ANN) == [1]
    (entry,) = proxy.entries.values()
    assert not Router(load(flags, {}, None).routes).leads_to(entry.url, entry.route_id)
    proxy.reload(lambda: load(flags, {}, None))
    assert await pages(proxy, ANN) == [2]
    await until(lambda: not proxy.entries)
