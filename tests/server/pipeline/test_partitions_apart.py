"""Seeded bursts of requests, by several users and with several bodies, against one origin."""

import asyncio
import json
import random

import pytest

from tests.server.rig import until

USERS = [(), ("Authorization: a",), ("Authorization: b",), ("Cookie: a",), ("X-Api-Key: a",)]
USERS += [("Authorization: a", "Cookie: a")]
KINDS = [("GET", None, "a/b"), ("POST", b"", "a/b"), ("POST", b"1", "a/b"), ("POST", b"1 ", "a/b")]
KINDS += [("POST", b"1", "a/c"), ("QUERY", b"1", "a/b")]
ANSWERS = [
    ["Cache-Control: public, max-age=5"],
    ["Cache-Control: max-age=5, stale-while-revalidate=5, stale-if-error=60"],
    ["Cache-Control: max-age=5", "Vary: Authorization, Cookie, X-Api-Key"],
    ["Cache-Control: private, max-age=5"],
    ["Cache-Control: private, no-cache", 'ETag: "same"'],
    ["Cache-Control: no-store"],
    ["Cache-Control: max-age=5", "Set-Cookie: a=1"],
    ['ETag: "same"'],
]


def check(asked, made_for, answer, per_user):
    """Written from the manual, and not from the proxy's rules."""
    said = " ".join(answer)
    assert made_for["query"] == asked["query"]
    if made_for["serial"] == asked["serial"]:
        return
    assert "no-store" not in said and "Set-Cookie" not in said
    if per_user or "Vary" in said:
        assert made_for["user"] == asked["user"]
    if not (per_user and asked["user"]):
        assert "private" not in said
        assert "max-age" in said or not made_for["user"]
        assert "public" in said or "Authorization" not in " ".join(made_for["user"])


@pytest.mark.parametrize("per_user", [False, True])
@pytest.mark.parametrize("seed", range(4))
async def test_two_bodies_or_users_share_only_what_the_origin_allowed(
    serve, origin, clock, tmp_path, per_user, seed
):
    rng, arrived = random.Random(seed), asyncio.Event()
    proxy = await serve(
        cache_methods="POST,QUERY",
        per_user=per_user,
        default_ttl="5s",
        cache_dir=tmp_path if seed % 2 else None,
    )

    async def answer(visit):
        head, body = visit.head, await visit.body()
        await arrived.wait()
        if head.get("If-None-Match") and rng.random() < 0.5:  # As a careless origin would.
            return visit.reply(None, status=304)
        names = "Authorization", "Cookie", "X-Api-Key"
        made_for = {
            "serial": head.get("Serial"),
            "query": [visit.method, visit.target, head.get("Content-Type"), body.decode()],
            "user": [f"{name}: {head.get(name)}" for name in names if head.get(name)],
        }
        fields = rng.choice(ANSWERS)
        return visit.reply(json.dumps([made_for, fields]).encode(), *fields)

    async def ask(serial):
        (method, body, kind), user = rng.choice(kinds), rng.choice(USERS)
        fields = *user, f"Content-Type: {kind}", f"Serial: {serial}"
        reply = await proxy.get(target, *fields, method=method, body=body)
        query = [method, target, kind, (body or b"").decode()]
        asked = {"serial": serial, "query": query, "user": [*user]}
        check(asked, *json.loads(reply.body), per_user)

    origin.handler = answer
    for burst in range(12):
        arrived.clear()
        target, kinds = rng.choice(["/", "/" + "long" * 50]), rng.sample(KINDS, 3)
        replies = asyncio.gather(*(ask(f"{burst}.{at}") for at in range(25)))
        await until(lambda count=25 * (burst + 1): proxy.stats.arrivals == count)
        arrived.set()
        await replies
        clock.advance(rng.choice([0, 0, 6]))
    assert proxy.outcomes["hit"] and proxy.outcomes["delayed_hit"]
