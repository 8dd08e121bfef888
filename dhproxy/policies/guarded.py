"""`marking:NAME`: another policy's choice, among the pages not yet requested in this phase."""

from itertools import islice

from dhproxy.errors import InputError
from dhproxy.policies.base import Policy, Setup
from dhproxy.policies.custom import Checked
from dhproxy.policies.pool import Pool
from dhproxy.policies.ranked import Restrictable
from dhproxy.policies.table import ONLINE, policy_class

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
        self._move_backlog()
        refusable = landing not in self._requested
        if self._unmarked:
            victim = self._inner.evict_among(self._unmarked, landing, now, size, delay, refusable)
        elif refusable:
            self._inner.forget(landing)
            victim = landing
        else:
            # Bytes ran out before k pages did. The guarantee does not reach this case.
            victim = self._inner.evict(landing, now, size, delay)
        self._discard(victim)
        return victim

    def admit(self, key: str, now: float, size: float, delay: float) -> None:
        (self._marked if key in self._requested else self._unmarked).add(key)
        self._inner.admit(key, now, size, delay)

    def forget(self, key: str) -> None:
        self._discard(key)
        self._inner.forget(key)

    def _mark(self, key: str) -> None:
        if len(self._requested) == self.setup.k:
            self._begin_phase()
        self._requested.add(key)
        self._move_backlog()
        if key in self._unmarked or key in self._backlog:
            self._discard(key)
            self._marked.add(key)

    def _begin_phase(self) -> None:
        # The backlog is empty by now: each of the phase's k marks moved a batch of it.
        self._backlog, self._unmarked = sorted((self._marked, self._unmarked), key=len)
        self._marked = Pool()
        self._requested.clear()

    def _move_backlog(self) -> None:
        if self._backlog:
            for key in list(islice(self._backlog, _BATCH)):
                self._backlog.discard(key)
                self._unmarked.add(key)

    def _discard(self, key: str) -> None:
        for pool in (self._marked, self._unmarked, self._backlog):
            pool.discard(key)


def guard(name: str, setup: Setup) -> Policy:
    """The policy `marking:NAME`."""
    able = [known for known in ONLINE if issubclass(policy_class(known), Restrictable)]
    own = ":" in name and not name.startswith("marking:")
    inner = policy_class(name) if own or name in able else Policy
    if not issubclass(inner, Restrictable):
        raise InputError(
            f"policy {'marking:' + name!r} needs an online policy that ranks pages, and {name!r} "
            f"is not one; after marking: write one of {', '.join(able)}"
        )

    def build(setup: Setup) -> Policy:
        return Guarded(setup, inner(setup))

    return Checked(setup, build, f"marking:{name}") if own else build(setup)
