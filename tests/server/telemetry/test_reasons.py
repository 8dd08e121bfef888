"""Each way of not being cached has one reason, in the header, the log and the metrics."""

import json

import pytest

from dhproxy.http.messages import Request
from dhproxy.http.not_stored import Missed, NotStored
from dhproxy.outcome import Outcome
from dhproxy.server.telemetry.reasons import RECENT_REQUESTS, RECENT_URLS, Reasons, Wait
from tests.server.messages import FRESH
from tests.server.rig import until

WEBSOCKET = ["Upgrade: websocket", "Connection: Upgrade"]
PUBLIC = "Cache-Control: public, max-age=60"


def case(reason, *, settings=None, fields=(), answer=(FRESH,), status=200, **request):
    return pytest.param(reason, settings or {}, fields, request, answer, status, id=reason)


def requests_by_reason(proxy):
    tallies = proxy.telemetry.reasons.tallies
    return {str(reason): tally.requests for reason, tally in tallies.items() if tally.requests}


@pytest.mark.parametrize(
    ("reason", "settings", "fields", "options", "answer", "status"),
    [
        case("method", method="POST"),
        case("cache-off", settings={"cache": False}),
        case("bypass-cookie", settings={"bypass_cookies": "id"}, fields=["Cookie: id=1"]),
        case("websocket", fields=WEBSOCKET),
        case("precondition", fields=['If-Match: "a"']),
        case("request-body", body=b"query"),
        case("mutation", settings={"cache_methods": "POST"}, method="POST", body=b"mutation{}"),
        case("max-forwards", fields=["Max-Forwards: 0"], method="OPTIONS"),
        case("request-no-store", fields=["Cache-Control: no-store"]),
        case("no-store", answer=["Cache-Control: no-store"]),
        case("private", answer=["Cache-Control: private"]),
        case("set-cookie", answer=[FRESH, "Set-Cookie: a=1"]),
        case("status", answer=[], status=302),
        case("event-stream", answer=["Content-Type: text/event-stream"]),
        case("vary", answer=[FRESH, "Vary: *"]),
        case("authorization", fields=["Authorization: a"], answer=["Cache-Control: max-age=9"]),
        case("cookie", settings={"default_ttl": "1m"}, fields=["Cookie: a=1"], answer=[]),
        case("no-lifetime", answer=[]),
        case("head", fields=["Authorization: a"], answer=[PUBLIC], method="HEAD"),
        case("too-large", settings={"max_object_bytes": 2}),
        case("error", fields=["Cache-Control: only-if-cached"]),
    ],
)
async def test_header_log_and_metrics_agree(
    serve, origin, tmp_path, reason, settings, fields, options, answer, status
):
    log = tmp_path / "log"
    proxy = await serve(access_log=log, access_log_format="json", **settings)
    origin.always(b"" if reason == "head" else b"page", *answer, status=status)
    reply = await proxy.get("/", *fields, **options)
    assert reply.cache_status.endswith(f"detail={reason}")
    await until(log.read_text)
    assert json.loads(log.read_text())["reason"] == reason
    metrics = (await proxy.admin("/metrics")).body.decode()
    assert f'dhproxy_not_stored_total{{reason="{reason}"}} 1.0' in metrics
    assert requests_by_reason(proxy) == {reason: 1}


async def test_a_request_for_no_url_is_counted_without_an_example(proxy, origin):
    origin.always()
    assert (await proxy.get("*", method="OPTIONS")).status == 200
    assert requests_by_reason(proxy) == {"method": 1}


async def test_waiters_that_are_refused_a_share_are_told_why_and_both_waits_count(proxy, origin):
    replies = await proxy.burst(4)
    first = await origin.next()
    origin.always(b"yours", FRESH, "Set-Cookie: a=1")
    first.reply(b"mine", FRESH, "Set-Cookie: a=0")
    assert {reply.cache_status for reply in await replies} == {"fwd=uri-miss; detail=set-cookie"}
    assert requests_by_reason(proxy) == {"set-cookie": 4}
    caused = proxy.telemetry.reasons.tallies[NotStored.SET_COOKIE].seconds
    assert caused == pytest.approx(sum(proxy.stats.waited.values()))


