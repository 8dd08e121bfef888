"""A seeded fault run: `python -m tests.soak.run`. Exits 1 if the proxy does anything wrong.

The seed fixes each request and the fault that meets it. How they interleave is up to the system.
"""

import argparse
import asyncio
import contextlib
import gc
import json
import os
import random
import stat
import sys
import time
from collections import Counter, deque
from dataclasses import dataclass, replace

from dhproxy import eventloop
from tests.server.client import Client
from tests.server.messages import request
from tests.server.origin import Origin
from tests.server.rig import Clock, running, until
from tests.soak.pages import KINDS, PAGES, PERSONAL, Site, audience, body_of, group_of

CLIENTS = 48
PATIENCE = 60
"""Seconds after which a request counts as stranded."""
SETTLING = 10
_TIME_LIMITS = ("first_byte_timeout", "between_bytes_timeout", "client_timeout")
SETTINGS = {
    "k": 60,
    "max_bytes": "4MiB",
    "max_object_bytes": "1MiB",
    **dict.fromkeys(_TIME_LIMITS, "1s"),
    "abandoned_timeout": "300ms",
}
MANNERS = {"reset": 15, "close": 15, "reset midway": 15, "stall": 1, "read": 954}
FORMS = {"plain": 76, "range": 8, "tag": 5, "reload": 2, "HEAD": 4, "PUT": 4, "purge": 1}
_KINDS = [*KINDS, *[kind for kind in KINDS if kind not in PERSONAL] * 2]


@dataclass
class Ask:
    number: int
    target: str
    user: str
    language: str
    form: str
    oldest: int
    """The version that had been announced, by a write's answer or a purge's, before it was sent."""

    @property
    def method(self):
        return self.form if self.form in ("HEAD", "PUT") else "GET"

    @property
    def who(self):
        return audience(self.target, self.user, self.language)

    @property
    def tag(self):
        return f'"{self.target} {self.oldest} {self.who}"'

    def encode(self):
        fields = [f"X-Request: {self.number}", f"X-User: {self.user}"]
        fields.append(f"Accept-Language: {self.language}")
        fields += [f"Authorization: Bearer {self.user}"] * self.target.startswith("/credentials")
        fields += {
            "range": ["Range: bytes=50-299999"],
            "tag": [f"If-None-Match: {self.tag}"],
            "reload": ["Cache-Control: no-cache"],
        }.get(self.form, [])
        body = b"new" * 999 if self.form == "PUT" else None
        return request(self.target, *fields, method=self.method, body=body)


def flaw_in(ask, reply):
    """What is wrong with a reply, if anything. An error or a broken connection is honest."""
    if reply.status in (502, 503, 504) or (ask.form, reply.status) == ("PUT", 204):
        return None
    if reply.status not in {"range": (200, 206, 416), "tag": (200, 304)}.get(ask.form, (200,)):
        return "wrong status"
    if reply.status == 416:
        return "wrong status" if len(body_of(ask.target, 0, "all")) > 50 else None
    target, version, who = reply.get("ETag").strip('"').split()
    if who != ask.who or reply.get("Set-Cookie") not in (None, f"user={ask.user}"):
        return "another's page"
    if target != ask.target or (reply.status == 304 and reply.get("ETag") != ask.tag):
        return "wrong page"
    if int(version) < ask.oldest:
        return "outdated page"
    body = b"" if ask.method == "HEAD" or reply.status == 304 else body_of(target, version, who)
    if reply.status == 206:
        body = body[50:300000]
    if not body.startswith(reply.body):
        return "wrong body"
    return "silently short body" if reply.whole and len(reply.body) < len(body) else None


