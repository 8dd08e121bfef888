"""Events after which every request has one right outcome, since the cache has room for all.

Among the crowd's evictions nobody can say whether an entry should be there. Here one can.
"""

import asyncio
import contextlib
import itertools
import random
import time

from tests.server.codings import DECODE
from tests.server.rig import until
from tests.soak import crowd
from tests.soak.asks import Ask, describe, flaw_in
from tests.soak.pages import FILE_SIZES, FILES, PAGES, group_of, kind_of, size_of
from tests.soak.pauses import EXCUSED

DRILLS = ("outages", "upkeep", "shrinking", "files", "overload", "steady_readers")
ROOMY = {"k": 1000, "max_bytes": "16MiB", "max_object_bytes": "1MiB", "policy": "lru"}
KEPT = [f"/kept/{page}" for page in range(PAGES - 1)]
IMAGES = [target for target in KEPT if size_of(target) == 200_000]
DOWNLOAD = "/file/2"
OUTAGES = ("503", "429", "reset", "close", "hang")
EXPIRY = 400
"""Seconds after which the pages are stale, and the proxy has forgotten the last outage."""
BURST, BURST_DELAY = 60, 0.2
BROWSERS, IMAGES_A_BROWSER = 3, 20


class Drills:
    def __init__(self, deployment, seed, flaws, seen):
        self._deployment, self._site, self._proxy = deployment, deployment.site, deployment.proxy
        self._dice, self._numbers = random.Random(f"{seed} drills"), itertools.count(10**9)
        self._flaws, self._seen = flaws, seen

    async def run(self, names):
        self._site.healthy = True
        for name in names:
            await self._proxy.purge(all=True)
            self._reload()
            self._deployment.clock.advance(EXPIRY)
            await getattr(self, name)()
            self._seen[f"drill of {name}"] += 1

    async def outages(self):
        """Neither a member's own page nor an unfinished new version costs the last good copy."""
        site, dice = self._site, self._dice
        await self._fill()
        for outage in dice.sample(OUTAGES, len(OUTAGES)):
            self._deployment.clock.advance(EXPIRY)
            visits = [self._ask(target, login="Cookie") for target in dice.sample(KEPT, 5)]
            await self._expect_all(visits, "a healthy client dropped (a member)")
            site.outage, changed = "cut by reset", dice.choice(IMAGES)
            site.versions[changed] += 1
            await self._get(self._ask(changed))
            await self._proxy.settle()
            site.outage = outage
            asks = [self._ask(target, coding=dice.choice([None, *DECODE])) for target in KEPT]
            await self._expect_all(asks, f"a stale copy not served ({outage})")
            await self._proxy.settle()
            site.outage = None

    async def upkeep(self):
        """Reloads, expiry, purges and writes remove only the entries that they name."""
        dice, deployment = self._dice, self._deployment
        await self._fill()
        for policy in dice.sample(crowd.POLICIES, 2):
            deployment.reroute(dice.randrange(1, 1000))
            self._reload(policy=policy, k=500, origin=deployment.settings["origin"][::-1])
            await self._expect_stored(KEPT, "a reload")

        deployment.clock.advance(EXPIRY)
        await self._expect_stored(KEPT, "expiry")

        group, written = group_of(dice.choice(KEPT)), dice.choice(KEPT)
        await self._proxy.purge(group=group)
        await self._proxy.purge(prefix="/kept/2")
        await self._get(self._ask(written, form="PUT"))
        spared = [t for t in KEPT if group_of(t) not in (group, group_of(written))]
        await self._expect_stored([t for t in spared if not t.startswith("/kept/2")], "a purge")

    async def shrinking(self):
        """A smaller k takes the entries that were used longest ago."""
        await self._fill()
        hot = self._dice.sample(KEPT, len(KEPT) // 3)
        await self._expect_stored(hot, "nothing")
        self._reload(k=len(KEPT) // 2)
        await until(lambda: len(self._proxy.store) <= len(KEPT) // 2)
        await self._expect_stored(hot, "a smaller k")

    async def files(self):
        """Whatever a range, a broken download or a move leaves in the cache is of one file."""
        targets = [f"/{kind}/{page}" for kind in FILES for page in range(len(FILE_SIZES))]
        site, failure = self._site, "a healthy client dropped (a file)"

        async def read_all(oldest):
            asks = [self._ask(target, oldest=oldest[target], coding="gzip") for target in targets]
            await self._expect_all(asks, failure)
            await self._proxy.settle()

        async def disturb(ask):
            if (reply := await self._get(ask)) and (flaw := flaw_in(ask, reply)):
                self._flaws.append(f"{flaw}: got {describe(reply)} for {ask}")

        before = site.versions.copy()
        for target in targets:
            part = slice(size_of(target) - 9000, size_of(target) - 10)
            await disturb(self._ask(target, "range", coding="gzip", part=part))
            site.versions[target] += self._dice.random() < 0.5 or kind_of(target) == "moved"
        await self._proxy.settle()
        await read_all(before)

        await self._proxy.purge(all=True)
        site.cut_once = {*targets}
        await asyncio.gather(*(disturb(self._ask(target, coding="gzip")) for target in targets))
        await self._proxy.settle()
        await read_all(site.versions)

        site.versions.update(targets)
        self._deployment.clock.advance(EXPIRY)
        await read_all(site.versions)

    async def overload(self):
        """Service returns when a burst's clients have left. It counts fetches, and not seconds."""
        site, proxy = self._site, self._proxy
        self._reload(max_fetches=2, abandoned_timeout="30s")
        site.delay, arrivals = BURST_DELAY, proxy.stats.arrivals + BURST
        clients = [await self._deployment.connect() for _ in range(BURST)]
        for page, client in enumerate(clients, PAGES):
            client.send(self._ask(f"/kept/{page}").encode())
        await until(lambda: proxy.stats.arrivals >= arrivals)
        for client in clients:
            self._dice.choice([client.close, client.reset])()
        before = site.sent_whole.total()
        await self._expect_all([self._ask(KEPT[1])], "service did not return (a calm request)")
        if (wasted := site.sent_whole.total() - before) > BURST // 2:
            self._flaws.append(f"service did not return: {wasted} fetches for nobody came first")
        site.delay = 0
        await proxy.settle()

    async def steady_readers(self):
        """Browsers on ordinary links ask for more at once than the cache has room to copy."""
        await self._fill()
        self._reload(max_bytes="4MiB")

        async def browse():
            clients = await self._deployment.connect_narrowly(IMAGES_A_BROWSER)
            asks = [*map(self._ask, [DOWNLOAD, *self._dice.choices(IMAGES, k=len(clients) - 1)])]
            await self._expect_all(asks, "a steady reader dropped", clients)

        await asyncio.gather(*(browse() for _ in range(BROWSERS)))

    def _reload(self, **changes):
        self._deployment.reload(**ROOMY | changes)

    def _ask(self, target, form="plain", oldest=0, **details):
        number = next(self._numbers)
        return Ask(number, target, f"user{number}", "en", form, oldest, **details)

    async def _fill(self):
        await self._expect_all([*map(self._ask, KEPT)], "a healthy client dropped (a fill)")
        await self._proxy.settle()

    async def _expect_stored(self, targets, event):
        """By visitor, since the hedge of an earlier fetch may reach the origin late."""
        asks = [*map(self._ask, targets)]
        await self._expect_all(asks, f"a healthy client dropped ({event})")
        await self._proxy.settle()
        for ask in asks:
            if self._site.sent_whole[ask.target, ask.user]:
                self._flaws.append(f"an entry vanished (after {event}): {ask.target}")

    async def _expect_all(self, asks, failure, clients=None):
        sent = time.monotonic()
        replies = await asyncio.gather(*map(self._get, asks, clients or [None] * len(asks)))
        for ask, reply in zip(asks, replies, strict=True):
            served = reply and reply.status == 200 and reply.whole
            if not served and self._deployment.pauses.froze_around(sent):
                self._seen[EXCUSED] += 1
            elif flaw := flaw_in(ask, reply) if served else failure:
                self._flaws.append(f"{flaw}: got {describe(reply)} for {ask}")

    async def _get(self, ask, client=None):
        client = client or await self._deployment.connect()
        with contextlib.closing(client), contextlib.suppress(EOFError, OSError):
            client.send(ask.encode())
            async with asyncio.timeout(crowd.PATIENCE):
                return await client.reply(ask.method)
        return None
