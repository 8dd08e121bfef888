"""skopeo pulls from Debian's docker-registry through the proxy, each time on a new machine."""

import asyncio
import contextlib
import json
from hashlib import sha256

import pytest

from tests.clients.machine import SkippingClock
from tests.clients.registries import MEMBERS, Realm, Registry, skopeo
from tests.server.origin import Origin
from tests.server.rig import running, until


class Farm:
    def __init__(self, registry, realm_server, new_folder):
        self.registry, self._realm_server, self._new_folder = registry, realm_server, new_folder
        self.clock = SkippingClock()
        self._settings = {
            "mirror": f"oci={registry.url}",
            "download_hosts": f"127.0.0.1:{realm_server.port}",
            "cache_dir": new_folder("cache"),
            "max_object_bytes": "1MiB",
        }

    def start_proxy(self, **settings):
        return running(self.clock, **self._settings, **settings)

    async def push(self, name, version):
        return await asyncio.to_thread(self.registry.push, name, version)

    async def skopeo(self, *arguments):
        home = self._new_folder("machine")
        return home, await asyncio.to_thread(skopeo, *arguments, home=home)

    async def pull(self, proxy, name, login=None):
        """Returns the layer."""
        options = "--src-tls-verify=false", f"--src-creds={login}" if login else "--src-no-creds"
        source = f"docker://127.0.0.1:{proxy.port}/{name}"
        home, _ = await self.skopeo("copy", *options, source, "dir:image")
        [layer] = json.loads((home / "image/manifest.json").read_bytes())["layers"]
        return (home / "image" / layer["digest"].removeprefix("sha256:")).read_bytes()

    async def stop_origins(self):
        self.registry.stop()
        await self._realm_server.stop()


@pytest.fixture
async def start_farm(program, tmp_path_factory):
    program("skopeo"), program("docker-registry")
    async with contextlib.AsyncExitStack() as stack:

        async def start(auth):
            server = await stack.enter_async_context(Origin())
            auth = Realm(server) if auth == "token" else auth
            registry = stack.enter_context(Registry(tmp_path_factory.mktemp("registry"), auth))
            await until(registry.is_up)
            return Farm(registry, server, tmp_path_factory.mktemp)

        yield start


@pytest.mark.parametrize(
    ("auth", "name", "login"),
    [
        (None, "app:1", None),
        ("token", "app:1", None),
        ("token", "private/app:1", MEMBERS[1]),
        ("htpasswd", "private/app:1", MEMBERS[1]),
    ],
)
async def test_a_layer_is_fetched_once_a_tag_moves_and_the_origins_may_stop(
    start_farm, tmp_path, auth, name, login
):
    farm, settings = await start_farm(auth), {}
    if login:
        (tmp_path / "login").write_text(login)
        settings["mirror_login"] = f"oci={tmp_path / 'login'}"
    layer = await farm.push(name, 1)
    async with farm.start_proxy(**settings) as proxy:
        for _ in range(2):
            assert await farm.pull(proxy, name) == layer
            assert len(farm.registry.blobs_sent) == 2
            farm.clock.skipped += 59

        layer = await farm.push(name, 2)
        assert await farm.pull(proxy, name) == layer
        tag = "/v2/{}/manifests/{}".format(*name.split(":"))
        accept = "Accept: application/vnd.oci.image.manifest.v1+json"
        digest = sha256((await proxy.get(tag, accept)).body).hexdigest()
        head = await proxy.get(tag, accept, method="HEAD")
        assert head.get("Docker-Content-Digest") == f"sha256:{digest}"
        assert (await proxy.get(tag, "Accept: text/plain")).status == 404

    await farm.stop_origins()
    farm.clock.skipped += 86400
    async with farm.start_proxy(**settings) as proxy:
        assert await farm.pull(proxy, name) == layer


@pytest.mark.parametrize("auth", ["token", "htpasswd"])
async def test_members_share_a_private_image_that_no_stranger_gets(start_farm, auth):
    farm, name = await start_farm(auth), "private/app:1"
    layer = await farm.push(name, 1)
    blob = f"/v2/private/app/blobs/sha256:{sha256(layer).hexdigest()}"

    async def assert_strangers_get_nothing(statuses):
        for login in (None, "eve:secret", "ann:guess"):
            with pytest.raises(AssertionError, match=r"unauthorized|denied|502"):
                await farm.pull(proxy, name, login)
        for path in (blob, blob.replace("private/", "")):
            for fields in ((), ("Range: bytes=0-99",), ("Authorization: Basic ZXZlOnNlY3JldA==",)):
                assert (await proxy.get(path, *fields)).status in statuses

    async with farm.start_proxy() as proxy:
        for login in MEMBERS:
            assert await farm.pull(proxy, name, login) == layer
        assert len(farm.registry.blobs_sent) == 2
        await assert_strangers_get_nothing({401, 404})

        log_in = "login", "--tls-verify=false", f"127.0.0.1:{proxy.port}", "--username=ann"
        assert "Succeeded" in (await farm.skopeo(*log_in, "--password=secret"))[1]
        with pytest.raises(AssertionError, match="invalid username/password"):
            await farm.skopeo(*log_in, "--password=guess")

        farm.clock.skipped += 61
        layer = await farm.push(name, 2)
        assert await farm.pull(proxy, name, MEMBERS[0]) == layer
        await farm.stop_origins()
        assert await farm.pull(proxy, name, MEMBERS[0]) == layer
        await assert_strangers_get_nothing({404, 502})
