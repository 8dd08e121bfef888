"""Reloading."""

import pytest

from dhproxy.server.config import loading as config
from tests.server.messages import FRESH
from tests.server.origin import Origin
from tests.server.rig import until


@pytest.fixture
async def reloadable(origin, serve, tmp_path):
    """A proxy that holds /a and /b, and a function that gives it a new file."""
    path = tmp_path / "dhproxy.toml"
    flags = {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    path.write_text(f'origin = "{origin.url}"\naccess_log = "access.log"')
    proxy = await serve(origin=None, config_file=path)
    origin.always(b"old", FRESH)
    await proxy.get("/a")
    await proxy.get("/b")

    def reload(text):
        path.write_text(f'origin = "{origin.url}"\n{text}')
        proxy.reload(lambda: config.load(flags, {}, path))

    return proxy, reload


async def test_a_new_policy_takes_over_the_entries(reloadable):
    proxy, reload = reloadable
    reload('policy = "fifo"\nk = 2')
    assert (await proxy.get("/a")).cache_status.startswith("hit")
    await proxy.get("/c")
    assert list(proxy.entries) == ["/b", "/c"]


async def test_a_smaller_cache_keeps_what_fits(reloadable):
    proxy, reload = reloadable
    reload("k = 1")
    assert list(proxy.entries) == ["/b"]


async def test_only_the_entries_whose_route_changed_go(reloadable):
    proxy, reload = reloadable
    async with Origin() as other:
        other.always(b"new", FRESH)
        reload(f'[[route]]\nprefix = "/b"\norigin = "{other.url}"')
        a, b = await proxy.get("/a"), await proxy.get("/b")
    assert (a.cache_status[:3], b.body) == ("hit", b"new")


async def test_only_the_fetches_whose_route_changed_are_wasted(reloadable, origin):
    proxy, reload = reloadable
    origin.handler = None
    clients = [await proxy.open(target) for target in ("/kept", "/changed")]
    visits = await origin.take(2)
    reload('[[route]]\nprefix = "/changed"\nset_request_header = "X-A: 1"')
    clients.append(await proxy.open("/kept"))
    for visit in visits:
        visit.reply(b"page", FRESH)
    assert [(await client.reply()).body for client in clients] == [b"page"] * 3
    assert sorted(proxy.entries) == ["/a", "/b", "/kept"]


@pytest.mark.parametrize(
    "text", ["k = ", 'policy = "belady"', 'origin_ca = "none.pem"', 'record = "no/such/file"']
)
async def test_a_bad_file_changes_nothing(reloadable, caplog, text):
    proxy, reload = reloadable
    before = proxy.settings, proxy.telemetry.access_log
    reload(f"cache = false\n{text}")
    assert (proxy.settings, proxy.telemetry.access_log) == before
    assert (await proxy.get("/a")).cache_status.startswith("hit")
    assert "kept the old settings" in caplog.text


async def test_what_needs_a_restart_is_named_and_the_rest_applies(reloadable, caplog):
    proxy, reload = reloadable
    reload('slot = "10ms"\nZ = 2\ncache = false')
    assert (await proxy.get("/a")).cache_status == "fwd=bypass; detail=cache-off"
    assert "--slot, -Z will change only at a restart" in caplog.text


async def test_a_rotated_log_is_opened_anew(reloadable, tmp_path):
    proxy, reload = reloadable
    (tmp_path / "access.log").rename(tmp_path / "old.log")
    reload('access_log = "access.log"')
    await proxy.get("/c")
    await proxy.hang_up()
    await proxy.settle()
    proxy.close_files()
    counts = [len((tmp_path / name).read_text().splitlines()) for name in ("old.log", "access.log")]
    assert counts == [2, 1]


async def test_a_reload_hands_the_entries_over_between_requests(reloadable, monkeypatch):
    proxy, reload = reloadable
    monkeypatch.setattr("dhproxy.server.runtime.sliced_work.SLICE_SECONDS", -1)
    for number in range(200):
        await proxy.get(f"/b/{number}")
    async with Origin() as other:
        other.always(b"new", FRESH)
        reload(f'policy = "fifo"\n[[route]]\nprefix = "/b"\norigin = "{other.url}"')
        assert len(proxy.entries) == 202
        assert (await proxy.get("/b/199")).body == b"new"
        assert (await proxy.get("/a")).cache_status.startswith("hit")
        await until(lambda: len(proxy.entries) == 2)
