"""A trace in memory, whichever format it came from."""

from dataclasses import dataclass, field


@dataclass
class Trace:
    """Parallel columns with one row a step, in time order. A column the file lacks is None."""

    keys: list[str | None]
    """What each step requests. None is an idle step."""
    times: list[float] | None = None
    """Seconds, on the file's own epoch."""
    sizes: list[int | None] | None = None
    """Bytes, where known."""
    delays: list[float | None] | None = None
    """Seconds that the origin took, where known."""
    format: str = "keys"
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out while reading, for the user."""

    @property
    def requests(self) -> int:
        return len(self.keys) - self.keys.count(None)
