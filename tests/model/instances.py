"""Small random instances, and the paper's listing written out naively to judge the rest."""

import math
from typing import NamedTuple

from hypothesis import strategies as st

from dhproxy.model import fsm
from dhproxy.model.deadline import Deadline
from dhproxy.model.flow import Flow


class Case(NamedTuple):
    requests: list
    k: int
    Z: int
    initial: tuple

    @property
    def model(self):
        return {"k": self.k, "Z": self.Z, "initial": self.initial}


def words(text):
    """Steps written as in the paper's tables, with a dot for an idle step or no eviction."""
    return [None if word == "." else word for word in text.split()]


NOT_MONOTONE = Case(words("3 4 1 4 2 4 4 2 3 1 1 4 2 4 4 4 4 4"), k=2, Z=5, initial=())
"""Its optimum is 35, but 31 if pages could leave at any time."""


@st.composite
def cases(draw, max_steps=40, max_k=3, max_Z=6):
    k = draw(st.integers(1, max_k))
    pages = [str(page) for page in range(1, k + draw(st.integers(1, 3)) + 1)]
    choices = pages + [None] * draw(st.integers(0, 1))
    steps = draw(st.integers(1, max_steps))
    rng = draw(st.randoms(use_true_random=True))
    requests = rng.choices(choices, [rng.random() + 0.2 for _ in choices], k=steps)
    initial = tuple(pages[: draw(st.integers(0, k))])
    return Case(requests, k, draw(st.integers(1, max_Z)), initial)


def start(case):
    """S(0). The placeholders are integers, which no request equals."""
    return frozenset(case.initial) | frozenset(range(case.k - len(case.initial)))


def victims(case, cache, statuses):
    """The landing page, and what may leave, in the step after those of `statuses`."""
    missed = len(statuses) - case.Z
    if missed < 0 or statuses[missed] != "miss":
        return None, [None]
    landing = case.requests[missed]
    placeholders = [page for page in cache if isinstance(page, int)]
    return landing, placeholders[:1] or sorted(cache | {landing})


def serve(case, cache, statuses):
    """The status and latency of the step after those of `statuses`."""
    t, r = len(statuses), case.requests
    if r[t] is None:
        return None, 0
    if r[t] in cache:
        return "hit", 0
    for i in range(1, min(case.Z, t + 1)):
        if statuses[t - i] == "miss" and r[t - i] == r[t]:
            return "delayed_hit", case.Z - i
    return "miss", case.Z


def play(case, choose):
    """Run the listing, where `choose(t, pages)` picks a victim. Returns evictions and steps."""
    cache, statuses, evictions, steps = start(case), [], [], []
    for t in range(len(case.requests)):
        landing, pages = victims(case, cache, statuses)
        victim = choose(t, pages) if len(pages) > 1 else pages[0]
        if landing is not None:
            cache = (cache | {landing}) - {victim}
        steps.append(serve(case, cache, statuses))
        statuses.append(steps[-1][0])
        evictions.append(victim if isinstance(victim, str) else None)
    return evictions, steps


def lru_schedule(case):
    def last_request(t, page):
        return max((s for s in range(t) if case.requests[s] == page), default=-1)

    return play(case, lambda t, pages: min(pages, key=lambda page: last_request(t, page)))[0]


def exhaustive_optimum(case, counting=None):
    """The least latency of all valid schedules, in all steps or in those of `counting`.

    Only runs with the same cache and the same last Z steps are merged.
    """
    known = {}

    def rest(cache, statuses):
        if len(statuses) == len(case.requests):
            return 0
        state = (cache, len(statuses), statuses[-case.Z :])
        if state not in known:
            landing, pages = victims(case, cache, statuses)
            totals = []
            for victim in pages:
                after = cache if landing is None else (cache | {landing}) - {victim}
                status, latency = serve(case, after, statuses)
                counts = counting is None or len(statuses) + 1 in counting
                totals.append(latency * counts + rest(after, (*statuses, status)))
            known[state] = min(totals)
        return known[state]

    return rest(start(case), ())


def flow_of(case):
    return Flow(case.requests, **case.model, deadline=Deadline(math.inf))


def replayed(case, evictions):
    return sum(step.latency for step in fsm.run(case.requests, evictions, **case.model))
