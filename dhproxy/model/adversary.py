"""Requests that drive up the ratio of an online policy."""

from random import Random
from typing import NamedTuple, Protocol

from dhproxy.model.fsm import Machine


class Opponent(Protocol):
    """The part of an online policy that the adversary plays against."""

    def request(self, key: str, now: float) -> None: ...
    def evict(self, landing: str, now: float, size: float, delay: float) -> str: ...
    def admit(self, key: str, now: float, size: float, delay: float) -> None: ...


class Attack(NamedTuple):
    requests: list[str | None]
    initial: list[str]
    latency: int
    """What the policy paid."""
    optimum: int


def attack(policy: Opponent, *, k: int, Z: int) -> Attack:
    """With pages 1..k cached, ask for k + 1, then k times for a burst of what the policy lacks.

    A deterministic policy's ratio is then of order kZ (Manohar and Williams).
    """
    initial = [str(page) for page in range(1, k + 1)]
    for page in initial:
        policy.admit(page, 0, 1, Z)
    machine = Machine(k=k, Z=Z, initial=initial)
    requests: list[str | None] = []
    lacking, latency = str(k + 1), 0

    def send(page: str | None, times: int) -> None:
        nonlocal lacking, latency
        for _ in range(times):
            requests.append(page)
            now, victim = len(requests), None
            if (landing := machine.landing) is not None:
                lacking = victim = policy.evict(landing, now, 1, Z)
                if victim != landing:
                    policy.admit(landing, now, 1, Z)
            if page is not None:
                policy.request(page, now)
            latency += machine.step(page, victim).latency

    send(lacking, 1)
    for _ in range(k):
        send(None, Z)
        send(lacking, Z)
    # The bursts leave out one of the k + 1 pages; evict that, and only the first request misses.
    return Attack(requests, initial, latency, optimum=Z)


def oblivious_requests(*, k: int, Z: int, phases: int, seed: int) -> list[str | None]:
    """Requests for k + 1 pages that depend on no policy. Pages 1..k start in the cache.

    A phase opens with one request for the page that the last phase left out, and waits for it to
    land. Bursts of Z follow, for that page and then for pages drawn evenly, until the draw that
    would complete all k + 1. That page opens the next phase.

    The optimum is Z a phase: it evicts the next phase's opener, and cannot do without a miss.
    """
    draws = Random(f"adversary {seed}")
    requests: list[str | None] = []
    page = k + 1
    for _ in range(phases):
        requests += [str(page), *[None] * (Z - 1)]
        seen = {page}
        while len(seen) <= k:
            requests += [str(page)] * Z
            page = draws.randint(1, k + 1)
            seen.add(page)
    return requests
