"""What each change to a plain cache would do to its waiting, and cost in fetches."""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from dhproxy.lab.advice.estimate import Estimator
from dhproxy.lab.advice.study import Advice, Trial, run_trial, workers_for
from dhproxy.lab.timed import Limits
from dhproxy.lab.workers import run_jobs

BUDGETS = (0.1, 0.25)
PLOTTED_BUDGETS = (0.05, 0.1, 0.25, 0.5, 1.0)

_Job = tuple[int, str, Limits]


@dataclass(frozen=True, kw_only=True)
class Remedies:
    """Each differs from `plain` in one thing. Those that do not apply are left out."""

    plain: Trial
    """The first policy at the advised size, with no stale use and no fetching ahead."""
    more_room: Trial | None
    """Room for every page."""
    other_policy: Trial | None
    """The best of the others."""
    stale: Trial | None
    """Stale-while-revalidate for one lifetime."""
    fetch_ahead: list[Trial]
    """By budget, rising."""

    def named(self) -> list[tuple[str, Trial]]:
        single = [(name, getattr(self, name)) for name in ("more_room", "other_policy", "stale")]
        ahead = [("fetch_ahead", trial) for trial in self.fetch_ahead]
        return [(name, trial) for name, trial in single + ahead if trial]

    def saving(self, trial: Trial) -> float:
        """The share of the plain cache's waiting that `trial` saves."""
        whole = self.plain.result.total_latency
        return 1 - trial.result.total_latency / whole if whole else 0.0

    def extra_fetches(self, trial: Trial) -> float:
        return trial.result.fetches / max(1, self.plain.result.fetches) - 1


def compare_remedies(
    estimator: Estimator, advice: Advice, budgets: Iterable[float], workers: int = 1
) -> Remedies:
    k, policy, given = advice.baseline.k, advice.baseline.policy, advice.baseline.limits
    limits = given.plain()
    rivals = [trial for trial in advice.trials[k] if trial.policy != policy]
    rival = min(rivals, key=lambda trial: trial.result.total_latency, default=None)
    unbounded = replace(limits, max_bytes=math.inf, max_object_bytes=math.inf)
    expires = limits.ttl < math.inf

    plain = k, policy, limits
    roomy = max(k, advice.pages), policy, unbounded
    other = rival and (k, rival.policy, limits)
    stale = (k, policy, replace(limits, stale_while_revalidate=limits.ttl)) if expires else None
    shares = sorted({*(budgets if expires else ()), given.fetch_ahead} - {0})
    ahead = [(k, policy, replace(limits, fetch_ahead=share)) for share in shares]

    done = {(t.k, t.policy, t.limits): t for trials in advice.trials.values() for t in trials}
    wanted = dict.fromkeys([plain, *ahead, roomy, other, stale])
    jobs = [job for job in wanted if job and job not in done]
    busy = workers_for(estimator, len(jobs), workers)
    with closing(run_jobs(partial(_run, estimator), jobs, busy)) as runs:
        done |= {(t.k, t.policy, t.limits): t for _, t in runs}
    return Remedies(
        plain=done[plain],
        more_room=done[roomy] if roomy != plain else None,
        other_policy=done[other] if other else None,
        stale=done[stale] if stale else None,
        fetch_ahead=[done[job] for job in ahead],
    )


def _run(estimator: Estimator, job: _Job) -> Trial:
    return run_trial(estimator, *job)
