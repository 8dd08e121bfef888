"""Interim responses and trailers, over both protocols."""

import pytest

from tests.server.messages import CHUNKED, FRESH, chunk, response

HINT = response(None, "Link: </a.css>; rel=preload", "X-Secret: 1", status=103)
ENDING = b"0\r\nChecksum: abc\r\nKeep-Alive: 9\r\nX-Secret: 1\r\n\r\n"


async def heads_until_the_last(client):
    heads = [await client.head()]
    while heads[-1].status < 200:
        heads.append(await client.head())
    assert (await client.finish()).body == b"page"
    return heads


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("interim", [None, "always", "never"])
async def test_interim_responses_go_to_the_clients_that_are_named(
    protocol, serve, origin, interim, method
):
    proxy = await serve(interim=interim, remove_response_header="x-secret")
    client = await proxy.open(method=method)
    before = response(None, status=100) + response(None, status=102) + HINT * 100
    (await origin.next()).end(before + response(b"page", FRESH))
    heads = await heads_until_the_last(client)
    wanted = interim == "always" or (interim is None and protocol == "http2")
    assert [head.status for head in heads] == [102, *[103] * 100] * wanted + [200]
    for hint in heads[1:-1]:
        assert (hint.get("Link"), hint.get("X-Secret")) == ("</a.css>; rel=preload", None)


async def test_a_hint_comes_early_and_is_neither_shared_nor_stored(protocol, serve, origin):
    proxy = await serve(interim="always")
    first, waiter = await proxy.open(), await proxy.open()
    visit = await origin.next()
    visit.send(HINT)
    assert (await first.head()).status == 103
    visit.reply(b"page", FRESH)
    for client in (first, waiter, await proxy.open()):
        (head,) = await heads_until_the_last(client)
        assert head.get("Link") is None


async def test_an_http_1_0_client_gets_no_interim_response(serve, origin):
    proxy = await serve(interim="always")
    client = await proxy.connect(b"GET / HTTP/1.0\r\n\r\n")
    (await origin.next()).end(HINT + response(b"page"))
    assert (await client.reply()).status == 200


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("body", [b"", b"page", b"page" * 100_000], ids=len)
@pytest.mark.parametrize("at_once", [True, False])
async def test_the_trailers_of_a_response_that_is_not_stored_arrive(
    protocol, serve, origin, method, body, at_once
):
    proxy = await serve(remove_response_header="x-secret")
    client = await proxy.open("/", "TE: trailers", method=method)
    visit = await origin.next()
    head = response(None, "Cache-Control: no-store", CHUNKED, "Trailer: Checksum")
    rest = (chunk(body) if body else b"") + ENDING
    visit.send(head + rest * at_once)
    await client.head()
    visit.end(b"" if at_once else rest)
    reply = await client.finish()
    assert (reply.body, reply.trailers) == (body, [("checksum", "abc")])
    if method == "POST":
        assert (visit.head.get("TE"), reply.get("Trailer")) == ("trailers", "Checksum")


async def test_trailers_are_not_stored(protocol, proxy, origin):
    origin.always(chunk(b"page") + ENDING, FRESH, CHUNKED)
    await proxy.get()
    hit = await proxy.get()
    assert (hit.cache_status, hit.trailers, hit.get("Checksum")) == ("hit; ttl=60", [], None)
