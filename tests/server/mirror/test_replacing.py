"""What a mirror has stored, and what it is fetching, when another process takes over."""

import hashlib

import pytest

from dhproxy.server.runtime.handover import giving
from tests.server.file_origin import MIB, FileOrigin
from tests.server.mirror.test_indexes import JSON, packument, tarballs
from tests.server.mirror.test_private import ANN, BOB, FILE, INDEX, Guarded
from tests.server.rig import until


@pytest.fixture(params=["cache_dir", "snapshot", "memory"])
def start(request, serve, origin, tmp_path, monkeypatch):
    """Each proxy replaces the last."""
    for name in ("_FILLING_SECONDS", "_SERVING_SECONDS", "_PAUSED_SECONDS"):
        monkeypatch.setattr(giving, name, 0.05)
    settings = {"config_file": tmp_path / "proxy.toml", "origin": None, "replace": True}
    if request.param != "memory":
        settings[request.param] = tmp_path / "cache"

    async def start(kind, **more):
        route = f'prefix = "/{"v2" if kind == "oci" else kind}/"\norigin = "{origin.url}"'
        settings["config_file"].write_text(f'[[route]]\nkind = "{kind}"\n{route}')
        proxy = await serve(**settings, **more)
        settings["listen"] = f"127.0.0.1:{proxy.port}"
        return proxy

    return start


async def test_private_content_and_each_host_s_index_stay_apart(start, origin):
    guarded = Guarded(origin, fields=(JSON,))
    guarded.file.body = packument(origin.url)
    for who in (ANN, BOB):
        proxy = await start("npm")
        assert (await proxy.get(FILE, who)).body == guarded.file.body
        for host in ("one.test", "two.test"):
            reply = await proxy.get(INDEX, who, f"Host: {host}")
            assert tarballs(reply.body) == {f"http://{host}{FILE}"}
            for target in (INDEX, FILE):
                assert (await proxy.get(target, f"Host: {host}")).status == 404
    assert guarded.fetches == 3


async def test_a_late_purge_reaches_private_content(start, origin):
    guarded, old = Guarded(origin), await start("npm", purge_from="127.0.0.1")
    await old.get(FILE, ANN)
    guarded.file.change()
    client = await old.connect(f"PURGE {FILE} HTTP/1.1\r\n".encode())
    await until(lambda: old.connections)
    new = await start("npm")
    client.send(b"Host: site.test\r\n\r\n")
    assert (await client.reply()).status == 200
    assert (await new.get(FILE, ANN)).body == guarded.file.body


@pytest.mark.parametrize("is_right", [True, False])
async def test_a_download_that_outlasts_the_handover_is_still_checked(start, origin, is_right):
    file = FileOrigin(origin, 3 * MIB)
    target = f"/v2/a/blobs/sha256:{hashlib.sha256(file.body * is_right).hexdigest()}"
    file.hold_at, file.break_at = MIB, [2 * MIB]
    old = await start("oci", max_object_bytes="1MiB")
    download = old.get(target)
    await until(lambda: file.sent)
    new = await start("oci", max_object_bytes="1MiB")
    file.release()
    for reply in (await download, await new.get(target)):
        assert (reply.whole, reply.body == file.body) == (is_right, is_right)


async def test_a_private_download_that_outlasts_the_handover_keeps_its_login(start, origin):
    guarded = Guarded(origin, 3 * MIB)
    guarded.file.hold_at, guarded.file.break_at = MIB, [2 * MIB]
    download = (await start("npm", max_object_bytes="1MiB")).get(FILE, ANN)
    await until(lambda: guarded.file.sent)
    new = await start("npm", max_object_bytes="1MiB")
    assert (await new.get(FILE, "Range: bytes=0-9")).status == 404
    guarded.file.release()
    assert (await download).body == (await new.get(FILE, BOB)).body == guarded.file.body
