"""Without `--compress`: how the codings that an origin sends are stored and shared."""

import asyncio
import gzip

import pytest

from tests.server.messages import FRESH

TEXT = b"A line of text.\n" * 100
VARY = "Vary: Accept-Encoding"
SPELLINGS = ["gzip", "gzip, deflate", "gzip, deflate, br", "br;q=0.9, GZIP, zstd", "x-gzip, *;q=0"]


def answer(visit, *fields, coded=None):
    asked = (visit.head.get("Accept-Encoding") or "").lower()
    if "gzip" in asked and "gzip;q=0" not in asked if coded is None else coded:
        visit.reply(gzip.compress(TEXT), FRESH, "Content-Encoding: gzip", *fields)
    else:
        visit.reply(TEXT, FRESH, *fields)


@pytest.mark.parametrize("fields", [[VARY], []], ids=["vary", "vary forgotten"])
async def test_five_spellings_that_get_one_gzip_body_are_one_copy(proxy, origin, fields):
    origin.handler = lambda visit: answer(visit, *fields)
    for spelling in SPELLINGS:
        reply = await proxy.get("/", f"Accept-Encoding: {spelling}")
        assert gzip.decompress(reply.body) == TEXT
    assert (len(origin.visits), len(proxy.entries)) == (1, 1)


@pytest.mark.parametrize("fields", [[VARY], []], ids=["vary", "vary forgotten"])
@pytest.mark.parametrize("asked", [None, "", "identity", "br", "gzip;q=0", "*, gzip;q=0.000"])
async def test_a_client_that_does_not_accept_gzip_never_gets_it(proxy, origin, fields, asked):
    origin.handler = lambda visit: answer(visit, *fields)
    await proxy.get("/", "Accept-Encoding: gzip")
    for _ in range(2):
        reply = await proxy.get("/", *[f"Accept-Encoding: {asked}"] * (asked is not None))
        assert (reply.body, reply.get("Content-Encoding")) == (TEXT, None)
    assert len(origin.visits) == 2


async def test_a_plain_copy_does_not_keep_gzip_from_those_who_accept_it(proxy, origin):
    origin.handler = lambda visit: answer(visit, VARY)
    await proxy.get()
    assert (await proxy.get("/", "Accept-Encoding: gzip")).get("Content-Encoding") == "gzip"


async def test_waiters_share_a_coding_that_they_accept(proxy, origin):
    clients = [await proxy.open("/", f"Accept-Encoding: {s}") for s in [*SPELLINGS, "identity"]]
    answer(await origin.next(), VARY)
    answer(await origin.next(), VARY)
    replies = await asyncio.gather(*(client.reply() for client in clients))
    assert [reply.get("Content-Encoding") for reply in replies] == ["gzip"] * 5 + [None]
    assert len(origin.visits) == 2


async def test_other_fields_still_select(proxy, origin):
    origin.handler = lambda visit: answer(visit, f"{VARY}, Accept-Language")
    for language in ("en", "de"):
        for spelling in SPELLINGS:
            await proxy.get("/", f"Accept-Encoding: {spelling}", f"Accept-Language: {language}")
    assert [visit.head.get("Accept-Language") for visit in origin.visits] == ["en", "de"]


@pytest.mark.parametrize("at_first", [False, True])
async def test_an_origin_that_changes_its_coding_is_cached_again(proxy, origin, clock, at_first):
    origin.handler = lambda visit: answer(visit, VARY, coded=at_first)
    await proxy.get("/", "Accept-Encoding: gzip")
    clock.advance(61)
    origin.handler = lambda visit: answer(visit, VARY, coded=not at_first)
    await proxy.get("/", "Accept-Encoding: gzip")
    assert (await proxy.get("/", "Accept-Encoding: gzip")).cache_status.startswith("hit")
    assert len(proxy.entries) == 1
