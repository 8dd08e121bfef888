"""The paper's state machine: requests and an eviction schedule in, statuses and latencies out.

`Machine.step` is the body of the loop in the paper's listing, in its order and with its names.
Three things differ:

- A request of None is an idle step. Pages still land in it.
- The cache may start with fewer than k pages. Placeholders, which nobody requests, fill the
  rest and leave first. An eviction of None is the paper's ⊥, or a placeholder leaving.
- The listing looks back over Z steps for a miss of the requested page. There is at most one
  (the paper's first Proposition), so a table of the pages in flight answers at once.

This module judges the simulator and the proxy, so it must never share code with them.
"""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    HIT = "hit"
    DELAYED_HIT = "delayed_hit"
    MISS = "miss"


class Step(NamedTuple):
    status: Status | None
    """None in an idle step."""
    latency: int


class InvalidSchedule(ValueError):
    """Where the listing returns ∞. Steps count from 1."""

    def __init__(self, step: int, reason: str) -> None:
        super().__init__(step, reason)
        self.step = step
        self.reason = reason

    def __str__(self) -> str:
        return f"step {self.step}: {self.reason}"


class Machine:
    """The state after step `t`. `cache` is S(t) without its placeholders, changed in place."""

    def __init__(self, *, k: int, Z: int, initial: Iterable[str] = ()) -> None:
        self.Z = Z
        self.t = 0
        self.cache = set(initial)
        self.placeholders = k - len(self.cache)
        self._missed_page: dict[int, str] = {}
        self._missed_at: dict[str, int] = {}
        if k < 1 or Z < 1:
            raise ValueError(f"k and Z must be 1 or more, not {k} and {Z}")
        if self.placeholders < 0:
            raise ValueError(f"{len(self.cache)} initial pages do not fit in a cache of k={k}")

    @property
    def landing(self) -> str | None:
        """The page that lands in the next step: r(t-Z), if that was a miss."""
        return self._missed_page.get(self.t + 1 - self.Z)

    def step(self, r: str | None, e: str | None) -> Step:
        """Take the next request and the next eviction."""
        S, Z, landing = self.cache, self.Z, self.landing
        t = self.t + 1

        # Update the cache if evicting.
        if landing is not None:
            if self.placeholders:
                if e is not None:
                    raise InvalidSchedule(t, f"evicts {e!r} while the cache has room")
                self.placeholders -= 1
            elif e is None:
                raise InvalidSchedule(t, f"evicts nothing as {landing!r} lands in a full cache")
            elif e not in S and e != landing:
                raise InvalidSchedule(t, f"evicts {e!r}, which is neither cached nor landing")
            S.add(landing)
            S -= {e}
            del self._missed_page[t - Z], self._missed_at[landing]
        elif e is not None:
            raise InvalidSchedule(t, f"evicts {e!r}, but no page lands")
        self.t = t

        # Process the new request.
        if r is None:
            return Step(None, 0)
        if r in S:
            return Step(Status.HIT, 0)
        if r in self._missed_at:
            i = t - self._missed_at[r]
            return Step(Status.DELAYED_HIT, Z - i)
        self._missed_page[t], self._missed_at[r] = r, t
        return Step(Status.MISS, Z)


def run(
    requests: Sequence[str | None],
    evictions: Sequence[str | None],
    *,
    k: int,
    Z: int,
    initial: Iterable[str] = (),
) -> list[Step]:
    """The status and latency of every step. Raises InvalidSchedule."""
    machine = Machine(k=k, Z=Z, initial=initial)
    steps = [machine.step(r, e) for r, e in zip(requests, evictions, strict=False)]
    if len(requests) != len(evictions):
        raise InvalidSchedule(
            len(steps) + 1,
            f"the schedule has {len(evictions)} steps and the requests have {len(requests)}",
        )
    return steps
