"""What a reader is given and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dhproxy.traces.columns.dates import Dates
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.trace import CacheStatus


class Rows(NamedTuple):
    """Some consecutive steps of a trace, as columns."""

    lines: Sequence[int]
    keys: Sequence[str | None]
    times: Sequence[float] | None = None
    sizes: Sequence[int | None] | None = None
    delays: Sequence[float | None] | None = None
    hosts: Sequence[str | None] | None = None
    methods: Sequence[str | None] | None = None
    statuses: Sequence[int | None] | None = None
    cache_statuses: Sequence[CacheStatus | None] | None = None
    ranges: Sequence[str | None] | None = None
    clients: Sequence[str | None] | None = None
    referers: Sequence[str | None] | None = None


@dataclass
class Count:
    rows: int
    first_line: int
    file: str = ""
    """Which file of a set has that line."""


class Tally:
    """Rows by reason. Readers work a block ahead, so a row counts only once it is reached."""

    def __init__(self) -> None:
        self.counts: dict[str, Count] = {}
        self._ahead: list[tuple[int, str]] = []

    def add(self, line: int, reason: str) -> None:
        self._ahead.append((line, reason))

    def settle(self, last_line: int | None = None) -> None:
        for line, reason in sorted(self._ahead):
            if last_line is None or line <= last_line:
                self.counts.setdefault(reason, Count(0, line)).rows += 1
        self._ahead.clear()


class Stamps(dict[int, str]):
    """The times that a wrapper gives lines, by their numbers, until a reader has passed them."""

    def take(self, lines: Sequence[int]) -> list[str] | None:
        if not self:
            return None
        times = [self.get(line, "") for line in lines]
        ahead = {line: time for line, time in self.items() if line > lines[-1]}
        self.clear()
        self.update(ahead)
        return times


class Reading:
    """One pass over one file: the user's options, and what there is to tell the user."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.notes: list[str] = []
        self.left_out = Tally()
        self.unreadable = Tally()
        """Rows that were kept without their size or fetch time."""
        self.stamps = Stamps()
        self.dates = Dates(options.date_order, self.note)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def excerpt(text: str) -> str:
    """Users' text, quoted and short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
