"""huggingface_hub downloads from a mock hub through the proxy, each time on a new machine."""

import asyncio
import json
import re
import sys
from hashlib import sha1, sha256

import pytest

from tests.clients.machine import SkippingClock, run
from tests.clients.managers import payload
from tests.server.origin import Origin
from tests.server.rig import running

CONFIG, WEIGHTS = "config.json", "weights.bin"
# A snapshot asks for files by commit, and a single download by branch.
SCRIPT = f"""
from huggingface_hub import hf_hub_download, snapshot_download
snapshot_download("team/model", local_dir="snapshot")
hf_hub_download("team/model", "{CONFIG}", local_dir="single")
hf_hub_download("team/model", "{WEIGHTS}", local_dir="single")
"""


def reply(visit, body, *fields, status=200):
    visit.begin(f"Content-Length: {len(body)}", *fields, status=status)
    visit.end(body if visit.method == "GET" else b"")


class Hub:
    """Small files come by a relative redirect. Large ones are in Xet, with a bridge on a CDN."""

    def __init__(self, hub, cdn):
        self._url, self._cdn = hub.url, cdn.url
        hub.handler, cdn.handler = self.answer, self.send_file
        self.commits, self.blobs, self.sent = {}, {}, []
        self.members = None
        """If the model is gated, the tokens that may have its files."""

    def commit(self, version):
        files = {CONFIG: b'{"version": %d}' % version, WEIGHTS: payload(version)}
        self.blobs |= {sha256(body).hexdigest(): body for body in files.values()}
        self.head = sha1(bytes([version])).hexdigest()
        self.commits[self.head] = files
        return files

    def send_file(self, visit):
        digest = visit.target.partition("?")[0].rpartition("/")[2]
        if visit.head.get("If-None-Match") == f'"{digest}"':
            visit.begin(f'ETag: "{digest}"', status=304)
            return visit.end()
        self.sent += [digest] * (visit.method == "GET")
        return reply(visit, self.blobs[digest], f'ETag: "{digest}"')

    def answer(self, visit):
        path, _, query = visit.target.partition("?")
        token = (visit.head.get("Authorization") or "").removeprefix("Bearer ")
        if "/resolve" in path and self.members and token not in self.members:
            return reply(visit, b"", "X-Error-Code: GatedRepo", status=403 if token else 401)
        if path.startswith("/api/resolve-cache/"):
            return self.send_file(visit)
        if named := re.fullmatch(r"/team/model/resolve/(\w+)/(.+)", path):
            return self._resolve(visit, named[1].replace("main", self.head), named[2])
        if named := re.fullmatch(r"/api/models/team/model/tree/(\w+)", path):
            return self._list(visit, path, named[1], WEIGHTS if "cursor" in query else CONFIG)
        if re.fullmatch(r"/api/models/team/model(/revision/main)?", path):
            siblings = [{"rfilename": name} for name in (CONFIG, WEIGHTS)]
            model = {"id": "team/model", "sha": self.head, "siblings": siblings}
            return reply(visit, json.dumps(model).encode(), "Content-Type: application/json")
        return reply(visit, b"", status=404)

    def _list(self, visit, path, commit, name):
        body, fields = self.commits[commit][name], ["Content-Type: application/json"]
        entry = {"type": "file", "path": name, "size": len(body), "oid": sha1(body).hexdigest()}
        if name == WEIGHTS:
            lfs = {"oid": sha256(body).hexdigest(), "size": len(body), "pointerSize": 130}
            entry |= {"lfs": lfs, "xetHash": lfs["oid"][::-1]}
        else:
            fields.append(f'Link: <{self._url}{path}?recursive=true&cursor=2>; rel="next"')
        reply(visit, json.dumps([entry]).encode(), *fields)

    def _resolve(self, visit, commit, name):
        digest = sha256(body := self.commits[commit][name]).hexdigest()
        fields = [f"X-Repo-Commit: {commit}", f'X-Linked-ETag: "{digest}"']
        if name == CONFIG:
            place = f"Location: /api/resolve-cache/models/team/model/{commit}/{digest}"
            return reply(visit, b"", *fields, place, status=307)
        fields += [
            f"X-Linked-Size: {len(body)}",
            f"X-Xet-Hash: {digest[::-1]}",
            f'Link: <{self._url}/api/models/team/model/xet-read-token/{commit}>; rel="xet-auth"',
        ]
        if "xet-fileinfo" in (visit.head.get("Accept") or ""):
            return reply(visit, b'{"hash": "not the file"}', *fields)
        place = f"Location: {self._cdn}/{digest}?Signature={len(self.sent)}"
        return reply(visit, b"", *fields, place, "Cache-Control: no-store", status=302)


