"""What is remembered of one page, and the features that its forecast is made from.

A record is packed: an object with as many fields takes three times the memory, and a few
hundred thousand of them would lengthen every full garbage collection. The fields are:

    delay, size        of its latest fetch; the size is 0 until one has landed
    due                when the fetch would land that its latest would-be miss began
    first, last, gap   the turns of its first and last requests, and between its last two
    requests, misses   how many, and how many of them were would-be misses
    total              their would-be delay
    recent, faded      the same, fading quickly and slowly, as of `last`
"""

from math import exp, inf, log
from struct import Struct
from typing import NewType

Record = NewType("Record", bytes)

_LAYOUT = Struct("11d")
_pack, _unpack = _LAYOUT.pack, _LAYOUT.unpack

_QUICK, _SLOW = 4.0, 64.0
"""The turns in which would-be delay fades to 1/e."""
_NO_GAP = 16.0
"""Stands in for the last gap of a page with only one request."""
# Added before a logarithm is taken, so that differences far below each hardly count.
_COARSE_AGE, _FINE_AGE, _SLIGHT_DELAY = 0.5, 0.01, 0.3

PRIOR = (0.0, -0.25, 0.0, -0.25, 0.0, 0.5, 0.5, 0.0, 0.0, -0.25, -0.5, 0.0)
"""Each feature's weight before anything is learnt: popular, recent and punctual pages stay."""


def blank(turn: float, delay: float) -> Record:
    """For a page never seen, with a guess at its fetch time."""
    return Record(_pack(delay, 0, -inf, turn, turn, 0, 0, 0, 0, 0, 0))


def requested(record: Record, now: float, turn: float) -> Record:
    delay, size, due, first, last, gap, requests, misses, total, recent, faded = _unpack(record)
    if now < due:
        wait = (due - now) / delay
    elif last == turn and requests:
        # No page can leave between two landings, so keeping this one saved one miss at most.
        # Counted in full, a long run of hits would keep a page long after it was wanted.
        return record
    else:
        wait, due = 1.0, now + delay
        misses += 1.0
    if gap := turn - last:
        recent *= exp(-gap / _QUICK)
        faded *= exp(-gap / _SLOW)
    return _pack(  # type: ignore[return-value]  # Calling Record would slow every hit.
        delay, size, due, first, turn, gap, requests + 1.0, misses,
        total + wait, recent + wait, faded + wait,
    )  # fmt: skip


def fetched(record: Record, size: float, delay: float) -> Record:
    assumed, _, due, *rest = _unpack(record)
    return Record(_pack(delay, size, due + (delay - assumed), *rest))


def last_fetch(record: Record) -> tuple[float, ...]:
    """The fetch time and the size."""
    return _unpack(record)[:2]


def total_delay(record: Record) -> float:
    total: float = _unpack(record)[8]
    return total


def describe(record: Record, turn: float) -> tuple[tuple[float, ...], float, float]:
    """The page's features now, with its fetch time and size."""
    delay, size, _, first, last, gap, requests, misses, _, recent, faded = _unpack(record)
    misses = misses or 1.0  # A preloaded page has had no request.
    idle = turn - last
    age = log(idle + _COARSE_AGE)
    repeated = requests > 1.0
    features = (
        1.0,
        # How long ago it was last requested.
        age,
        age * age * 0.3,
        log(idle + _FINE_AGE),
        # How popular it is, and whether a popular page ages differently.
        log(recent * exp(-idle / _QUICK) + _SLIGHT_DELAY),
        log(faded * exp(-idle / _SLOW) + _SLIGHT_DELAY),
        log(requests) if repeated else 0.0,
        2.0 / misses,
        age * log(misses) * 0.5,
        # The age of the request before last, and how far it is from being due again, going
        # by its last gap and by its mean gap.
        log(idle + (gap if repeated else _NO_GAP) + _COARSE_AGE),
        abs(age - log(gap + _COARSE_AGE)) if repeated else 0.0,
        abs(age - log((last - first) / (misses - 1.0) + _COARSE_AGE)) if misses > 1.0 else 0.0,
    )
    return features, delay, size
