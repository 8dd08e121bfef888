"""The proxy gets its own registry tokens, and logs in for its operator or for a client."""

import asyncio
import json
from base64 import b64encode
from urllib.parse import parse_qs, urlsplit

import pytest

from dhproxy.errors import InputError
from dhproxy.server.config.loading import load

TAG = "/v2/team/app/manifests/1"
ANN = "Basic " + b64encode(b"ann:secret").decode()


class Registry:
    def __init__(self, origin, realm):
        self.realm, self.valid, self.users = f"{realm.url}/token?v=1", set(), {None, ANN}
        origin.handler, realm.handler = self.answer, self.give_token
        self.given = 0

    def answer(self, visit):
        if visit.head.get("Authorization") in self.valid:
            visit.begin('ETag: "1"', "Content-Length: 2")
            return visit.end(b"{}" if visit.method == "GET" else b"")
        scope = "repository:team/app:pull"
        field = f'WWW-Authenticate: Bearer realm="{self.realm}",service="r",scope="{scope}"'
        return visit.reply(b"", field, status=401)

    def give_token(self, visit):
        if visit.head.get("Authorization") not in self.users:
            return visit.reply(status=401)
        self.given += 1
        self.valid.add(f"Bearer t{self.given}")
        return visit.reply(json.dumps({"token": f"t{self.given}", "expires_in": 300}).encode())


@pytest.fixture
def registry(origin, other):
    return Registry(origin, other)


@pytest.fixture
def login(tmp_path):
    (file := tmp_path / "login").write_bytes(b"\xef\xbb\xbfann:secret\r\n")
    return file


async def test_one_token_serves_many_and_is_renewed(mirror, registry, origin, other, clock):
    other.handler = None
    proxy = await mirror("oci", download_hosts=other.host)
    answer, origin.handler = origin.handler, None
    replies = asyncio.gather(*(proxy.get(f"{TAG}{n}") for n in range(10)))
    # One that came after the first challenge would wait for the token without asking.
    challenged, origin.handler = await origin.take(10), answer
    for visit in challenged:
        answer(visit)
    visit = await other.next()
    other.handler = registry.give_token
    registry.give_token(visit)
    assert {reply.status for reply in await replies} == {200}
    query = {"v": ["1"], "service": ["r"], "scope": ["repository:team/app:pull"]}
    assert (parse_qs(urlsplit(visit.target).query), registry.given) == (query, 1)
    assert (await proxy.get(f"{TAG}1")).cache_status.startswith("hit")

    registry.valid.clear()
    clock.advance(295)
    assert (await proxy.get(TAG)).status == 200
    assert (len(origin.visits), registry.given) == (21, 2)
    registry.valid.clear()
    assert {r.status for r in await asyncio.gather(*(proxy.get(TAG + n) for n in "abc"))} == {200}
    assert registry.given == 3


async def test_a_realm_that_is_not_listed_is_not_asked(mirror, registry, other, login):
    proxy = await mirror("oci", mirror_login=f"oci={login}")
    assert (await proxy.get(TAG)).status == 401
    assert not other.visits
    assert [server.port for _, server in proxy.node.mirrors.findings.left_out] == [other.port]


async def test_only_the_origin_can_ask_for_the_login(mirror, origin, other, login):
    origin.always(b"", f"Location: {other.url}/blob", status=307)
    other.always(b"", f'WWW-Authenticate: Bearer realm="{other.url}/token"', status=401)
    proxy = await mirror("oci", download_hosts=other.host, mirror_login=f"oci={login}")
    assert (await proxy.get(TAG)).status == 401
    assert [(v.target, v.head.get("Authorization")) for v in other.visits] == [("/blob", None)]


