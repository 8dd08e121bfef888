"""npm installs a private package through the proxy, each time on a new machine."""

import asyncio

import pytest

from tests.clients.machine import SkippingClock
from tests.clients.managers import Npm, payload
from tests.server.origin import Origin
from tests.server.rig import running


async def test_members_share_a_package_that_no_stranger_gets(
    repository, program, tmp_path, tmp_path_factory
):
    def answer(visit):
        if visit.head.get("Authorization") not in ("Bearer ann", "Bearer bob"):
            return visit.reply(b"", "Cache-Control: public, max-age=300", status=404)
        body, fields = repository.files[visit.target]
        lines = (f"{name}: {value}" for name, value in fields.items())
        visit.begin(f"Content-Length: {len(body)}", *lines)
        return visit.end(body if visit.method == "GET" else b"")

    async def install(token=None):
        url = f"{proxy.url}/npm/"
        lines = [f"npm config set registry {url}"]
        lines += [f"npm config set {url.removeprefix('http:')}:_authToken {token}"] * bool(token)
        home = tmp_path_factory.mktemp("machine")
        return await asyncio.to_thread(npm.install, [" && ".join(lines)], home)

    async def assert_strangers_get_nothing():
        with pytest.raises(AssertionError, match=r"E404|E502"):
            await install("eve")
        for fields in ((), ("Range: bytes=0-9",), ("Authorization: Bearer eve",)):
            assert (await proxy.get(f"/npm{tarball}", *fields)).status in (404, 502)

    async with Origin() as registry:
        registry.handler, repository.url = answer, registry.url
        (npm := Npm(repository, None, program)).release(1)
        [tarball] = npm.files
        settings = {"mirror": f"npm={registry.url}", "cache_dir": tmp_path / "cache"}
        async with running(SkippingClock(), **settings) as proxy:
            assert await install("ann") == await install("bob") == payload(1)
            await assert_strangers_get_nothing()
            fetches = [v.head.get("Authorization") for v in registry.visits if v.method == "GET"]
            assert (fetches.count("Bearer ann"), fetches.count("Bearer bob")) == (2, 0)
            await registry.stop()
            assert await install("bob") == payload(1)
            await assert_strangers_get_nothing()
