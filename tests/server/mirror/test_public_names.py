"""A name that strangers may have can stand for something else once a client has logged in."""

from zlib import crc32

import pytest

INDEX, FILE = "/npm/a", "/npm/a/-/a-1.tgz"
ANN, BOB, EVE = (f"Authorization: {name}" for name in ("ann", "bob", "eve"))


class Repository:
    """Gives each login its body or its status, and `anyone` to the rest. It sends no Vary."""

    def __init__(self, origin, anyone, tagged=True, **logins):
        self.anyone, self.tagged, self.logins, self.fetches = anyone, tagged, logins, 0
        origin.handler = self.answer

    def answer(self, visit):
        body = self.logins.get(visit.head.get("Authorization"), self.anyone)
        if isinstance(body, int):
            return visit.reply(b"", status=body)
        self.fetches += visit.method == "GET"
        visit.begin(f"Content-Length: {len(body)}", *[f'ETag: "{crc32(body)}"'] * self.tagged)
        return visit.end(body if visit.method == "GET" else b"")


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize("first", [(), (ANN,)])
async def test_each_client_gets_its_own_form_of_an_index(mirror, origin, tagged, first):
    Repository(origin, b"public", tagged, ann=b"secret", eve=401)
    proxy = await mirror("npm")
    await proxy.get(INDEX, *first)
    for _ in range(2):
        assert (await proxy.get(INDEX, ANN)).body == b"secret"
        for who in ((), (BOB,), (EVE,)):
            assert (await proxy.get(INDEX, *who)).body == b"public"


async def test_a_private_release_shows_within_a_minute(mirror, origin, clock):
    repository, proxy = Repository(origin, b"1"), await mirror("npm")
    assert (await proxy.get(INDEX, ANN)).body == b"1"
    repository.logins["ann"] = b"1 2"
    clock.advance(59)
    assert (await proxy.get(INDEX)).body == b"1"
    assert (await proxy.get(INDEX, ANN)).body == b"1 2"


@pytest.mark.parametrize("trouble", [None, 429, 503])
async def test_an_outage_puts_no_public_index_in_a_private_one_s_place(
    mirror, origin, clock, trouble
):
    repository, proxy = Repository(origin, b"public", ann=b"secret"), await mirror("npm")
    for who in (BOB, ANN):
        await proxy.get(INDEX, who)
    repository.anyone = repository.logins["ann"] = trouble
    if trouble is None:
        await origin.stop()
    clock.advance(3600)
    for _ in range(2):
        assert (await proxy.get(INDEX, BOB)).body == b"public"
        assert (await proxy.get(INDEX, ANN)).status == (trouble or 502)


async def test_a_public_release_does_not_make_an_index_private(mirror, origin, clock):
    repository, proxy = Repository(origin, b"1"), await mirror("npm")
    await proxy.get(INDEX, ANN)
    repository.anyone = b"1 2"
    await proxy.get(INDEX, BOB)
    await origin.stop()
    clock.advance(3600)
    assert (await proxy.get(INDEX, BOB)).status == 200


async def test_a_farm_with_one_login_asks_once(mirror, origin):
    repository, proxy = Repository(origin, b"public"), await mirror("npm")
    for _ in range(2):
        await (await proxy.burst(5, INDEX, ANN))
    assert (repository.fetches, len(origin.visits)) == (1, 3)


@pytest.mark.parametrize("for_strangers", [401, 404])
@pytest.mark.parametrize("target", [INDEX, FILE])
async def test_a_fallback_is_cached_for_clients_that_log_in(
    mirror, origin, other, clock, target, for_strangers
):
    own, public = Repository(origin, for_strangers, ann=404, bob=404), Repository(other, b"public")
    proxy = await mirror("npm", fallback_origin=other.url)
    for who in (ANN, BOB):
        assert (await proxy.get(target, who)).body == b"public"
    assert public.fetches == 1
    assert not any(visit.head.get("Authorization") for visit in other.visits)
    await other.stop()
    clock.advance(3600)
    assert (await proxy.get(target, BOB)).body == b"public"
    own.logins["bob"] = b"secret"
    assert (await proxy.get(target, BOB)).body == b"secret"
    assert (await proxy.get(target, ANN)).body == b"public"
    assert (await proxy.get(target)).status == (401 if for_strangers == 401 else 200)


async def test_a_package_that_appears_meanwhile_is_not_kept_as_the_fallback_s(
    mirror, origin, other
):
    own = Repository(origin, 401, ann=404, bob=404)
    Repository(other, b"public")

    def publish_before_the_fetch(visit):
        own.logins["ann"] = b"secret" if visit.method == "GET" else 404
        return own.answer(visit)

    origin.handler = publish_before_the_fetch
    proxy = await mirror("npm", fallback_origin=other.url)
    await proxy.get(FILE, ANN)
    assert (await proxy.get(FILE, BOB)).body == b"public"


@pytest.mark.parametrize("age", [0, 31])
async def test_a_hanging_origin_is_waited_for_once(mirror, origin, manual_clock, age):
    Repository(origin, b"public")
    proxy = await mirror("npm", first_byte_timeout="3s")
    await manual_clock.run_until(proxy.get(INDEX))
    origin.handler = None
    await manual_clock.elapse(age)
    assert (await manual_clock.run_until(proxy.get(INDEX, ANN), within=5)).body == b"public"
    assert (await manual_clock.run_until(proxy.get(INDEX, BOB), within=1)).body == b"public"
