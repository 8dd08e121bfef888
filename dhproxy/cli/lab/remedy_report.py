"""The start of what `dhproxy advise` prints: why requests wait, and what would cut that."""

import math

from dhproxy.cli.common.columns import print_columns
from dhproxy.cli.common.shell import printable
from dhproxy.lab.advice.remedies import BUDGETS, Remedies
from dhproxy.lab.advice.study import Trial
from dhproxy.units import format_duration, format_percentage, format_size
from dhproxy.waiting import Cause

_NOTABLE = 0.02
"""A smaller share of all waiting is not worth a change."""
_NAMES = {Cause.FIRST_REQUEST: "first requests", Cause.EVICTION: "eviction", Cause.EXPIRY: "expiry"}


def causes(remedies: Remedies) -> dict[Cause, float]:
    """Each one's share of a plain cache's waiting, the largest first."""
    seconds = remedies.plain.result.latency_by_cause
    total = sum(seconds.values()) or math.inf
    return {cause: seconds[cause] / total for cause in sorted(Cause, key=lambda c: -seconds[c])}


def print_remedies(remedies: Remedies) -> None:
    if not remedies.plain.result.total_latency:
        return
    print(*map(printable, _verdict(remedies)), "", sep="\n")
    if not remedies.named():
        return
    plain = remedies.plain
    table = [["", "mean", "waiting", "fetches", "stale replies"]]
    table.append([f"{plain.policy} with k={plain.k:,}", _mean(plain), "", "", ""])
    for name, trial in remedies.named():
        changes = _change(-remedies.saving(trial)), _change(remedies.extra_fetches(trial))
        stale = f"{_stale_share(trial):.1%}" if trial.result.stale_hits else ""
        table.append([_setting(name, trial, plain), _mean(trial), *changes, stale])
    if not remedies.stale:
        table = [row[:-1] for row in table]
    print_columns(table, "<" + ">" * (len(table[0]) - 1))
    if any(trial.one_in > 1 for trial in remedies.fetch_ahead):
        print("A sample parts pages from their assets, so it understates what prefetching saves.")
    print()


def advised_budget(remedies: Remedies) -> str | None:
    """The `--fetch-ahead` setting that would cut the waiting for expiry, if any would."""
    name, trial = _against_expiry(remedies)
    return _setting(name, trial, remedies.plain) if trial and name == "fetch_ahead" else None


def _verdict(remedies: Remedies) -> list[str]:
    shares = causes(remedies)
    largest, *others = shares
    rest = " and ".join(f"{_NAMES[cause]} {shares[cause]:.0%}" for cause in others)
    lines = [
        f"The largest cause of waiting is {_NAMES[largest]}: {shares[largest]:.0%}, beside {rest}."
    ]
    if largest is Cause.FIRST_REQUEST:
        lines.append("No setting saves a page's first request.")
        largest = others[0]
        if shares[largest] < _NOTABLE:
            return lines
    against = _against_expiry if largest is Cause.EXPIRY else _against_eviction
    name, trial = against(remedies)
    if trial is None or remedies.saving(trial) < _NOTABLE:
        longer = "a longer lifetime" if largest is Cause.EXPIRY else "more room"
        return [*lines, f"Only {longer} would cut the waiting for {_NAMES[largest]} by much."]
    extra = remedies.extra_fetches(trial)
    cost = f"{abs(extra):.0%} {'more' if extra >= 0 else 'fewer'} fetches"
    if name == "stale":
        cost = f"{_stale_share(trial):.1%} of replies stale"
    setting = _setting(name, trial, remedies.plain)
    return [*lines, f"{setting} cuts waiting by {remedies.saving(trial):.0%}, with {cost}."]


def _against_expiry(remedies: Remedies) -> tuple[str, Trial | None]:
    """Fetching ahead comes first, since it serves nothing stale."""
    modest = [trial for trial in remedies.fetch_ahead if trial.limits.fetch_ahead <= BUDGETS[-1]]
    most = max(map(remedies.saving, modest), default=0)
    if most < _NOTABLE:
        return "stale", remedies.stale
    return "fetch_ahead", next(t for t in modest if remedies.saving(t) >= most * 0.95)


def _against_eviction(remedies: Remedies) -> tuple[str, Trial | None]:
    """Another policy costs nothing, so it comes first if it does half of what room would."""
    room, policy = remedies.more_room, remedies.other_policy
    if room and policy and remedies.saving(policy) >= max(_NOTABLE, remedies.saving(room) / 2):
        return "other_policy", policy
    return "more_room", room


def _setting(name: str, trial: Trial, plain: Trial) -> str:
    if name == "other_policy":
        return f"--policy {trial.policy}"
    if name == "stale":
        return f"--stale-while-revalidate {trial.limits.stale_while_revalidate:.10g}s"
    if name == "fetch_ahead":
        return f"--fetch-ahead {format_percentage(trial.limits.fetch_ahead)}"
    if trial.limits == plain.limits:
        return f"-k {trial.k}"
    return f"-k {trial.k} in {format_size(trial.result.peak_bytes)}"


def _change(share: float) -> str:
    return f"{round(share, 3) + 0:+.1%}"


def _mean(trial: Trial) -> str:
    return format_duration(trial.result.mean_latency)


def _stale_share(trial: Trial) -> float:
    return trial.result.stale_hits / trial.result.requests
