"""The policy leg: the proxy's evictions beside those of the named policy in the simulator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dhproxy.lab.paper.simulator import simulate
from dhproxy.policies.base import Policy
from dhproxy.policies.live import live_setup
from dhproxy.policies.table import ONLINE, make_policy
from loadgen.check.evidence import CheckSettings, Leg, Response
from loadgen.report.words import counted, shortened

Keys = Sequence[str | None]

_UNAFFECTED_BY_EARLIER_TRAFFIC = ("lru", "lru-classic", "fifo", "marking:lru")
"""Under these, older pages leave first and leave nothing behind."""
_TRIALS = 3
"""Simulations that look for a dependence on something unknown."""


@dataclass(frozen=True, kw_only=True)
class _Simulation:
    """The simulator, with the policy told what a slotted proxy tells it.

    A policy can depend on its history limit, on cache keys through their hashes, and on the
    clock's start through rounding. `dhproxy simulate` differs from the proxy in all three.
    """

    steps: Keys
    k: int
    Z: int
    policy: str
    seed: int
    history: int | None
    cache_keys: dict[str | None, str]
    first_slot: int

    def evictions(self) -> list[str | None]:
        setup = replace(live_setup(self.k), delay=self.Z, seed=self.seed, history=self.history)
        inner, shift = make_policy(self.policy, setup), self.first_slot - 1

        class OnProxyClock(Policy):
            def request(self, key: str, now: float) -> None:
                inner.request(key, now + shift)

            def evict(self, landing: str, now: float, size: float, delay: float) -> str:
                return inner.evict(landing, now + shift, size, delay)

            def admit(self, key: str, now: float, size: float, delay: float) -> None:
                inner.admit(key, now + shift, size, delay)

            def forget(self, key: str) -> None:
                inner.forget(key)

        requests = list(map(self.cache_keys.get, self.steps))
        result = simulate(requests, k=self.k, Z=self.Z, policy=OnProxyClock, schedule=True)
        pages = {cache_key: page for page, cache_key in self.cache_keys.items()}
        return [victim and pages[victim] for victim in result.evictions or ()]


def policy_leg(
    steps: Keys, evictions: list[str | None], responses: list[Response], settings: CheckSettings
) -> Leg:
    """`evictions` is the proxy's schedule for `steps`, and is valid."""
    if not (count := sum(victim is not None for victim in evictions)):
        return Leg(None, "nothing was evicted; use a smaller -k or a longer trace")
    reports = [response.report for response in responses if response.report]
    simulation = _Simulation(
        steps=steps,
        k=settings.k,
        Z=settings.Z,
        policy=settings.policy,
        seed=settings.seed or 0,
        history=live_setup(settings.k).history,
        cache_keys={steps[response.step]: response.path for response in responses},
        first_slot=reports[0].slot - responses[0].step,
    )
    expected = simulation.evictions()
    if expected == evictions:
        detail = f"{counted(count, 'eviction')}, the same as {settings.policy} in the simulator"
    else:
        detail = _describe_difference(simulation, expected, evictions)
    if not settings.policy_known:
        return Leg(None, f"not judged without --policy: {detail}")
    if expected == evictions:
        return Leg(True, detail)
    warm = any(r.evicted is not None and r.evicted < reports[0].slot for r in reports)
    if reason := _why_unpredictable(simulation, expected, warm, settings):
        return Leg(None, f"not judged, since {reason}: {detail}")
    return Leg(False, detail)


def _describe_difference(simulation: _Simulation, expected: Keys, evictions: Keys) -> str:
    step = next(t for t, victim in enumerate(evictions) if victim != expected[t])
    detail = (
        f"at step {step + 1} the proxy evicted {shortened(repr(evictions[step]))}, where"
        f" {simulation.policy} evicts {shortened(repr(expected[step]))}"
    )
    # The start of the trace rules out most policies at a fraction of the cost.
    start = replace(simulation, steps=simulation.steps[: step + 1])
    matches = [
        name
        for name in ONLINE
        if replace(start, policy=name).evictions() == evictions[: step + 1]
        and replace(simulation, policy=name).evictions() == evictions
    ]
    return f"{detail}. Its evictions are those of {' or '.join(matches)}" if matches else detail


def _why_unpredictable(
    simulation: _Simulation, expected: Keys, warm: bool, settings: CheckSettings
) -> str | None:
    """Something that the check cannot know, and that this policy's evictions depend on."""
    name, trials = settings.policy, range(1, _TRIALS + 1)
    if warm and name not in _UNAFFECTED_BY_EARLIER_TRAFFIC:
        return f"{name} has seen earlier traffic (restart the proxy)"
    if any(simulation.evictions() != expected for _ in trials):
        return f"{name} does not repeat its evictions for one seed"
    if settings.seed is None and any(
        replace(simulation, seed=seed).evictions() != expected for seed in trials
    ):
        return f"{name} is randomised (give --seed; that of `dhproxy serve` is 0)"
    shortest = replace(simulation, history=live_setup(0).history)
    if not settings.own_proxy and shortest.evictions() != expected:
        return f"{name} depends on its history limit, which the proxy's --max-bytes can lower"
    # A user's class may follow Python's string hashes, which differ between processes.
    if not settings.own_proxy or name.removeprefix("marking:") not in ONLINE:
        for trial in trials:
            renamed = {page: f"{trial}{key}" for page, key in simulation.cache_keys.items()}
            if replace(simulation, cache_keys=renamed).evictions() != expected:
                return f"{name} depends on how the proxy spells or hashes its cache keys"
    return None
