"""Judges the evidence: model, origin and stopwatch. The names of the fields are JSON keys."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from dhproxy.lab.simulator import simulate
from dhproxy.model import fsm
from dhproxy.outcome import Outcome
from dhproxy.server.slot_fields import SlotReport
from dhproxy.units import format_duration
from loadgen.check.evidence import Answer, Evidence, Terms
from loadgen.report.words import counted

Keys = Sequence[str | None]

_ENOUGH_SLOTS = 20
"""Over fewer, one late timer would pass for a slow clock."""


@dataclass(frozen=True)
class Leg:
    ok: bool | None
    """None where the leg only informs."""
    detail: str


@dataclass(frozen=True)
class Side:
    """One account of a request. Steps count from 1, and latency is in slots."""

    step: int
    status: str
    latency: float


@dataclass(frozen=True)
class Mismatch:
    request: int
    key: str
    model: Side
    proxy: Side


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
    legs: dict[str, Leg]


def judge(keys: Keys, evidence: Evidence, terms: Terms) -> Verdict:
    answers = evidence.answers
    # The last fetches land after the last request, and their evictions are judged too.
    steps = [*keys, *[None] * terms.Z]
    simulated = simulate(steps, k=terms.k, Z=terms.Z, policy=terms.policy, schedule=True)
    model, invalid = fsm.run(steps, simulated.evictions or (), k=terms.k, Z=terms.Z), None
    if not terms.free_running:
        try:
            model = fsm.run(steps, _schedule(steps, answers, terms.Z), k=terms.k, Z=terms.Z)
        except fsm.InvalidSchedule as error:
            invalid = error

    expected = [model[answer.step] for answer in answers]
    mismatches = list(_mismatches(keys, answers, expected, terms))
    outcomes = Counter(answer.outcome for answer in answers)
    model_latency = sum(step.latency for step in expected)
    measured = [answer.seconds / terms.slot for answer in answers]
    error_p50 = median(abs(m - step.latency) for m, step in zip(measured, expected, strict=True))
    model_misses = sum(step.status == fsm.Status.MISS for step in expected)
    legs = {
        "model": _model_leg(len(answers), len(mismatches), invalid, terms),
        "origin": _origin_leg(evidence.origin_fetches, outcomes[Outcome.MISS], model_misses, terms),
        "stopwatch": _stopwatch_leg(answers, sum(measured), model_latency, error_p50, terms),
    }
    return Verdict(
        ok=all(leg.ok is not False for leg in legs.values()),
        k=terms.k,
        Z=terms.Z,
        slot_seconds=terms.slot,
        policy=terms.policy,
        free_running=terms.free_running,
        requests=len(answers),
        hits=outcomes[Outcome.HIT],
        delayed_hits=outcomes[Outcome.DELAYED_HIT],
        misses=outcomes[Outcome.MISS],
        origin_fetches=evidence.origin_fetches,
        mismatches=len(mismatches),
        first_mismatch=mismatches[0] if mismatches else None,
        model_latency=model_latency,
        proxy_latency=None if terms.free_running else sum(r.waited for r in _reports(answers)),
        measured_latency=round(sum(measured), 2),
        simulated_latency=simulated.total_latency,
        median_error=round(error_p50, 4),
        legs=legs,
    )


def _reports(answers: list[Answer]) -> list[SlotReport]:
    return [answer.report for answer in answers if answer.report]


def _schedule(steps: Keys, answers: list[Answer], Z: int) -> list[str | None]:
    """The proxy names a victim by the slot of its miss. Pages from before are placeholders."""
    pages = {answer.report.slot: steps[answer.step] for answer in answers if answer.report}
    first = min(pages)
    evictions: list[str | None] = [None] * len(steps)
    for answer in answers:
        victim = answer.report.evicted if answer.report else None
        if victim is not None and victim >= first:
            evictions[answer.step + Z] = pages.get(victim, f"a stranger's page from slot {victim}")
    return evictions


def _mismatches(
    keys: Keys, answers: list[Answer], expected: list[fsm.Step], terms: Terms
) -> Iterator[Mismatch]:
    first = answers[0]
    offset = first.report.slot - first.step if first.report else 0
    for number, (answer, step) in enumerate(zip(answers, expected, strict=True), 1):
        model = Side(answer.step + 1, str(step.status), step.latency)
        if answer.report:
            proxy = Side(answer.report.slot - offset + 1, answer.outcome, answer.report.waited)
        else:
            proxy = Side(model.step, answer.outcome, round(answer.seconds / terms.slot, 2))
        if proxy.status != model.status or (answer.report and proxy != model):
            yield Mismatch(number, str(keys[answer.step]), model, proxy)


def _model_leg(
    requests: int, mismatches: int, invalid: fsm.InvalidSchedule | None, terms: Terms
) -> Leg:
    agreed = f"{requests - mismatches:,} of {requests:,}"
    if terms.free_running:
        return Leg(None, f"simulating {terms.policy} predicted {agreed} statuses")
    if invalid:
        return Leg(
            False,
            f"the proxy's evictions are not a valid schedule for k={terms.k}: at step"
            f" {invalid.step} it {invalid.reason}. Simulating {terms.policy},"
            f" {agreed} requests agree",
        )
    return Leg(not mismatches, f"a valid schedule; status and latency agree for {agreed}")


def _origin_leg(fetches: int, misses: int, model_misses: int, terms: Terms) -> Leg:
    detail = f"{counted(fetches, 'fetch')} for {counted(misses, 'miss')}"
    if misses != model_misses:
        detail += f", where the model has {model_misses:,}"
    return Leg(fetches == misses and (terms.free_running or misses == model_misses), detail)


def _stopwatch_leg(
    answers: list[Answer], measured: float, model: int, error_p50: float, terms: Terms
) -> Leg:
    detail = (
        f"total {measured / model - 1:+.1%} from the model's; median error {error_p50:.2f} slots"
    )
    if terms.free_running:
        return Leg(None, detail)
    allowed = max(terms.tolerance * model, len(answers) * terms.round_trip / terms.slot)
    if abs(measured - model) <= allowed and error_p50 < terms.max_median_error:
        if abs(measured - model) > terms.tolerance * model:
            each = format_duration(abs(measured - model) * terms.slot / len(answers))
            detail += f". That is {each} a request, which --round-trip allows"
        return Leg(True, detail)
    detail += f" (the limits are {allowed / model:.1%} and {terms.max_median_error:g})"
    return Leg(False, f"{detail}. {_likely_cause(_reports(answers), terms)}")


def _likely_cause(reports: list[SlotReport], terms: Terms) -> str:
    slots, seconds = reports[-1].slot - reports[0].slot, reports[-1].began - reports[0].began
    if slots >= _ENOUGH_SLOTS and abs(seconds / slots / terms.slot - 1) > terms.tolerance:
        return (
            f"The proxy's slots lasted {format_duration(seconds / slots)} on average: it has"
            " another --slot, or cannot keep up, or its origin takes longer than Z slots"
        )
    return "Either the origin takes longer than Z slots, or this machine needs a longer --slot"
