"""Mirrors together with fallbacks, pools, hedging, fetching ahead, listeners and replacing."""

import contextlib
import hashlib

import pytest

from tests.server.client import Client
from tests.server.file_origin import MIB, FileOrigin
from tests.server.messages import request
from tests.server.mirror.test_indexes import JSON, packument, tarballs
from tests.server.mirror.test_private import ANN, BOB, FILE, INDEX, Guarded
from tests.server.rig import running, until

BOTH = ["http://127.0.0.1:0", "127.0.0.1:0"]


async def get_securely(proxy, certificate, target):
    with contextlib.closing(await Client.connect(proxy.ports[1], certificate[1])) as client:
        client.send(request(target))
        return await client.reply()


async def test_a_stuck_fetch_of_a_file_is_hedged(mirror, origin, manual_clock):
    origin.always(b"file")
    proxy = await mirror("npm", hedge=True)
    for version in range(60):
        await proxy.get(f"/npm/a/-/a-0.{version}.tgz")
    origin.handler = None
    asking = proxy.get(FILE)
    await origin.next()
    origin.always(b"second")
    await manual_clock.run_until(asking)
    assert (await asking).body == b"second"


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("length", [200_000, 3 * MIB])
async def test_a_pool_completes_no_file_that_fails_its_digest(
    serve, origin, other, tmp_path, length, chunked, protocol
):
    files = [FileOrigin(member, length, chunked=chunked) for member in (origin, other)]
    target = f"/v2/a/blobs/sha256:{hashlib.sha256(b'right').hexdigest()}"
    flag = f"oci={origin.url},{other.url}"
    proxy = await serve(origin=None, mirror=flag, cache_dir=tmp_path, max_object_bytes="1MiB")
    for fields in ((), ("Range: bytes=9-",), ("Range: bytes=-9",), (ANN,), ()):
        files[0].break_at = [length // 2]
        with contextlib.suppress(ConnectionError, EOFError):
            reply = await proxy.get(target, *fields)
            assert reply.status == 502 or not reply.whole, fields
    await until(lambda: not proxy.node.deps.fetches)
    assert not proxy.entries


async def test_an_index_is_fetched_ahead_for_its_own_host_and_scheme(
    mirror, origin, manual_clock, certificate
):
    origin.always(packument(origin.url), JSON, 'ETag: "1"')
    proxy = await mirror("npm", fetch_ahead="50%", listen=BOTH, tls_cert=certificate[0])
    proxy.tls = None

    async def check():
        for host in ("one.test", "two.test:81"):
            reply = await proxy.get(INDEX, f"Host: {host}", "Accept: application/json")
            assert tarballs(reply.body) == {f"http://{host}{FILE}"}
        reply = await get_securely(proxy, certificate, INDEX)
        assert tarballs(reply.body) == {f"https://site.test{FILE}"}

    for _ in range(12):
        await check()
        await manual_clock.elapse(3)
    assert proxy.ahead.refreshes == 3
    assert proxy.outcomes["miss"] == 3


async def test_a_soft_purge_has_everything_confirmed_and_not_sent_again(mirror, origin):
    guarded, proxy = Guarded(origin, fields=(JSON,)), await mirror("npm", compress=True)
    guarded.file.body = packument(origin.url, 3)
    first = [(await proxy.get(target, ANN)).body for target in (INDEX, FILE)]
    sent = guarded.file.sent
    assert (await proxy.purge(prefix="/npm/", soft=True))["purged"] == 2
    assert [(await proxy.get(target, BOB)).body for target in (INDEX, FILE)] == first
    assert (guarded.fetches, guarded.file.sent) == (4, sent)
    assert tarballs(first[0]) == {f"http://site.test{FILE}"}


async def test_a_replacement_with_one_more_listener_keeps_files_and_their_privacy(
    origin, other, clock, tmp_path, certificate
):
    guarded, hosted = Guarded(origin), f"/npm/_hosts/http/{other.host}/b/-/b-1.tgz"
    other.always(b"hosted")
    settings = {"mirror": f"npm={origin.url}", "download_hosts": other.host, "cache_dir": tmp_path}
    async with running(clock, **settings) as old:
        await old.get(FILE, ANN)
        await old.get(hosted)
        settings |= {"listen": BOTH, "tls_cert": certificate[0], "trust_forwarded": True}
        async with running(clock, replace=True, **settings) as new:
            assert (await new.get(FILE)).status == 404
            assert (await new.get(FILE, BOB)).body == guarded.file.body
            assert (await get_securely(new, certificate, hosted)).body == b"hosted"
    assert (guarded.fetches, len(other.visits)) == (1, 1)


async def test_a_forward_host_shares_no_fetch_with_a_site_of_its_name(serve, origin, other):
    other.always(b"deb")
    proxy = await serve(forward_hosts=other.host, preserve_host=True)
    await proxy.open("/pool/a_1_all.deb", f"Host: {other.host}")
    visit = await origin.next()
    client = await proxy.open(f"{other.url}/pool/a_1_all.deb")
    visit.reply(b"site", "Cache-Control: max-age=60")
    assert (await client.reply()).body == b"deb"


@pytest.mark.parametrize("target", [FILE, INDEX])
@pytest.mark.parametrize("name", ["Private-Token", "X-JFrog-Art-Api"])
async def test_any_kind_of_login_gets_its_package_and_not_the_fallback_s(
    mirror, origin, other, target, name
):
    def answer(body, visit):
        visit.begin(f"Content-Length: {len(body)}", status=200 if body else 404)
        visit.end(body * (visit.method == "GET"))

    origin.handler = lambda visit: answer(b"ours" if visit.head.get(name) else b"", visit)
    other.handler = lambda visit: answer(b"theirs", visit)
    proxy = await mirror("npm", fallback_origin=other.url)
    for _ in range(2):
        assert (await proxy.get(target, f"{name}: secret")).body == b"ours"
        assert (await proxy.get(target)).body == b"theirs"
    assert not any(b"secret" in visit.head.raw for visit in other.visits)
