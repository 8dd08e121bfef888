"""Pools of equal origins: whose turn it is, failover, and the way back in after a failure."""

import asyncio
import contextlib
import itertools
from collections import Counter
from dataclasses import replace

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route
from dhproxy.server.upstream.base import UnreachedError, UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.health import UNAVAILABLE, Member
from dhproxy.server.upstream.http1.client import Http1Client
from dhproxy.server.upstream.http1.exchange import Http1Exchange

_CHECK_SECONDS = 1
_CHECK_TIMEOUT = 5
_CHECKS_A_TRIAL = 10
"""The page that is checked may be the only one that fails, so a real request is tried too."""
_MOST_FAILING_PAGES = 3
_MOST_REFUSALS = 2
_HELD_BYTES = 64 * 1024
"""A response this short is passed on only when whole, so that any member's can replace it."""


class Balancer:
    def __init__(self, client: Http1Client, clock: Clock) -> None:
        self._client = client
        self._clock = clock
        self._turns: Counter[str] = Counter()
        self._waiting: Counter[str] = Counter()
        self._checks: dict[str, asyncio.Task[None]] = {}

    def check_members(self) -> None:
        """Begin to watch those that are down. Call it now and then."""
        for url, member in self._client.health.members.items():
            if member.pooled and not member.up and url not in self._checks:
                self._checks[url] = asyncio.create_task(self._await_recovery(member))

    async def close(self) -> None:
        checks = list(self._checks.values())
        for check in checks:
            check.cancel()
        await asyncio.gather(*checks, return_exceptions=True)

    def _in_turn(self, route: Route) -> list[Origin]:
        """Those that are down are left in, since one of them may be back."""
        is_up = self._client.health.is_up
        up = [origin for origin in route.origins if is_up(origin)] or [*route.origins]
        turn = self._turns[route.id] % len(up)
        self._turns[route.id] += 1
        down = [] if len(up) == len(route.origins) else [o for o in route.origins if o not in up]
        return up[turn:] + up[:turn] + down

    def _load(self, origin: Origin, members: list[Origin]) -> tuple[bool, bool, int]:
        """Requests gather on a member that hangs, so it gets no more long before any times out.
        None gather on one that fails at once, so it counts as no less busy than the others.
        """
        health, waiting = self._client.health, self._waiting[origin.url]
        if health.has_just_failed(origin):
            waiting = max(self._waiting[member.url] for member in members)
        return not health.is_up(origin), health.hangs(origin), waiting

    def _choose(self, request: UpstreamRequest, untried: list[Origin]) -> Origin:
        members = self._client.health.members
        for origin in untried if request.is_repeatable and not request.avoid else ():
            if (member := members.get(origin.url)) and member.on_trial:
                member.on_trial = False
                return origin
        avoid = request.avoid and request.avoid.union(filter(self._client.health.hangs, untried))
        return min(untried, key=lambda one: (one in avoid, self._load(one, untried)))

    async def send(self, route: Route, request: UpstreamRequest) -> UpstreamResponse:
        """If no member serves the request, the answer is that of the first which said so."""
        health, untried = self._client.health, self._in_turn(route)
        refusals: list[Http1Exchange] = []
        try:
            while untried:
                untried.remove(origin := self._choose(request, untried))
                try:
                    response = await self._ask(origin, route, request, hold=bool(untried))
                except ProxyError as error:
                    may_repeat = isinstance(error, UnreachedError) or request.is_repeatable
                    if not error.limit and untried and may_repeat:
                        continue
                    if refusals:
                        break
                    raise
                if response.status in UNAVAILABLE:
                    self._note_unavailable(route, request, response)
                    if not request.is_repeatable:
                        return response
                    response.give_up_turn()
                    refusals.append(response)
                    untried[:] = self._worth_asking(untried, refusals)
                elif _has_another_version(request, response) and any(
                    map(health.is_up, {*untried} - request.avoid)
                ):
                    response.close()
                    request = replace(request, avoid=request.avoid | {origin})
                    untried.append(origin)  # Its version will do if the others fail.
                else:
                    if response.status == 500:
                        self._note_unavailable(route, request, response)
                    for refusal in refusals:
                        self._mark_down(refusal)
                    return response
            if refusals:
                return refusals.pop(0)
            raise ProxyError(502, "no other origin is left to ask")
        finally:
            for refusal in refusals:
                refusal.close()

    def _worth_asking(self, untried: list[Origin], refusals: list[Http1Exchange]) -> list[Origin]:
        """With an answer in hand, nobody waits for a member that hangs. And a pool that is
        overloaded throughout must not get each request once for every member.
        """
        health = self._client.health
        if sum(not health.is_up(refusal.origin) for refusal in refusals) >= _MOST_REFUSALS:
            return [*filter(health.is_up, untried)]
        return [origin for origin in untried if not health.hangs(origin)]

    def _note_unavailable(
        self, route: Route, request: UpstreamRequest, response: UpstreamResponse
    ) -> None:
        """One page that fails everywhere must not take the pool down. A request that is safe to
        repeat shows whose fault it is. Any other may cost the pool half of its members at most.
        """
        health = self._client.health
        member = health.members.get(response.origin.url)
        if member is None or not member.up:
            return
        member.unavailable_for.add(request.target.partition(b"?")[0])
        others_up = sum(map(health.is_up, route.origins)) - 1
        unproven = response.status in UNAVAILABLE and not request.is_repeatable
        spared = unproven and 2 * others_up >= len(route.origins)
        if spared or len(member.unavailable_for) >= _MOST_FAILING_PAGES:
            self._mark_down(response)

    def _mark_down(self, refusal: UpstreamResponse) -> None:
        cause = f"it answered {refusal.status}"
        self._client.health.failed(refusal.origin, cause, unreached=False)

    async def _ask(
        self, origin: Origin, route: Route, request: UpstreamRequest, hold: bool
    ) -> Http1Exchange:
        target, exchange = route.target_at(origin, request.target), None
        if request.on_member:
            request.on_member(origin)
        self._waiting[origin.url] += 1
        try:
            exchange = await self._client.send(origin, target, request)
            short = exchange.length is not None and exchange.length <= _HELD_BYTES
            if hold and short and request.is_repeatable and exchange.status not in UNAVAILABLE:
                await exchange.buffer()
            return exchange
        except BaseException:
            if exchange is not None:
                exchange.close()
            raise
        finally:
            self._waiting[origin.url] -= 1

    async def _await_recovery(self, member: Member) -> None:
        """With requests of our own, so that no client has to wait for a member that hangs."""
        origin, health = member.origin, self._client.health
        target = f"{origin.path}/".encode()
        try:
            for checks in itertools.count(1):
                await self._clock.sleep(_CHECK_SECONDS)
                if member.up or not member.pooled or health.members.get(origin.url) is not member:
                    return
                fields = [(b"Host", member.host)] if member.host else []
                request = UpstreamRequest(b"HEAD", b"/", [*fields, (b"User-Agent", b"dhproxy")])
                with contextlib.suppress(ProxyError, TimeoutError):
                    async with self._clock.timeout(_CHECK_TIMEOUT):
                        (await self._client.send(origin, target, request)).close()
                    member.on_trial |= not member.up and checks % _CHECKS_A_TRIAL == 0
        finally:
            del self._checks[origin.url]


def _has_another_version(request: UpstreamRequest, response: UpstreamResponse) -> bool:
    """Members' validators for one file differ where their copies have different file times."""
    if response.status != 200 or not request.is_repeatable:
        return False
    held = response.index.get(b"etag"), response.index.get(b"last-modified")
    return any(name.lower() == b"if-range" and value not in held for name, value in request.fields)
