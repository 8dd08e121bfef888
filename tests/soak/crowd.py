"""Clients of every manner, among purges and reloads, while the origins fail at random."""

import asyncio
import contextlib
import random
import socket
import time
from collections import Counter

from tests.server.client import Client
from tests.server.codings import DECODE
from tests.soak.asks import Ask, describe, flaw_in, page_in
from tests.soak.pages import (
    EVERYDAY,
    FILES,
    IN_PARTS,
    LOGINS,
    MEMBERS,
    MIRRORED,
    PAGES,
    PERSONAL,
    group_of,
    is_refused,
    kind_of,
    mirrored_target,
    size_of,
)
from tests.soak.pauses import EXCUSED
from tests.soak.ways import ABANDONED_SECONDS

PATIENCE = 60
"""Seconds after which a request counts as stranded, and as many again for each MiB of its page.
Each HTTP/2 window of 64 KiB waits for the turns of all other clients, who share the process.
"""
SLOW_RATE = 2**20
SLOW_SECONDS = 3
"""A slow client reads SLOW_RATE bytes a second for this long, which is past `client_timeout`."""
HEALTHY = ("read", "slow", "narrow", "half-close")
MANNERS = {"reset": 15, "close": 15, "reset midway": 15, "stall": 1}
MANNERS |= {"slow": 20, "narrow": 20, "half-close": 20, "read": 894}
FORMS = {"plain": 76, "range": 8, "tag": 5, "reload": 2, "HEAD": 4, "PUT": 4, "purge": 1}
FILE_SHARE, FILE_PAGES = 0.06, 3
SEARCH_SHARE, MIRROR_SHARE, RELOAD_SHARE = 0.04, 0.06, 0.003
REGULARS = 8
"""Those who log in come back, so that their own copies are used."""
POLICIES = ("lru", "adaptive", "arc", "lru-mad")
ASSETS = [f"/asset/{page}" for page in range(PAGES - 1) if size_of(f"/asset/{page}") <= 5000]
_KINDS = [*EVERYDAY, *[kind for kind in EVERYDAY if kind not in (*PERSONAL, *MEMBERS)] * 2]


