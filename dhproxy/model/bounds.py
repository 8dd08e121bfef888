"""What is known of an optimum. It stands alone so that importing it needs no solver."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The least total latency of any schedule, in steps, lies from `lower` to `upper`."""

    lower: int
    upper: int
    evictions: list[str | None] = field(repr=False)
    """A schedule that costs `upper`: the page that leaves in each step, or None."""
    timed_out: bool = False
    """Whether the time limit ended work that might have brought the bounds closer."""

    @property
    def exact(self) -> bool:
        return self.lower == self.upper

    @property
    def gap(self) -> float:
        """How far `upper` is above `lower`, as a fraction of it."""
        return 0.0 if self.exact else self.upper / self.lower - 1
