"""Each install is on a new machine, with an empty cache, set up by the lines the proxy gives."""

import asyncio
import json
import shutil

import pytest

from tests.clients import managers
from tests.clients.machine import SkippingClock
from tests.server.rig import running


def where_installed(manager, program):
    """For the few that CI does not install."""
    absent = pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")
    return pytest.param(manager, marks=absent)


@pytest.mark.parametrize(
    "kind",
    [
        managers.Pip,
        managers.Uv,
        managers.Npm,
        managers.Pnpm,
        managers.Apt,
        managers.AptByProxy,
        managers.Cargo,
        where_installed(managers.Conda, "micromamba"),
        where_installed(managers.Maven, "mvn"),
        where_installed(managers.Go, "go"),
    ],
)
async def test_a_file_is_fetched_once_a_release_appears_and_the_origins_may_stop(
    kind, repository, download_host, program, tmp_path, tmp_path_factory
):
    manager, clock = kind(repository, download_host, program), SkippingClock()
    settings = {"cache_dir": tmp_path / "cache", "max_object_bytes": "1MiB"}
    if kind.kind:
        settings["mirror"] = f"{kind.kind}={repository.url}"
        settings["download_hosts"] = f"127.0.0.1:{download_host.port}"
    else:
        settings |= {"preset": "mirror", "forward_hosts": f"127.0.0.1:{repository.port}"}

    async def install():
        [mirror] = json.loads((await proxy.admin("/status.json")).body)["mirrors"]["repositories"]
        home = tmp_path_factory.mktemp("machine")
        return await asyncio.to_thread(manager.install, mirror["setup"], home)

    def fetched():
        return [path for path, _ in repository.log + download_host.log if path in manager.files]

    async with running(clock, **settings) as proxy:
        manager.release(1)
        assert await install() == managers.payload(1)
        first = fetched()
        assert first and len(first) == len(set(first))

        clock.skipped += 59
        assert await install() == managers.payload(1)
        assert fetched() == first

        manager.release(2)
        clock.skipped += 59
        assert await install() == managers.payload(2)

    repository.stop(), download_host.stop()
    clock.skipped += 86400
    async with running(clock, listen=f"127.0.0.1:{proxy.port}", **settings) as proxy:
        assert await install() == managers.payload(2)
