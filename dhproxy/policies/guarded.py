"""`marking:NAME`: another policy's choice, among the pages not yet requested in this phase."""

from itertools import islice

from dhproxy.policies.base import Policy, Setup, SizeOf
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Restrictable

_BATCH = 64
"""The most pages that change pools in one call, so that a new phase causes no pause."""


class Guarded(Policy):
    """A page is marked once it is requested in the current phase, and then it does not leave.

    A phase holds at most k distinct pages, so of k cached pages and a landing one, at least
    one is unmarked. A page lands before its step's request is seen. Should that request begin
    a phase, the marks obeyed were the old phase's, which only forbids more than it must.
    """

    def __init__(self, setup: Setup, inner: Restrictable) -> None:
        super().__init__(setup)
        self._inner = inner
        self._requested: set[str] = set()
        # Each cached page is in one of these. The backlog is unmarked too, but not yet moved.
        self._marked, self._unmarked, self._backlog = Pool(), Pool(), Pool()

    def request(self, key: str, now: float) -> None:
        if key not in self._requested:
            self._mark(key)
        self._inner.request(key, now)

    def evict(self, landing: str, now: float, size: float, delay: float) -> str:
        return self._evict(landing, now, size, delay, first=True)

    def evict_more(self, landing: str, now: float, size: float, delay: float) -> str:
        return self._evict(landing, now, size, delay, first=False)

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        (self._marked if key in self._requested else self._unmarked).add(key)
        self._inner.admit(key, now, size, delay)

    def forget(self, key: str) -> None:
        self._discard(key)
        self._inner.forget(key)

    def note_expiry(self, key: str, expires: float, revalidatable: bool) -> None:
        self._inner.note_expiry(key, expires, revalidatable)

    def note_sizes(self, size_of: SizeOf | None) -> None:
        self._inner.note_sizes(size_of)

    def _evict(self, landing: str, now: float, size: float, delay: float, first: bool) -> str:
        if self._backlog.members:
            self._move_backlog()
        inner, refusable = self._inner, first and landing not in self._requested
        if self._unmarked.members:
            victim = inner.evict_among(self._unmarked, landing, now, size, delay, refusable)
        elif refusable:
            inner.forget(landing)
            victim = landing
        else:
            # Bytes ran out before k pages did. The guarantee does not reach this case.
            victim = (inner.evict if first else inner.evict_more)(landing, now, size, delay)
        self._discard(victim)
        return victim

    def _mark(self, key: str) -> None:
        if len(self._requested) == self.setup.k:
            self._begin_phase()
        self._requested.add(key)
        if self._backlog.members:
            self._move_backlog()
        if key in self._unmarked.members or key in self._backlog.members:
            self._discard(key)
            self._marked.add(key)

    def _begin_phase(self) -> None:
        # The backlog is empty by now: each of the phase's k marks moved a batch of it.
        self._backlog, self._unmarked = sorted((self._marked, self._unmarked), key=len)
        self._marked = Pool()
        self._requested.clear()

    def _move_backlog(self) -> None:
        for key in list(islice(self._backlog, _BATCH)):
            self._backlog.discard(key)
            self._unmarked.add(key)

    def _discard(self, key: str) -> None:
        if key in self._unmarked.members:
            self._unmarked.discard(key)
        elif key in self._marked.members:
            self._marked.discard(key)
        elif key in self._backlog.members:
            self._backlog.discard(key)