@pytest.fixture
async def farm(tmp_path_factory):
    async with Origin() as hub, Origin() as cdn:

        class Farm:
            clock, repository, servers = SkippingClock(), Hub(hub, cdn), (hub, cdn)
            settings = {  # noqa: RUF012
                "mirror": f"huggingface={hub.url}",
                "download_hosts": f"127.0.0.1:{cdn.port}",
                "cache_dir": tmp_path_factory.mktemp("cache"),
                "max_object_bytes": "1MiB",
            }

            async def download(self, proxy, **variables):
                home = tmp_path_factory.mktemp("machine")
                variables |= {"HF_ENDPOINT": f"{proxy.url}/huggingface", "DO_NOT_TRACK": 1}
                await asyncio.to_thread(run, sys.executable, "-c", SCRIPT, cwd=home, **variables)
                snapshot, single = (
                    {name: (home / folder / name).read_bytes() for name in (CONFIG, WEIGHTS)}
                    for folder in ("snapshot", "single")
                )
                assert snapshot == single
                return snapshot

            async def stop_origins(self):
                await hub.stop(), await cdn.stop()

        yield Farm()
        # Only the proxy has asked them, and the CDN has seen no token.
        assert all("dhproxy" in visit.head.get("Via") for visit in hub.visits + cdn.visits)
        assert not any("xet-read" in visit.target for visit in hub.visits)
        assert not any(visit.head.get("Authorization") for visit in cdn.visits)


async def test_files_are_fetched_once_a_branch_moves_and_the_hub_may_stop(farm):
    hub = farm.repository
    files = hub.commit(1)
    async with running(farm.clock, **farm.settings) as proxy:
        assert await farm.download(proxy, HF_TOKEN="ann") == files
        sent = list(hub.sent)
        farm.clock.skipped += 59
        assert await farm.download(proxy) == files
        assert hub.sent == sent

        files = hub.commit(2)
        farm.clock.skipped += 59
        assert await farm.download(proxy) == files
        path = f"/huggingface/team/model/resolve/{hub.head}/{WEIGHTS}"
        head = await proxy.get(path, method="HEAD")
        assert [
            head.get(f"X-{name}") for name in ("Repo-Commit", "Linked-ETag", "Linked-Size")
        ] == [
            hub.head,
            f'"{sha256(files[WEIGHTS]).hexdigest()}"',
            str(len(files[WEIGHTS])),
        ]

    await farm.stop_origins()
    farm.clock.skipped += 86400
    async with running(farm.clock, listen=f"127.0.0.1:{proxy.port}", **farm.settings) as proxy:
        assert await farm.download(proxy, HF_TOKEN="bob") == files


async def test_members_share_a_gated_model_that_no_stranger_gets(farm):
    hub = farm.repository
    files, hub.members = hub.commit(1), {"ann", "bob"}

    async def assert_strangers_get_nothing(statuses):
        for revision in ("main", hub.head):
            for name in files:
                for fields in ((), ("Range: bytes=0-9",), ("Authorization: Bearer eve",)):
                    path = f"/huggingface/team/model/resolve/{revision}/{name}"
                    assert (await proxy.get(path, *fields)).status in statuses

    async with running(farm.clock, **farm.settings) as proxy:
        assert await farm.download(proxy, HF_TOKEN="ann") == files
        sent = list(hub.sent)
        assert await farm.download(proxy, HF_TOKEN="bob") == files
        assert hub.sent == sent
        with pytest.raises(AssertionError, match="GatedRepoError"):
            await farm.download(proxy, HF_TOKEN="eve")
        await assert_strangers_get_nothing({401, 403})
        await farm.stop_origins()
        assert await farm.download(proxy, HF_TOKEN="bob") == files
        await assert_strangers_get_nothing({502})
