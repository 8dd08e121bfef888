"""What a run's completed requests show about single keys, in bounded memory."""

import heapq
import math
from collections.abc import Iterable
from dataclasses import dataclass

from dhproxy.outcome import Outcome
from loadgen.cache_status import OUTCOMES
from loadgen.records import Record

MOST_KEYS = 50_000
MOST_HELD = 20_000
_RACE = 0.01
"""Seconds within which a client cannot tell the order of events inside the cache."""
_HIT, _MISS = Outcome.HIT.value, Outcome.MISS.value
_COLUMN = {outcome: column for column, outcome in enumerate(OUTCOMES, 2)}


@dataclass(frozen=True)
class KeyCost:
    key: str
    requests: int
    waiting_seconds: float
    waiting_seconds_by_outcome: dict[str, float]


class KeyCosts:
    """Waiting by key. Past `MOST_KEYS` keys, the cheaper half are forgotten."""

    def __init__(self) -> None:
        self.exact = True
        self._rows: dict[str, list[float]] = {}
        """Each key's requests, its waiting, and then its waiting for each outcome."""

    def add(self, records: Iterable[Record]) -> None:
        rows = self._rows
        for record in records:
            if (row := rows.get(record.key)) is None:
                row = rows[record.key] = [0] * (2 + len(OUTCOMES))
            row[0] += 1
            row[1] += record.latency
            row[_COLUMN[record.outcome]] += record.latency
        if len(rows) > MOST_KEYS:
            self.exact = False
            kept = sorted(rows, key=lambda key: rows[key][1])[-(MOST_KEYS // 2) :]
            self._rows = {key: rows[key] for key in kept}

    def never_missed(self) -> int:
        """How many keys had only hits. It is 0 once keys have been forgotten."""
        return self.exact * sum(0 < row[1] == row[_COLUMN[_HIT]] for row in self._rows.values())

    def costliest(self, count: int) -> list[KeyCost]:
        rows = heapq.nlargest(count, self._rows.items(), key=lambda item: round(item[1][1], 6))
        return [
            KeyCost(
                key,
                int(row[0]),
                round(row[1], 6),
                {name: round(row[column], 6) for name, column in _COLUMN.items() if row[column]},
            )
            for key, row in rows
        ]


class MissOverlaps:
    """Counts the hits that waited out a miss on their key, and the misses that overlapped one.

    Caches such as nginx and Varnish report a request that waited for a fetch as a plain hit.
    Records come in order of completion, so up to `MOST_HELD` are held to put them in send order.
    """

    def __init__(self) -> None:
        self._hits = self._misses = 0
        self._held: list[tuple[float, float, str, bool]] = []
        self._fetches: dict[str, tuple[float, float]] = {}
        """When each key's latest miss was sent and answered."""

    def add(self, records: Iterable[Record]) -> None:
        self._held += [
            (r.at + r.lag, r.at + r.latency, r.key, r.outcome == _HIT)
            for r in records
            if r.outcome == _MISS or (r.outcome == _HIT and r.latency - r.lag > _RACE)
        ]
        if len(self._held) > MOST_HELD:
            self._count_oldest(len(self._held) - MOST_HELD // 2)
            earliest = self._held[0][0]
            self._fetches = {key: f for key, f in self._fetches.items() if f[1] > earliest}

    def totals(self) -> tuple[int, int]:
        """The hits and the misses, once every record has been added."""
        self._count_oldest(len(self._held))
        return self._hits, self._misses

    def _count_oldest(self, count: int) -> None:
        self._held.sort()
        for sent, answered, key, is_hit in self._held[:count]:
            began, ended = self._fetches.get(key, (math.inf, 0))
            landing = ended - _RACE if began <= sent else -math.inf
            if is_hit:
                self._hits += sent < landing - _RACE and answered > landing
            elif sent < landing:
                self._misses += 1
            else:
                self._fetches[key] = (sent, answered)
        del self._held[:count]