class Crowd:
    def __init__(self, deployment, seed, assets=0, most_flaws=1):
        """`assets` is the share of requests that are for small, popular and long-lived pages."""
        self.flaws = []
        self.seen = Counter()
        self._deployment, self._seed, self._most_flaws = deployment, seed, most_flaws
        self._proxy, self._site, self._clock = deployment.proxy, deployment.site, deployment.clock
        self._announced, self._assets = Counter(), assets

    async def browse(self, numbers):
        """One client, which keeps its connection for as long as it can."""
        client = None
        for number in numbers:
            if len(self.flaws) >= self._most_flaws:
                break
            dice = random.Random(f"{self._seed} client {number}")
            if self._assets and dice.random() < self._assets:
                manner, ask = "read", self._plan_asset(number, dice)
            else:
                self._clock.advance(0.005)
                manner = dice.choices([*MANNERS], [*MANNERS.values()])[0]
                ask = self._plan(number, manner, dice)
                if dice.random() < RELOAD_SHARE:
                    self._reload(dice)
            if ask.form == "purge":
                await self._purge(ask.target, dice)
                ask.oldest = self._announced[ask.target]
            if manner == "narrow":
                client = client and client.close()
                (client,) = await self._deployment.connect_narrowly()
            client = client or await self._deployment.connect()
            if not await self._attempt(client, ask, manner, dice):
                client = client.close()
        if client:
            client.close()

    async def read_everything(self):
        """With the faults over, every page must come whole and up to date."""
        self._site.healthy = True
        self._clock.advance(3601)
        targets = [f"/{kind}/{page}" for page in range(PAGES - 1) for kind in EVERYDAY]
        targets += [f"/{kind}/{page}" for page in range(FILE_PAGES) for kind in FILES]
        with contextlib.closing(await self._deployment.connect()) as client:
            for target in (*targets, *ASSETS):
                ask = Ask(0, target, "last", "en", "plain", self._site.versions[target])
                ask.login = "Authorization" if kind_of(target) == "credentials" else None
                client.send(ask.encode())
                reply = await client.reply()
                if reply.status != 200 or not reply.whole:
                    self._note(ask, "lost")
                    break
                self._note(ask, flaw_in(ask, reply))

    def _reload(self, dice):
        settings = self._deployment.settings
        self._deployment.reroute(dice.randrange(1, 4))
        self._deployment.reload(
            k=int(settings["k"]) // dice.choice((1, 1, 2)),
            policy=dice.choice(POLICIES),
            origin=dice.sample(settings["origin"], len(settings["origin"])),
        )
        self.seen["reload"] += 1

    def _plan(self, number, manner, dice):
        # Most requests go to a few pages, and which those are moves on.
        page = (int(dice.random() ** 4 * (PAGES - 1)) + number // 3000) % (PAGES - 1)
        huge = dice.random() < (0.1 if manner == "slow" else 0.001)
        kind = dice.choice(_KINDS)
        target = f"/{kind}/{PAGES - 1 if huge else page}"
        login = "Authorization" if kind == "credentials" else None
        if kind in MEMBERS:
            login = dice.choice([*LOGINS, None, None])
        form = dice.choices([*FORMS], [*FORMS.values()])[0]
        language = dice.choice(["en", "fr", "de"])
        ask = Ask(number, target, f"user{number}", language, form, self._announced[target], login)
        ask.coding = dice.choice([None, *DECODE])
        if login:
            ask.user = f"member{dice.randrange(REGULARS)}"
        if dice.random() < SEARCH_SHARE:
            ask.target, ask.form, ask.login, ask.oldest = f"/search/{page}", "plain", None, 0
        elif dice.random() < FILE_SHARE:
            kind = dice.choice(["file", *FILES])
            ask.user = f"user{number}"
            ask.target, ask.login = f"/{kind}/{PAGES - 1 if huge else page % FILE_PAGES}", None
            ask.oldest = self._announced[ask.target]
            first = dice.randrange(size_of(ask.target))
            ask.part = slice(first, first + dice.choice([1, 5000, 300_000, 1_500_000]))
            if (form == "plain" and dice.random() < 0.7) or (kind, form) == ("moved", "tag"):
                ask.form = "range"
        elif dice.random() < MIRROR_SHARE and self._deployment.has_mirror:
            self._turn_to_mirror(ask, PAGES - 1 if huge else page, dice)
        return ask

    def _turn_to_mirror(self, ask, page, dice):
        kind = dice.choice(MIRRORED)
        ask.target = mirrored_target(kind, page % FILE_PAGES if kind in IN_PARTS else page)
        ask.oldest = self._announced[ask.target]
        ask.form = "range" if ask.form == "PUT" else ask.form
        ask.login = dice.choice([None, "Authorization", "X-Api-Key"])
        ask.user = dice.choice(["member0", "member1", f"user{ask.number}"])
        scheme = "https" if self._deployment.way.tls else "http"
        ask.site = f"{scheme}://{dice.choice(['site.test', 'other.test:81'])}"
        refused = is_refused(ask.target, ask.user, ask.login)
        self.seen["npm-private, for a stranger" if refused else kind] += 1

    def _plan_asset(self, number, dice):
        target = ASSETS[int(dice.random() ** 2 * len(ASSETS))]
        form = dice.choice(["plain", "plain", "plain", "tag", "range", "HEAD"])
        coding = dice.choice([None, *DECODE])
        return Ask(number, target, "anyone", "en", form, self._announced[target], None, coding)

    async def _purge(self, target, dice):
        self._site.versions[target] += 1
        version = self._site.versions[target]
        ways = [{"url": target}, {"prefix": target[:-1]}, {"group": group_of(target)}]
        await self._proxy.purge(**dice.choice([*ways * 5, {"all": True}]))
        self._announced[target] = max(self._announced[target], version)
        self.seen["purge"] += 1

    async def _attempt(self, client, ask, manner, dice):
        """Whether the connection can be used again."""
        sent = time.monotonic()
        client.send(ask.encode())
        if manner == "half-close":
            client.cut()
            if self._proxy.http2:
                self.seen["reset"] += 1
                return False  # Its stream was half-closed by the request, so this cancelled it.
            if self._proxy.tls:
                manner = "cut"  # Without close_notify, TLS takes the end of TCP for a failure.
        if manner != "read":
            self.seen[manner] += 1
        try:
            async with asyncio.timeout(PATIENCE * (1 + size_of(ask.target) // 2**20)):
                if manner == "reset midway":
                    await client.head()
                if manner in ("reset", "close", "reset midway"):
                    await asyncio.sleep(dice.choice((0, 0.003)))
                    getattr(client, manner.split()[0])()
                    return False
                if manner == "stall":
                    await asyncio.sleep(dice.uniform(0, 3))
                reply = await (_read_slowly if manner == "slow" else Client.reply)(
                    client, ask.method
                )
        except TimeoutError:
            self._note(ask, "stranded")
            return False
        except (EOFError, OSError):
            reply = None
        self.seen["longest seconds"] = max(
            self.seen["longest seconds"], round(time.monotonic() - sent)
        )
        if manner in HEALTHY and not self._is_served_or_explained(ask, manner, reply, sent):
            self._note_failure(ask, manner, reply, sent)
        if reply is None:
            self.seen["broken"] += 1
            return False
        self.seen[str(reply.status) if reply.whole else "broken"] += 1
        if coding := reply.get("Content-Encoding"):
            self.seen[coding] += 1
        if flaw := flaw_in(ask, reply):
            self._note(ask, f"{flaw} (got {describe(reply)})")
        if reply.status == 204:
            version = int(reply.get("ETag").split()[1])
            self._announced[ask.target] = max(self._announced[ask.target], version)
        reusable = manner in ("read", "stall") and reply.get("Connection") != "close"
        return reusable and reply.whole

    def _is_served_or_explained(self, ask, manner, reply, sent):
        """The origin marks each response that it will break. Without its head, time must tell."""
        looks_gone = manner == "half-close" and time.monotonic() - sent > ABANDONED_SECONDS
        if looks_gone and reply and reply.status == 504:
            return True
        if reply is None or reply.status in (502, 503, 504):
            return self._site.has_failed(ask.target, sent)
        if reply.whole or reply.get("X-Fault") is not None:
            return True
        if kind_of(ask.target) not in IN_PARTS:
            return False
        # Its later parts came by other fetches, which may have failed or found a newer version.
        changed = int(page_in(reply).split()[1]) < self._site.versions[ask.target]
        return changed or self._site.has_failed(ask.target, sent)

    def _note_failure(self, ask, manner, reply, sent):
        if self._deployment.pauses.froze_around(sent):
            self.seen[EXCUSED] += 1
            return
        spared = self._deployment.way.pool and reply and reply.status in (502, 503, 504)
        flaw = "a healthy member not asked" if spared else "a healthy client dropped"
        self._note(ask, f"{flaw} ({manner}; got {describe(reply)})")

    def _note(self, ask, flaw):
        if flaw:
            self.flaws.append(f"{flaw}: {ask}")


async def _read_slowly(client, method):
    # A small buffer, or the kernel would do the reading.
    with contextlib.suppress(OSError, AttributeError):
        sock = client.writer.get_extra_info("socket")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**17)
    reply = await client.head()
    if method == "HEAD" or reply.status in (204, 304):
        reply.whole = True
        return reply
    body, hurry_at = bytearray(), time.monotonic() + SLOW_SECONDS
    with contextlib.suppress(EOFError, OSError):
        async for piece in client.pieces(reply, until_close=True):
            body += piece
            if time.monotonic() < hurry_at:
                await asyncio.sleep(len(piece) / SLOW_RATE)
        reply.whole = True
    reply.body = bytes(body)
    return reply
