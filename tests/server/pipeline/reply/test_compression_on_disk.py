"""`--compress` with `--cache-dir`, for bodies in the index, in memory and in a file alone."""

from functools import partial

import pytest

from dhproxy.http import codecs
from tests.server.codings import ENCODE, HTML, accept, read, text
from tests.server.messages import FRESH
from tests.server.rig import running

pytestmark = pytest.mark.parametrize("size", [1000, 100_000, 400_000])


@pytest.fixture
def start(origin, manual_clock, tmp_path):
    settings = {"cache_dir": tmp_path / "cache", "max_object_bytes": "256KiB", "compress": True}
    return partial(running, manual_clock, origin=origin.url, **settings)


async def expect(proxy, body):
    for coding in ("zstd", None, "gzip", "zstd"):
        assert read(await proxy.get("/", accept(coding))) == (coding, body)


@pytest.mark.parametrize("zipped", [False, True])
async def test_one_fetch_serves_every_coding_across_a_restart(start, origin, size, zipped):
    body = ENCODE["gzip" if zipped else None](text(size))
    origin.always(body, FRESH, HTML, *["Content-Encoding: gzip"] * zipped)
    for _ in range(2):
        async with start() as proxy:
            await expect(proxy, text(size))
    assert len(origin.visits) == 1


async def test_every_coding_follows_a_304_a_new_page_and_a_purge(start, origin, manual_clock, size):
    async with start() as proxy:
        origin.always(text(size, 1), FRESH, HTML, 'ETag: "1"')
        await expect(proxy, text(size, 1))
        manual_clock.advance(61)
        origin.always(None, FRESH, 'ETag: "1"', status=304)
        await expect(proxy, text(size, 1))
        manual_clock.advance(61)
        origin.always(text(size, 2), FRESH, HTML)
        await expect(proxy, text(size, 2))
        await proxy.purge(url="/")
        origin.always(text(size, 3), FRESH, HTML)
        await expect(proxy, text(size, 3))
    async with start() as proxy:
        await expect(proxy, text(size, 3))
    assert len(origin.visits) == 4


async def test_each_copy_is_made_once_and_counts_as_memory(
    start, origin, manual_clock, size, monkeypatch
):
    made, recode = [], codecs.recode
    monkeypatch.setattr(codecs, "recode", lambda *job: made.append(job[2]) or recode(*job))
    for _ in range(2):
        origin.always(text(size), FRESH, HTML, 'ETag: "1"')
        async with start() as proxy:
            await expect(proxy, text(size))
            manual_clock.advance(61)
            origin.always(None, FRESH, 'ETag: "1"', status=304)
            await expect(proxy, text(size))
            at_once = proxy.watch_fast_hits()
            assert proxy.store.used_bytes > len((await proxy.get("/", accept("gzip"))).body)
            assert at_once == [True]
    assert made == [b"zstd", b"gzip"] * 2
