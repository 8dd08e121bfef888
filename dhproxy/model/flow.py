"""The flow relaxation of the model, and the lower bound that it proves.

Each page takes its own path through its requests. After a miss has landed, or after a hit, it
either stays cached until its next request, which then hits, or leaves, and that request misses.
Every schedule gives such paths with at most k pages staying in any step. The reverse fails, as
real pages leave only when another lands, so the best paths bound the optimum from below.

Charge a page `rents[t] >= 0` for staying in step t, refund k times all the rents, and forget the
limit of k: no schedule costs more than before, and each page's cheapest path is found alone.
That is a lower bound for any rents at all. It is computed here in integers, so a solver only
has to suggest the rents, and its tolerances or an early stop cannot make the bound wrong.

Steps count from 0 in this module and in those built on it.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate

from dhproxy.model.deadline import Deadline

UNIT = 2**32
"""Rents, and the costs that include them, count in units of which this many make one step."""


class Flow:
    """An instance as paths. `end`, the number of steps, stands for "no further request"."""

    def __init__(
        self,
        requests: Sequence[str | None],
        *,
        k: int,
        Z: int,
        initial: Sequence[str],
        deadline: Deadline,
    ) -> None:
        self.requests, self.k, self.Z, self.initial = requests, k, Z, initial
        self.deadline = deadline
        self.end = end = len(requests)
        self.asked = [t for t, page in enumerate(deadline.over(requests)) if page is not None]
        """The steps that are not idle."""
        self.first: dict[str, int] = dict.fromkeys(initial, end)
        """Each page's first request."""
        self.after_hit = [end] * end
        """The next request for the same page."""
        self.after_miss = [end] * end
        """The first request for the same page that a miss would have landed for."""
        self.miss_cost = [0] * end
        """The latency of a miss together with its delayed hits."""

        for t in deadline.over(range(end)[::-1]):
            if (page := requests[t]) is not None:
                self.after_hit[t] = self.first.get(page, end)
                self.first[page] = t
        self._measure_misses()

    def _measure_misses(self) -> None:
        """Slide a window of Z steps along each page's requests."""
        windows: dict[int, tuple[int, int, int]] = {}
        for t in self.deadline.over(self.asked):
            beyond, waiting, sum_of_steps = windows.pop(t, (t, 0, 0))
            lands = t + self.Z
            while beyond < lands and beyond < self.end:
                waiting += 1
                sum_of_steps += beyond
                beyond = self.after_hit[beyond]
            self.after_miss[t] = beyond
            self.miss_cost[t] = waiting * lands - sum_of_steps
            windows[self.after_hit[t]] = beyond, waiting - 1, sum_of_steps - t


class Paths:
    """Each page's cheapest path under given rents. `rents` are in steps, and all else in UNITs."""

    def __init__(self, flow: Flow, rents: Iterable[float]) -> None:
        self.flow = flow
        end, Z, saving = flow.end, flow.Z, self.saving
        whole = (int(rent * UNIT) if rent > 0 else 0 for rent in rents)
        self.rent_before = before = list(accumulate(whole, initial=0))
        self.from_miss = from_miss = [0] * (end + 1)
        """The cost of the rest of the path, from a miss in this step."""
        self.worth = worth = [0] * end + [-before[end]]
        """Staying from step s until this request saves `rent_before[s]` more than this."""

        for t in flow.deadline.over(flow.asked[::-1]):
            later = flow.after_miss[t]
            from_miss[t] = flow.miss_cost[t] * UNIT
            if later < end:
                from_miss[t] += from_miss[later] - saving(t + Z, later)
            later = flow.after_hit[t]
            from_hit = from_miss[later] - saving(t + 1, later)
            worth[t] = from_miss[t] - from_hit - before[t + 1]

        self.from_empty = sum(from_miss[t] for t in flow.first.values())
        """The cost of all the paths if no page began in the cache."""
        preloaded = sum(saving(0, flow.first[page]) for page in flow.initial)
        self.bound = self.from_empty - preloaded - self.refund(0)

    def saving(self, now: int, request: int) -> int:
        """What a page gains from being cached in step `now`, given its next request."""
        gain = self.rent_before[now] + self.worth[request]
        return gain if gain > 0 else 0

    def refund(self, now: int) -> int:
        """The rent of a full cache from step `now` on."""
        return self.flow.k * (self.rent_before[-1] - self.rent_before[now])

    def demand(self) -> list[int]:
        """How many pages stay in each step, which may be more than k."""
        flow = self.flow
        change = [0] * (flow.end + 1)
        cached_from: list[int | None] = [None] * (flow.end + 1)
        for t in flow.first.values():
            cached_from[t] = flow.end
        for page in flow.initial:
            cached_from[flow.first[page]] = 0
        for t in flow.deadline.over(flow.asked):
            if (since := cached_from[t]) is None:
                continue  # A delayed hit.
            if since <= t and self.saving(since, t):
                change[since] += 1
                change[t + 1] -= 1
                cached_from[flow.after_hit[t]] = t + 1
            else:
                cached_from[flow.after_miss[t]] = t + flow.Z
        return list(accumulate(change[:-1]))


def whole_steps(bound: int) -> int:
    """A lower bound in UNITs as a latency. Latencies are whole, so it rounds up."""
    return -(-bound // UNIT)
