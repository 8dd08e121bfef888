"""Judges the evidence: one leg at a time. The names of the fields are JSON keys."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from dhproxy.lab.paper.simulator import simulate
from dhproxy.model import fsm
from dhproxy.outcome import Outcome
from loadgen.check.evidence import CheckSettings, Evidence, Leg, Response
from loadgen.check.policy import Keys, policy_leg
from loadgen.check.stopwatch import StatusTiming, stopwatch_leg
from loadgen.report.words import counted


@dataclass(frozen=True)
class RequestResult:
    """As the model or the proxy has it. Steps count from 1, and latency is in slots."""

    step: int
    status: str
    latency: float


@dataclass(frozen=True)
class Mismatch:
    request: int
    key: str
    model: RequestResult
    proxy: RequestResult


@dataclass(frozen=True, kw_only=True)
class Verdict:
    ok: bool
    k: int
    Z: int
    slot_seconds: float
    policy: str
    free_running: bool
    requests: int
    hits: int
    delayed_hits: int
    misses: int
    origin_fetches: int
    mismatches: int
    first_mismatch: Mismatch | None
    model_latency: int
    proxy_latency: int | None
    measured_latency: float
    simulated_latency: int
    median_error: float
    stopwatch_by_status: dict[str, StatusTiming]
    legs: dict[str, Leg]


def judge(keys: Keys, evidence: Evidence, settings: CheckSettings) -> Verdict:
    responses, k, Z = evidence.responses, settings.k, settings.Z
    # The last fetches land after the last request, and their evictions are judged too.
    steps = [*keys, *[None] * Z]
    simulated = simulate(
        steps, k=k, Z=Z, policy=settings.policy, seed=settings.seed or 0, schedule=True
    )
    model, invalid = fsm.run(steps, simulated.evictions or (), k=k, Z=Z), None
    if settings.free_running:
        policy = Leg(None, "not judged, since only a slotted proxy reports its evictions")
    else:
        evictions = _schedule(steps, responses, Z)
        try:
            model = fsm.run(steps, evictions, k=k, Z=Z)
        except fsm.InvalidSchedule as error:
            invalid, policy = error, Leg(None, "not judged, since the schedule is invalid")
        else:
            policy = policy_leg(steps, evictions, responses, settings)

    expected = [model[response.step] for response in responses]
    mismatches = list(_mismatches(keys, responses, expected, settings))
    outcomes = Counter(response.outcome for response in responses)
    model_misses = sum(step.status == fsm.Status.MISS for step in expected)
    timing = stopwatch_leg(evidence, expected, settings)
    legs = {
        "model": _model_leg(len(responses), len(mismatches), invalid, settings),
        "origin": _origin_leg(
            evidence.origin.fetches, outcomes[Outcome.MISS], model_misses, settings
        ),
        "stopwatch": timing.leg,
        "policy": policy,
    }
    return Verdict(
        ok=all(leg.ok is not False for leg in legs.values()),
        k=settings.k,
        Z=settings.Z,
        slot_seconds=settings.slot,
        policy=settings.policy,
        free_running=settings.free_running,
        requests=len(responses),
        hits=outcomes[Outcome.HIT],
        delayed_hits=outcomes[Outcome.DELAYED_HIT],
        misses=outcomes[Outcome.MISS],
        origin_fetches=evidence.origin.fetches,
        mismatches=len(mismatches),
        first_mismatch=mismatches[0] if mismatches else None,
        model_latency=sum(step.latency for step in expected),
        proxy_latency=None if settings.free_running else _reported_latency(responses),
        measured_latency=round(timing.total, 2),
        simulated_latency=simulated.total_latency,
        median_error=round(timing.median_error, 4),
        stopwatch_by_status=timing.by_status,
        legs=legs,
    )


def _reported_latency(responses: list[Response]) -> int:
    return sum(response.report.waited for response in responses if response.report)


def _schedule(steps: Keys, responses: list[Response], Z: int) -> list[str | None]:
    """The proxy names a victim by the slot of its miss. Pages from before are placeholders."""
    pages = {
        response.report.slot: steps[response.step] for response in responses if response.report
    }
    first = min(pages)
    evictions: list[str | None] = [None] * len(steps)
    for response in responses:
        victim = response.report.evicted if response.report else None
        if victim is not None and victim >= first:
            evictions[response.step + Z] = pages.get(
                victim, f"another client's page from slot {victim}"
            )
    return evictions


def _mismatches(
    keys: Keys, responses: list[Response], expected: list[fsm.Step], settings: CheckSettings
) -> Iterator[Mismatch]:
    first = responses[0]
    offset = first.report.slot - first.step if first.report else 0
    for number, (response, step) in enumerate(zip(responses, expected, strict=True), 1):
        model = RequestResult(response.step + 1, str(step.status), step.latency)
        if response.report:
            proxy = RequestResult(
                response.report.slot - offset + 1, response.outcome, response.report.waited
            )
        else:
            proxy = RequestResult(
                model.step, response.outcome, round(response.seconds / settings.slot, 2)
            )
        if proxy.status != model.status or (response.report and proxy != model):
            yield Mismatch(number, str(keys[response.step]), model, proxy)


def _model_leg(
    requests: int, mismatches: int, invalid: fsm.InvalidSchedule | None, settings: CheckSettings
) -> Leg:
    agreed = f"{requests - mismatches:,} of {requests:,}"
    if settings.free_running:
        return Leg(None, f"simulating {settings.policy} predicted {agreed} statuses")
    if invalid:
        return Leg(
            False,
            f"the proxy's evictions are not a valid schedule for k={settings.k}: at step"
            f" {invalid.step} it {invalid.reason}. Simulating {settings.policy},"
            f" {agreed} requests agree",
        )
    return Leg(not mismatches, f"a valid schedule; status and latency agree for {agreed}")


def _origin_leg(fetches: int, misses: int, model_misses: int, settings: CheckSettings) -> Leg:
    detail = f"{counted(fetches, 'fetch')} for {counted(misses, 'miss')}"
    if misses != model_misses:
        detail += f", where the model has {model_misses:,}"
    return Leg(fetches == misses and (settings.free_running or misses == model_misses), detail)
