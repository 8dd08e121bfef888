"""A body that fails the digest in its URL is neither kept nor completed."""

from hashlib import sha256

import pytest

from tests.server.codings import text
from tests.server.messages import CHUNKED, LAST_CHUNK, chunk

RANGES = 'ETag: "1"', "Accept-Ranges: bytes"
SIZES = [100, 2**20, 9 * 2**20]


def path_of(body):
    return f"/apt/dists/s/by-hash/SHA256/{sha256(body).hexdigest()}"


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", SIZES)
async def test_a_wrong_body_is_not_kept(mirror, origin, size, chunked):
    body, proxy = text(size), await mirror("apt", max_object_bytes="1MiB")
    for sent in (b"x" + body[1:], body):
        origin.always(*((chunk(sent) + LAST_CHUNK, CHUNKED) if chunked else (sent,)), *RANGES)
        for reply in await (await proxy.burst(2, path_of(body))):
            assert (reply.status == 200 and reply.whole) == (sent == body)
    await origin.stop()
    assert (await proxy.get(path_of(body))).body == body
    assert "digest" in (await proxy.admin("/status.json")).body.decode()


@pytest.mark.parametrize("size", SIZES[1:])
async def test_ranges_do_not_put_a_wrong_body_together(mirror, origin, size):
    body, proxy = text(size), await mirror("apt", max_object_bytes="1MiB")
    for sent in (b"x" + body[1:], body):
        origin.always(sent, *RANGES)
        await proxy.get(path_of(body), f"Range: bytes=0-{size // 2}")
        rest = await proxy.get(path_of(body), f"Range: bytes={size // 2}-")
        assert (rest.whole and rest.body == body[size // 2 :]) == (sent == body)
    assert not any(visit.head.get("Range") for visit in origin.visits)
    await origin.stop()
    assert (await proxy.get(path_of(body))).body == body


@pytest.mark.parametrize("second", ["part", "whole", "wrong"])
async def test_a_file_that_breaks_off_is_resumed_and_checked(mirror, origin, second):
    body, proxy = text(200_000), await mirror("apt")
    asking, visit = proxy.get(path_of(body)), await origin.next()
    visit.begin("Content-Length: 200000")
    visit.send(body[:1000])
    visit.close()
    visit = await origin.next()
    assert visit.head.get("Range") == "bytes=1000-"
    if second == "whole":
        visit.reply(body)
    else:
        rest = body[1000:] if second == "part" else bytes(199_000)
        visit.reply(rest, "Content-Range: bytes 1000-199999/200000", status=206)
    reply = await asking
    assert (reply.whole and reply.body == body) == (second != "wrong")
    assert len(proxy.entries) == (second != "wrong")


@pytest.mark.parametrize("trouble", [None, 503])
async def test_resuming_outlasts_a_moment_s_trouble(mirror, origin, manual_clock, trouble):
    body, proxy = text(200_000), await mirror("apt")

    def answer(visit):
        if len(origin.visits) == 1:
            visit.begin("Content-Length: 200000")
            visit.send(body[:1000])
            visit.close()
        elif manual_clock.time() >= back:
            visit.reply(body[1000:], "Content-Range: bytes 1000-199999/200000", status=206)
        elif trouble:
            visit.reply(status=trouble)
        else:
            visit.close()

    origin.handler, back = answer, manual_clock.time() + 1
    assert (await manual_clock.run_until(proxy.get(path_of(body)))).body == body
