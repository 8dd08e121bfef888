"""A proxy that fetches ahead, with the steps that its tests share."""

from tests.server.clocks import until

LIFETIME = 3
FRESH = f"Cache-Control: max-age={LIFETIME}"
PAGE = "Referer: http://site.test/page"


class Site:
    """The origin's answers take no time on the clock, so a refresh is due 10 ms before expiry."""

    def __init__(self, proxy, origin, clock):
        self.proxy, self.origin, self.clock = proxy, origin, clock

    async def store(self, target="/", *fields, answer=(FRESH,), body=b"old", hits=3):
        """A miss and then some hits. Returns the miss's visit to the origin."""
        reply = self.proxy.get(target, *fields)
        visit = await self.origin.next()
        visit.reply(body, *answer)
        await reply
        await self.rest()
        for _ in range(hits):
            assert await self.is_hit(target, *fields)
        return visit

    async def learn(self, asset="/asset", *fields, referer=PAGE, answer=(FRESH,), page=()):
        """One view of a page and its asset, after which only the asset expires."""
        await self.store("/page", *page, answer=["Cache-Control: max-age=1000"], hits=0)
        await self.store(asset, referer, *fields, answer=answer, hits=0)
        await self.clock.elapse(LIFETIME + 1)

    async def is_hit(self, target="/", *fields):
        reply = await self.proxy.get(target, "Cache-Control: only-if-cached", *fields)
        return reply.status == 200 and "; hit" in reply.get("Cache-Status")

    async def nearly_expire(self):
        await self.clock.elapse(LIFETIME - 0.005)

    async def refresh(self):
        """The visit of the next refresh."""
        await self.nearly_expire()
        return await self.origin.next()

    async def answer(self, visit, body=b"new", *fields, status=200):
        visit.reply(body, *fields, status=status)
        await self.rest()

    async def rest(self):
        await until(lambda: not self.proxy.node.deps.fetches)

    async def fetches_nothing(self, seconds=LIFETIME + 1):
        """Whether that time passes with no new fetch."""
        before = self._begun()
        await self.clock.elapse(seconds)
        await self.proxy.store.sync()  # A fetch that had to read the disk has begun by now.
        return self._begun() == before

    def _begun(self):
        ahead = self.proxy.ahead
        ended = max(sum(self.proxy.endings.values()), ahead.refreshes + ahead.prefetches)
        return ended + len(self.proxy.node.deps.fetches)