@pytest.mark.parametrize(
    ("answer", "refused"), [([], "cookie"), ([FRESH, "Vary: Cookie"], "variant")]
)
async def test_a_wait_in_vain_is_put_down_to_its_cause_though_the_next_response_is_stored(
    serve, origin, answer, refused
):
    proxy = await serve(default_ttl="1m")
    member, stranger = await proxy.open("/", "Cookie: id=1"), await proxy.open("/")
    first = await origin.next()
    origin.always(b"page", *answer)
    first.reply(b"mine", *answer)
    await member.reply()
    assert (await stranger.reply()).cache_status.endswith("stored")
    recent = proxy.telemetry.reasons.recent("/", lambda site: True)
    assert {past.refused for _, past in recent} == {None, refused}


@pytest.mark.parametrize(
    ("field", "status"), [('If-None-Match: "a"', 304), ("Range: bytes=0-3", 206)]
)
async def test_a_304_or_206_for_an_unshareable_page_keeps_the_pages_reason(
    proxy, origin, field, status
):
    origin.always(b"page", 'ETag: "a"')
    await proxy.get("/", "Cookie: a=1")
    origin.always(b"page" * (status == 206), 'ETag: "a"', status=status)
    reply = await proxy.get("/", "Cookie: a=1", field)
    assert (reply.status, reply.cache_status) == (status, "fwd=uri-miss; detail=cookie")


async def test_a_miss_whose_response_is_stored_has_a_reason_too_and_a_hit_has_none(
    proxy, origin, clock
):
    origin.always(b"page", "Cache-Control: max-age=60", "Vary: A")
    for fields in ([], [], ["A: 1"], ["Cache-Control: no-cache"]):
        await proxy.get("/", *fields)
    clock.advance(100)
    await proxy.get()
    origin.always(b"page", "Cache-Control: no-cache", 'ETag: "a"')
    await proxy.get("/checked")
    assert requests_by_reason(proxy) == dict.fromkeys(Missed, 1)
    assert not any(proxy.stats.not_stored.values())


def note(reasons, url, reason, seconds=0.001, cookie=b""):
    request = Request(b"GET", b"/", [], {b"cookie": cookie})
    reasons.add(url, request, 200, Outcome.MISS, [Wait(reason, seconds)], 0)


def test_a_flood_of_urls_is_forgotten_and_the_costliest_example_stays():
    reasons = Reasons()
    for _ in range(2 * RECENT_REQUESTS):
        note(reasons, "/private", NotStored.PRIVATE)
    note(reasons, "/slow", Missed.COLD, 5)
    for number in range(RECENT_URLS):
        note(reasons, f"/{number}", Missed.COLD)
    assert reasons.tallies[Missed.COLD].examples()[0] == "/slow"
    assert reasons.recent("/slow", lambda site: True) == []
    assert len(reasons.recent("/private", lambda site: True)) == RECENT_REQUESTS


@pytest.mark.parametrize(
    ("cookie", "names"),
    [
        (b"a=1; b_2=x=y", b"a b_2"),
        (b"secret; c2VjcmV0==; c2VjcmV0cw=; a=1", b"a"),
        (b'a="x; secret=1"; b=2', b"a b"),
        (b"; ".join([b"n" * 60 + b"=1"] * 50), b" ".join([b"n" * 60] * 3)),
    ],
)
def test_only_the_names_of_cookies_are_kept(cookie, names):
    reasons = Reasons()
    note(reasons, "/", NotStored.COOKIE, cookie=cookie)
    assert reasons.recent("/", lambda site: True)[0][1].cookie_names == names
