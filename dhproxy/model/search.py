"""Real schedules guided by the flow: one greedy pass, or a search that can prove the optimum."""

import heapq
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from dhproxy.model.flow import UNIT, Flow, Paths, whole_steps
from dhproxy.model.fsm import Machine


class Schedule(NamedTuple):
    latency: int
    """As the state machine gave it."""
    evictions: list[str | None]


def follow(paths: Paths) -> Schedule:
    """At each landing, evict the page that saves least by staying."""
    flow, worth = paths.flow, paths.worth
    machine = Machine(k=flow.k, Z=flow.Z, initial=flow.initial)
    upcoming = dict(flow.first)
    heap: list[tuple[int, int, str]] = []

    def rank(page: str) -> None:
        heapq.heappush(heap, (worth[upcoming[page]], -upcoming[page], page))

    for cached in flow.initial:
        rank(cached)
    latency, evictions = 0, []
    for t, page in enumerate(flow.deadline.over(flow.requests)):
        victim = None
        if (landing := machine.landing) is not None:
            rank(landing)
            while victim is None and not machine.placeholders:
                _, request, candidate = heapq.heappop(heap)
                if upcoming[candidate] == -request:  # Otherwise a later hit has ranked it anew.
                    victim = candidate
        evictions.append(victim)
        latency += machine.step(page, victim).latency
        if page is not None:
            upcoming[page] = flow.after_hit[t]
            if page in machine.cache:
                rank(page)
    return Schedule(latency, evictions)


_Trail: TypeAlias = "tuple[str | None, _Trail] | None"
"""Victims, latest first. A victim of None is any page that is never requested again."""
_State: TypeAlias = tuple[frozenset[str], int]
"""The cached pages that will be requested again, and a bit for each recent step that missed."""
_Runs: TypeAlias = dict[_State, tuple[int, _Trail]]
"""The cheapest way to each state. Its cost is the latency so far plus the rest of every page's
path, as if no page were cached. Less savings and the refund, that bounds all its continuations."""
_Branch: TypeAlias = tuple[int, frozenset[str], int, int, _Trail]
"""Bound, cache, flights, cost and trail."""


def search(paths: Paths, to_beat: int, width: int) -> tuple[int, Schedule | None]:
    """Try all evictions step by step, keeping the `width` runs whose bounds are least.

    Returns a lower bound on the optimum, and a schedule if one costs less than `to_beat`. The
    two meet, or the bound is `to_beat`, unless the width cut off a run that could still win.
    """
    flow, from_miss = paths.flow, paths.from_miss
    upcoming = dict(flow.first)
    wanted = frozenset(page for page in flow.initial if upcoming[page] < flow.end)
    runs: _Runs = {(wanted, 0): (paths.from_empty, None)}
    placeholders = flow.k - len(flow.initial)
    lower = to_beat * UNIT

    for t, (page, same_page) in enumerate(zip(flow.requests, _same_page(flow), strict=True)):
        branches = _branches(paths, runs, t, upcoming, not placeholders, (to_beat - 1) * UNIT)
        # Until the cache is full there is no choice, and so only one run.
        if placeholders and any(flights >> flow.Z for _, flights in runs):
            placeholders -= 1
        runs = {}
        for bound, cache, flights, cost, trail in sorted(branches, key=itemgetter(0)):
            if len(runs) == width:
                lower = min(lower, bound)
                break
            if page in cache:
                cost += from_miss[flow.after_hit[t]] - from_miss[t]
                if flow.after_hit[t] == flow.end:
                    cache -= {page}
            elif page is not None and not flights & same_page:
                flights |= 1
            state = cache, flights << 1
            if state not in runs or cost < runs[state][0]:
                runs[state] = cost, trail
        if page is not None:
            upcoming[page] = flow.after_hit[t]

    cost, trail = min(runs.values(), key=itemgetter(0), default=(to_beat * UNIT, None))
    found = _replay(flow, trail) if cost < to_beat * UNIT else None
    return whole_steps(min(lower, cost)), found


def _same_page(flow: Flow) -> Iterator[int]:
    """For each step, a bit for each recent step that requested the same page."""
    span = min(flow.Z, flow.end)
    window = (1 << span) - 1
    coming: dict[int, int] = {}
    for t, again in enumerate(flow.after_hit):
        yield (bits := coming.pop(t, 0))
        if again - t < span:
            coming[again] = (bits | 1) << (again - t) & window


def _branches(
    paths: Paths, runs: _Runs, t: int, upcoming: dict[str, int], full: bool, most: int
) -> list[_Branch]:
    """Every way to take the runs through step t's landing with a bound of `most` or less."""
    flow, refund = paths.flow, paths.refund(t)
    branches: list[_Branch] = []
    for (cache, flights), (cost, trail) in runs.items():
        flow.deadline.check()
        landing = flow.requests[t - flow.Z] if flights >> flow.Z else None
        if landing is not None:
            flights ^= 1 << flow.Z
            cost += paths.saving(t, upcoming[landing])
            if upcoming[landing] < flow.end:
                cache |= {landing}
        savings = [(paths.saving(t, upcoming[page]), page) for page in cache]
        bound = cost - refund - sum(saving for saving, _ in savings)
        if bound > most:
            continue
        if landing is None or not full:
            branches.append((bound, cache, flights, cost, trail))
            continue
        if len(cache) <= flow.k:
            branches.append((bound, cache, flights, cost, (None, trail)))
        branches += [
            (bound + saving, cache - {page}, flights, cost, (page, trail))
            for saving, page in sorted(savings)
            if bound + saving <= most
        ]
    return branches


def _replay(flow: Flow, trail: _Trail) -> Schedule:
    victims = []
    while trail:
        victim, trail = trail
        victims.append(victim)
    last = {page: t for t, page in enumerate(flow.requests)}
    machine = Machine(k=flow.k, Z=flow.Z, initial=flow.initial)
    latency, evictions = 0, []
    for t, page in enumerate(flow.requests):
        victim = None
        if (landing := machine.landing) is not None and not machine.placeholders:
            victim = victims.pop()
            if victim is None:
                victim = min(
                    spent for spent in [landing, *machine.cache] if last.get(spent, -1) < t
                )
        evictions.append(victim)
        latency += machine.step(page, victim).latency
    return Schedule(latency, evictions)