class Crowd:
    def __init__(self, proxy, site, clock, seed):
        self.flaws = []
        self.seen = Counter()
        self._proxy, self._site, self._clock, self._seed = proxy, site, clock, seed
        self._announced = Counter()

    async def browse(self, numbers):
        """One client, which keeps its connection for as long as it can."""
        client = None
        for number in numbers:
            if self.flaws:
                break
            dice = random.Random(f"{self._seed} client {number}")
            self._clock.advance(0.005)
            ask = self._plan(number, dice)
            if ask.form == "purge":
                await self._purge(ask.target, dice)
                ask.oldest = self._announced[ask.target]
            client = client or await Client.connect(self._proxy.port)
            manner = dice.choices([*MANNERS], [*MANNERS.values()])[0]
            if not await self._attempt(client, ask, manner, dice):
                client = client.close()
        if client:
            client.close()

    async def read_everything(self):
        """With the faults over, every page must come whole and up to date."""
        self._site.healthy = True
        self._clock.advance(60)
        node = self._proxy.node
        node.reconfigure(replace(node.settings, **dict.fromkeys(_TIME_LIMITS, PATIENCE)))
        for target in self._site.targets[: -len(KINDS)]:
            ask = Ask(0, target, "last", "en", "plain", self._site.versions[target])
            with contextlib.closing(await Client.connect(self._proxy.port)) as client:
                client.send(ask.encode())
                reply = await client.reply()
            self._note(ask, flaw_in(ask, reply) if reply.status == 200 and reply.whole else "lost")

    def _plan(self, number, dice):
        # Most requests go to a few pages, and which those are moves on.
        page = (int(dice.random() ** 4 * (PAGES - 1)) + number // 3000) % (PAGES - 1)
        target = f"/{dice.choice(_KINDS)}/{PAGES - 1 if dice.random() < 0.001 else page}"
        form = dice.choices([*FORMS], [*FORMS.values()])[0]
        language = dice.choice(["en", "fr", "de"])
        return Ask(number, target, f"user{number}", language, form, self._announced[target])

    async def _purge(self, target, dice):
        self._site.versions[target] += 1
        version = self._site.versions[target]
        ways = [{"url": target}, {"prefix": target[:-1]}, {"group": group_of(target)}]
        await self._proxy.purge(**dice.choice([*ways * 5, {"all": True}]))
        self._announced[target] = max(self._announced[target], version)
        self.seen["purge"] += 1

    async def _attempt(self, client, ask, manner, dice):
        """Whether the connection can be used again."""
        client.send(ask.encode())
        if manner != "read":
            self.seen[manner] += 1
        try:
            async with asyncio.timeout(PATIENCE):
                if manner == "reset midway":
                    await client.head()
                if manner in ("reset", "close", "reset midway"):
                    await asyncio.sleep(dice.choice((0, 0.003)))
                    getattr(client, manner.split()[0])()
                    return False
                if manner == "stall":
                    await asyncio.sleep(dice.uniform(0, 2))
                reply = await client.reply(ask.method)
        except TimeoutError:
            self._note(ask, "stranded")
            return False
        except (EOFError, ConnectionError):
            self.seen["broken"] += 1
            return False
        self.seen[str(reply.status) if reply.whole else "broken"] += 1
        self._note(ask, flaw_in(ask, reply))
        if reply.status == 204:
            version = int(reply.get("ETag").split()[1])
            self._announced[ask.target] = max(self._announced[ask.target], version)
        return reply.whole and reply.get("Connection") != "close"

    def _note(self, ask, flaw):
        if flaw:
            self.flaws.append(f"{flaw}: {ask}")


def _sockets():
    count = 0
    for name in os.listdir("/dev/fd"):
        with contextlib.suppress(OSError):
            count += stat.S_ISSOCK(os.fstat(int(name)).st_mode)
    return count


async def soak(requests, seed):
    site, clock, tasks = Site(seed), Clock(), asyncio.all_tasks()
    flaws, began = [], time.monotonic()
    try:
        async with Origin() as origin, running(clock, origin=origin.url, **SETTINGS) as proxy:
            origin.handler, origin.visits = site.answer, deque(maxlen=0)
            gc.collect()
            sockets = _sockets() - 1  # The origin's own will have closed.
            crowd, numbers = Crowd(proxy, site, clock, seed), iter(range(1, requests + 1))
            flaws = crowd.flaws
            await asyncio.gather(*(crowd.browse(numbers) for _ in range(CLIENTS)))
            await proxy.settle(SETTLING)
            if not flaws:
                await crowd.read_everything()
            await origin.stop()
            await proxy.settle()
            with contextlib.suppress(AssertionError):
                await until(lambda: _sockets() <= sockets, SETTLING)
            if (extra := _sockets() - sockets) > 0:
                flaws.append(f"sockets left behind: {extra}")
    except AssertionError as error:
        flaws.append(str(error))
    flaws += [f"left behind: {task}" for task in asyncio.all_tasks() - tasks]
    return {
        "flaws": flaws,
        "seconds": round(time.monotonic() - began, 1),
        "clients": dict(sorted(crowd.seen.items())),
        "origin": {fault or "sound": count for fault, count in site.faults.items()},
        "outcomes": proxy.outcomes,
        "endings": proxy.endings,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    report = eventloop.run(soak(options.requests, options.seed))
    print(json.dumps({**vars(options), **report}, indent=2))
    return 1 if report["flaws"] else 0


if __name__ == "__main__":
    sys.exit(main())