async def test_the_mirror_s_login_only_reads(mirror, registry, origin, other, login, caplog):
    registry.users = {ANN}
    proxy = await mirror("oci", download_hosts=other.host, mirror_login=f"oci={login}")
    assert (await proxy.get(TAG)).status == 200
    assert (await proxy.get(TAG)).cache_status.startswith("hit")
    assert (await proxy.get("/v2/_catalog")).status == 401
    assert (await proxy.get(TAG + "2", method="DELETE")).status == 401
    assert ANN not in {visit.head.get("Authorization") for visit in origin.visits}
    shown = repr(proxy.settings) + caplog.text + (await proxy.admin("/status.json")).body.decode()
    assert "secret" not in shown and ANN[6:] not in shown


@pytest.mark.parametrize(
    "answer", [(b"", 401), (b"", 503), (b"<html>", 200), (b'{"token":1}', 200)]
)
async def test_a_tag_outlasts_a_failing_realm(mirror, registry, other, login, clock, answer):
    proxy = await mirror("oci", download_hosts=other.host, mirror_login=f"oci={login}")
    await proxy.get(TAG)
    other.always(answer[0], status=answer[1])
    clock.advance(600)
    assert (await proxy.get(TAG)).body == b"{}"
    reply = await proxy.get(TAG + "2")
    assert reply.status == 502 and b"token service" in reply.body


async def test_another_kind_sends_its_login_unasked(mirror, origin, tmp_path):
    (file := tmp_path / "token").write_text("npm_secret\n")
    origin.always(b"tarball", "Cache-Control: private")
    proxy = await mirror("npm", mirror_login=f"npm={file}", set_request_header="X-Key: gateway")
    for path in ("/npm/a/-/a-1.tgz", "/npm/a/-/a-1.tgz", "/npm/-/whoami"):
        await proxy.get(path)
    assert [v.head.get("Authorization") for v in origin.visits] == ["Bearer npm_secret", None]


async def test_a_client_logs_in_at_the_proxy_s_own_realm(mirror, registry, origin, other):
    registry.users = {ANN}
    proxy = await mirror("oci", download_hosts=other.host)
    greeting = await proxy.get("/v2/", "User-Agent: docker/27.0.1 go/go1.22")
    assert greeting.status == 401
    assert 'realm="http://site.test/v2/_token"' in greeting.get("WWW-Authenticate")
    assert (await proxy.get("/v2/")).status == 200
    assert not origin.visits
    for login, greeted, status in ((ANN, 200, 200), ("Basic ZXZlOng=", 401, 401), ("", 200, 401)):
        given = await proxy.get("/v2/_token?scope=a", *[f"Authorization: {login}"] * bool(login))
        field = f"Authorization: Bearer {json.loads(given.body)['token']}"
        assert (await proxy.get("/v2/", field, "User-Agent: docker/27")).status == greeted
        assert (await proxy.get(TAG, field)).status == status
    assert not any(b"dhproxy." in visit.head.raw for visit in origin.visits + other.visits)


def test_a_login_comes_from_a_variable_or_from_beside_the_settings(login, tmp_path):
    (config := tmp_path / "proxy.toml").write_text(
        '[[route]]\nkind = "npm"\norigin = "http://a.example.org"\nlogin = "login"\n'
    )
    flags = {"mirror": "oci=http://b.example.org go=http://c.example.org"}
    routes = load({**flags, "mirror_login": "oci=env:A"}, {"A": "token"}, config).routes
    assert [route.login for route in routes] == [ANN.encode(), b"Bearer token", b""]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("ann:secret", "write a kind and where its login is"),
        ("oci=ann:secret", "cannot read the login's file: no such file"),
        ("oci=env:secret", "variable is not set"),
        ("oci=env:TWO", "must be one line"),
        ("npm=env:TWO", "has no mirror"),
        ("oci=env:TWO,oci=env:TWO", "ambiguous"),
    ],
)
def test_a_bad_login_is_refused_and_not_shown(given, message):
    with pytest.raises(InputError, match=message) as error:
        load(
            {"mirror": "oci=http://a.example.org", "mirror_login": given},
            {"TWO": "a\nsecret"},
            None,
        )
    assert "secret" not in str(error.value)
