"""Which runs belong together, and whether one of them did better."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter

from loadgen.report import words
from loadgen.report.summary import Summary, kind_of_answer

_LEVEL = 0.03
"""Means closer than this share are called level."""
_LIKE_BYTES = 1.5
"""Compression and changing pages can make one run's bodies this many times another's."""


def by_trace(runs: Sequence[Summary]) -> dict[str, list[int]]:
    """The runs' positions by trace. Runs of the same requests go under the first one's name."""
    names: dict[str, str] = {}
    groups = defaultdict(list)
    for place, run in enumerate(runs):
        groups[names.setdefault(run.requests_digest, run.trace)].append(place)
    return dict(groups)


def verdicts(runs: Sequence[Summary]) -> list[str]:
    """What can be said of several runs, which may be of several traces."""
    groups = [[runs[place] for place in places] for places in by_trace(runs).values()]
    lines = [verdict(group) for group in groups if len(group) > 1]
    lines += ["Runs of different traces are not ranked."] * (len(groups) > 1)
    return list(filter(None, lines))


def verdict(runs: Sequence[Summary]) -> str:
    """On runs of a trace. It ranks them only if they did the same work."""
    for other in runs[1:]:
        if how := _difference(runs[0], other):
            return f"These runs are not ranked, since they {how}."
    if not all(run.waiting_seconds for run in runs):
        return ""
    if len(runs) == 1:
        return _where_the_waiting_went(runs[0])
    best, second, *_ = sorted(runs, key=attrgetter("waiting_seconds"))
    saving = 1 - best.waiting_seconds / second.waiting_seconds
    level = f"{best.name} and {second.name} are level: their means differ by less than"
    if saving < _LEVEL:
        return f"{level} {_LEVEL:.0%}."
    gap = (second.waiting_seconds - best.waiting_seconds) / best.completed
    if gap < max(run.lag_seconds.mean or 0 for run in (best, second)):
        return f"{level} the generator's own lag."
    ranking = f"Requests waited {saving:.0%} less with {best.name} than with {second.name}."
    if best.warm_keys - second.warm_keys > _LEVEL * second.outcomes["miss"]:
        return (
            f"{ranking} But {best.name} may have started warm: it hit "
            f"{words.counted(best.warm_keys, 'page')} at their first request, "
            f"and {second.name} {second.warm_keys:,}."
        )
    return ranking


def _difference(one: Summary, other: Summary) -> str:
    pair = (one, other)
    if (one.pacing, one.planned, one.warmup) != (other.pacing, other.planned, other.warmup) or any(
        run.completed < run.planned for run in pair
    ):
        return "did not complete the same load: " + ", and ".join(map(_load, pair))
    if one.requests_digest != other.requests_digest:
        return f"sent different requests: the keys or times of {one.name} and {other.name} differ"
    if one.answers_digest != other.answers_digest:
        if _answers(one) == _answers(other):
            return f"got different answers: each got {_answers(one)}, but to other requests"
        return "got different answers: " + "; ".join(f"{r.name} got {_answers(r)}" for r in pair)
    if max(one.body_bytes, other.body_bytes) > _LIKE_BYTES * min(one.body_bytes, other.body_bytes):
        sizes = (f"{run.name} got {words.counted(run.body_bytes, 'byte')}" for run in pair)
        return "got different bodies: " + ", and ".join(sizes)
    return ""


def _load(run: Summary) -> str:
    warmup = f" after {run.warmup:,} to warm up" * bool(run.warmup)
    return f"{run.name} completed {run.completed:,} of {run.planned:,} {run.pacing}{warmup}"


def _answers(run: Summary) -> str:
    kinds = Counter[str]()
    for status, count in run.statuses.items():
        kinds[kind_of_answer(int(status))] += count
    return ", ".join(f"{count:,} with status {kind}" for kind, count in kinds.items())


def _where_the_waiting_went(run: Summary) -> str:
    outcome, seconds = max(run.waiting_seconds_by_outcome.items(), key=lambda item: item[1])
    if run.outcomes[outcome] == run.completed:
        return ""
    return (
        f"The {words.percent(run.outcomes[outcome], run.completed)} of requests that ended as"
        f" “{words.label(outcome)}” did {words.percent(seconds, run.waiting_seconds)}"
        " of the waiting."
    )
