"""When fetches land, and the clock that the eviction policy is given.

These classes are real time, in which a fetch lands as soon as it can. Slotted time extends them.
"""

from collections.abc import Callable

from dhproxy.clock import Clock


class LandingTurn:
    holds_body = False
    """Whether waiters see nothing of a body that can be kept until all of it has landed."""

    async def wait(self) -> None:
        """The origin has answered or failed. Returns when waiters may be told."""

    def done(self) -> None:
        """They have been told."""


_AT_ONCE = LandingTurn()


class Scheduler:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.now: Callable[[], float] = clock.monotonic

    def delay(self, fetch_seconds: float) -> float:
        """A fetch's length on the policy's clock."""
        return fetch_seconds

    def moment(self, unix_time: float) -> float:
        """A time to come on the policy's clock, or infinity if that cannot be known."""
        return unix_time - self._clock.time() + self._clock.monotonic()

    def book(self) -> LandingTurn:
        """For a fetch that begins now."""
        return _AT_ONCE
