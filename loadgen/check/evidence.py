"""What a check assumes, and what it saw."""

from dataclasses import dataclass
from typing import NamedTuple

from dhproxy.server.slot_fields import SlotReport


@dataclass(frozen=True, kw_only=True)
class Terms:
    k: int
    Z: int
    slot: float
    """Seconds."""
    policy: str = "lru"
    free_running: bool = False
    tolerance: float = 0.05
    """How far the stopwatch's total may be from the model's, as a share of that."""
    round_trip: float = 0.002
    """Seconds a request that the total may be off in any case. The model has no sockets."""
    max_median_error: float = 0.5
    """Slots."""


class Answer(NamedTuple):
    step: int
    """The request's index among the trace's steps, idle ones included."""
    outcome: str
    seconds: float
    """On the client's clock, from the start of the request's slot."""
    report: SlotReport | None = None
    """None when free-running."""


class Evidence(NamedTuple):
    answers: list[Answer]
    """In trace order."""
    origin_fetches: int
