"""What tools that check or patch files need of a range or a recoded body."""

import asyncio
import random
import shutil

import pytest

FRESH = "Cache-Control: max-age=60"
CHECKSUMS = [
    *["x-amz-checksum-crc32", "x-amz-checksum-crc64nvme", "x-goog-hash", "x-ms-content-crc64"],
    *["X-Checksum-Sha1", "X-Bz-Content-Sha1", "x-oss-hash-crc64ecma", "opc-content-md5"],
]


@pytest.mark.parametrize(
    "asking", ["Range: bytes=0-9", "Range: bytes=0-1,5-6", "Accept-Encoding: gzip"]
)
async def test_no_checksum_of_the_whole_goes_with_other_bytes(serve, origin, asking):
    proxy = await serve(compress=True)
    fields = [f"{name}: abc" for name in [*CHECKSUMS, "x-amz-meta-md5"]]
    origin.always(b"text " * 1000, FRESH, "Content-Type: text/plain", *fields)
    assert all(map((await proxy.get("/")).get, CHECKSUMS))
    for _ in range(2):
        reply = await proxy.get("/", asking)
        assert len(reply.body) < 5000
        assert [name for name in CHECKSUMS if reply.get(name)] == []
        assert reply.get("x-amz-meta-md5") == "abc"


@pytest.mark.parametrize(("count", "status"), [(20, 206), (200, 206), (201, 200)])
async def test_many_ranges_are_served_up_to_the_limit(proxy, origin, count, status):
    origin.always(bytes(1000), FRESH)
    spans = ",".join(f"{at}-{at}" for at in range(0, 2 * count, 2))
    assert (await proxy.get("/", f"Range: bytes={spans}")).status == status


async def run(folder, *command):
    process = await asyncio.create_subprocess_exec(*command, cwd=folder)
    try:
        return await asyncio.wait_for(process.wait(), 20)
    finally:
        if process.returncode is None:
            process.kill()


@pytest.mark.skipif(not shutil.which("zsync"), reason="needs zsync")
async def test_zsync_patches_a_file(proxy, origin, tmp_path, monkeypatch):
    monkeypatch.delenv("http_proxy", raising=False)
    new = random.Random(1).randbytes(2**21)
    old = bytearray(new)
    old[:: 2**15] = bytes(byte ^ 1 for byte in new[:: 2**15])
    (tmp_path / "new").write_bytes(new)
    (tmp_path / "old").write_bytes(old)
    origin.always(new, FRESH, 'ETag: "1"')
    await proxy.get("/new")
    assert await run(tmp_path, "zsyncmake", "-u", f"{proxy.url}/new", "new") == 0
    assert await run(tmp_path, "zsync", "-q", "-i", "old", "-o", "got", "new.zsync") == 0
    assert (tmp_path / "got").read_bytes() == new
    assert len(origin.visits) == 1
