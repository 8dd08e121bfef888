"""A real HAProxy, with the shipped file but for its addresses, in front of three nodes."""

import asyncio
import contextlib
import os
import re
import socket
from collections import Counter
from itertools import compress
from types import SimpleNamespace

import aiohttp
import pytest
import trustme

from dhproxy.http.request_checks import MAX_FIELD_BYTES, MAX_FIELDS, MAX_TARGET_BYTES
from dhproxy.server.upstream.http1.framing import MAX_HEAD_BYTES
from loadgen.processes import start_proxy
from tests.deploy.helpers import DEPLOY, daemon, passes, rewritten
from tests.server.client import Client
from tests.server.messages import FRESH, request, response
from tests.server.origin import Origin
from tests.server.rig import until

CONFIG = (DEPLOY / "haproxy/haproxy.cfg").read_text()
NODE_FLAGS = re.search(r"Start each with (.*)\.", CONFIG)[1].split()
KEYS = [f"/page?id={number}" for number in range(60)]


def name_the_node(visit):
    """Each node has a name of its own in Via."""
    visit.reply(visit.head.get("Via").encode(), FRESH)


@pytest.fixture
async def cluster(program, tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        enter, haproxy = stack.enter_context, program("haproxy")
        origin = await stack.enter_async_context(Origin())
        nodes = [enter(start_proxy(origin.url, *NODE_FLAGS)) for _ in range(3)]
        front = enter(socket.create_server(("127.0.0.1", 0), backlog=1024))
        secure = enter(socket.create_server(("127.0.0.1", 0)))
        addresses = {
            "bind 127.0.0.1:8080": f"bind fd@{front.fileno()}",
            "bind 127.0.0.1:8443": f"bind fd@{secure.fileno()}",
        }
        for number, node in enumerate(nodes, 1):
            stack.callback(node.process.kill)
            addresses[f"127.0.0.1:8{number}80 "] = f"{node.url.removeprefix('http://')} "
            addresses[f"port 8{number}81\n"] = f"port {node.admin.rpartition(':')[2]}\n"
        (config := tmp_path / "haproxy.cfg").write_text(rewritten("haproxy/haproxy.cfg", addresses))
        log = tmp_path / "log"
        authority, pem, ca = trustme.CA(), tmp_path / "site.pem", tmp_path / "ca.pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.cert_pem.write_to_path(ca)
        environ, fds = os.environ | {"CERTIFICATE": str(pem)}, [front.fileno(), secure.fileno()]
        environ["TRUSTED_PROXIES"] = "192.0.2.0/24 127.0.0.2"
        enter(daemon(haproxy, "-db", "-f", config, log=log, pass_fds=fds, env=environ))
        https = f"https://127.0.0.1:{secure.getsockname()[1]}"
        url = f"http://127.0.0.1:{front.getsockname()[1]}"
        http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        await stack.enter_async_context(http)

        async def get(target, at=url, method="GET", **options):
            async with http.request(method, at + target, **options) as reply:
                return reply.status, await reply.text(), reply.headers.get("Cache-Status")

        yield SimpleNamespace(
            origin=origin, nodes=nodes, get=get, log=log, url=url, https=https, ca=ca
        )


async def owners(cluster):
    replies = await asyncio.gather(*map(cluster.get, KEYS))
    assert {status for status, _, _ in replies} == {200}
    return {key: name for key, (_, name, _) in zip(KEYS, replies, strict=True)}


async def waiters(cluster):
    pages = [(await cluster.get("/metrics", node.admin))[1] for node in cluster.nodes]
    return sum(map(float, re.findall(r"(?m)^dhproxy_waiters (.+)", "".join(pages))))


async def test_300_requests_for_one_key_make_one_fetch(cluster):
    claims = ["Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X_Forwarded_Proto", "X-Real-IP"]
    replies = asyncio.gather(
        *(cluster.get("/hot", headers=dict.fromkeys(claims, f"claim{n}")) for n in range(300))
    )
    visit = await cluster.origin.next()
    async with asyncio.timeout(25):
        while await waiters(cluster) < 300:
            await asyncio.sleep(0.02)
    visit.reply(b"one", FRESH)
    seen = Counter((status, body, "collapsed" in how) for status, body, how in await replies)
    assert seen == {(200, "one", False): 1, (200, "one", True): 299}
    assert len(cluster.origin.visits) == 1
    assert b"claim" not in visit.head.raw
    assert visit.head.get("X-Forwarded-For") == "127.0.0.1, 127.0.0.1"


async def test_draining_a_node_under_load_loses_no_request(cluster):
    async def answer(visit):
        await asyncio.sleep(0.05)  # So that every node has requests in flight at all times.
        name_the_node(visit)

    cluster.origin.handler = answer
    assert len(set((await owners(cluster)).values())) == 3
    leaving, statuses = cluster.nodes[0].process, Counter()

    async def client(key):
        for number in range(1000):
            # No client and no balancer would send a POST again, so a loss cannot hide.
            status, _, _ = await cluster.get(f"{key}&{number}", method=("GET", "POST")[number % 2])
            statuses[status] += 1
            if leaving.poll() is not None:
                break

    load = asyncio.gather(*map(client, KEYS[:20]))
    await until(lambda: statuses.total() > 100)
    leaving.terminate()
    await load
    assert leaving.poll() == 0
    assert statuses.keys() == {200}
    assert len(set((await owners(cluster)).values())) == 2


async def test_killing_a_node_loses_what_it_had_in_flight_and_moves_only_its_keys(cluster):
    origin, victim = cluster.origin, cluster.nodes[0]
    origin.handler = name_the_node
    before = await owners(cluster)
    _, name, _ = await cluster.get("/name", victim.url)
    its_keys = {key for key in KEYS if before[key] == name}
    assert 0 < len(its_keys) < len(KEYS) / 2

    origin.handler = None
    posts = [cluster.get(key, method="POST") for key in KEYS]
    replies = asyncio.gather(*posts, return_exceptions=True)
    visits = await origin.take(len(KEYS))
    victim.process.kill()
    victim.process.wait()
    for visit in visits:
        name_the_node(visit)
    lost = [isinstance(reply, aiohttp.ClientError) or reply[0] != 200 for reply in await replies]
    assert set(compress(KEYS, lost)) == its_keys

    origin.handler = name_the_node
    at_once = await owners(cluster)
    await until(lambda: "nodes/node1 is DOWN" in cluster.log.read_text())
    for after in (at_once, await owners(cluster)):
        assert {key for key in KEYS if after[key] != before[key]} == its_keys


def fields_of(size, count):
    """That many lines, of just under `size` bytes in all."""
    return [f"x-{number:03}: ".ljust(size // count - 2, "a") for number in range(count)]


async def test_the_limits_on_a_head_are_the_nodes_own(cluster):
    async def ask(target, *fields):
        with contextlib.closing(
            await Client.connect(int(cluster.url.rpartition(":")[2]))
        ) as client:
            client.send(request(target, *fields))
            return await client.reply()

    # Host takes one field, and HAProxy adds two.
    room, most = MAX_FIELD_BYTES - 100, MAX_FIELDS - 3
    longest = "/".ljust(MAX_TARGET_BYTES, "a")
    cluster.origin.always(b"page")
    for fields in (["cookie: ".ljust(room - 2, "c")], fields_of(room, most)):
        assert (await ask(longest, *fields)).body == b"page"
        head = cluster.origin.visits[-1].head
        assert head.start[1] == longest
        assert {*fields} <= {f"{name}: {value}" for name, value in head.fields}
    refused = [
        await ask(longest + "a"),
        await ask("/", *fields_of(MAX_FIELD_BYTES + 10, 2)),
        await ask("/", *fields_of(5000, most + 1)),
    ]
    assert [reply.status for reply in refused] == [414, 431, 431]

    for count in (2, MAX_FIELDS - 2):
        fields = fields_of(MAX_HEAD_BYTES - len(response(b"page", FRESH)), count)
        cluster.origin.always(b"page", FRESH, *fields)
        for _miss_then_hit in range(2):
            reply = await ask(f"/{count}")
            assert reply.body == b"page"
            assert {*fields} <= {f"{name}: {value}" for name, value in reply.fields}


async def test_http2_over_tls_reaches_the_origin_as_https(cluster, program):
    cluster.origin.always(b"page", FRESH)
    curl = (program("curl"), "-si", "--noproxy", "*", "--cacert", cluster.ca, cluster.https)
    claim = ("-H", "X-Forwarded-Proto: http")
    miss, hit = [await asyncio.to_thread(passes, *curl, *claim) for _ in range(2)]
    assert miss.startswith("HTTP/2 200") and miss.endswith("page") and "; hit" in hit
    assert [visit.head.get("X-Forwarded-Proto") for visit in cluster.origin.visits] == ["https"]


@pytest.mark.parametrize(
    ("source", "claims", "client", "scheme"),
    [
        ("127.0.0.2", ("For: 10.0.0.1, 203.0.113.7", "Proto: https"), "203.0.113.7", "https"),
        ("127.0.0.2", ("For: nobody", "Proto: gopher"), "127.0.0.2", "http"),
        ("127.0.0.1", ("For: 203.0.113.7", "Proto: https"), "127.0.0.1", "http"),
    ],
)
async def test_only_a_trusted_ingress_names_the_client_and_the_scheme(
    cluster, program, source, claims, client, scheme
):
    cluster.origin.always(b"page")
    headers = [f"-HX-Forwarded-{claim}" for claim in claims]
    curl = (program("curl"), "-s", "--noproxy", "*", "--interface", source, *headers, cluster.url)
    await asyncio.to_thread(passes, *curl)
    head = cluster.origin.visits[0].head
    assert head.get("X-Forwarded-For") == f"{client}, 127.0.0.1"
    assert head.get("X-Forwarded-Proto") == scheme


def test_no_certificate_is_needed(program):
    passes(program("haproxy"), "-c", "-f", DEPLOY / "haproxy/haproxy.cfg", env={})


def test_kubernetes_has_the_same_file_but_for_addresses():
    def rules(text):
        lines = map(str.strip, text.partition("\nresolvers")[0].splitlines())
        return [line for line in lines if line and not line.startswith(("#", "bind ", "server "))]

    assert rules((DEPLOY / "kubernetes/haproxy.cfg").read_text()) == rules(CONFIG)
