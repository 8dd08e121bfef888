"""Rounds, medians with their spread, and verdicts."""

import operator
from statistics import median
from typing import NamedTuple

_RELATIONS = {
    "at least": operator.ge,
    "at most": operator.le,
    "under": operator.lt,
}


class Verdict(NamedTuple):
    figure: str
    target: str
    met: bool

    def __str__(self):
        return f"{'met' if self.met else 'MISSED':6}  {self.figure}; target {self.target}"


def alternate(contestants, measure, rounds):
    """Each contestant's results, in the order given. Every round has another go first."""
    results = [[] for _ in contestants]
    for number in range(rounds):
        for turn in range(len(contestants)):
            place = (number + turn) % len(contestants)
            results[place].append(measure(contestants[place]))
    return results


def ratios(ours, theirs, field):
    return [getattr(a, field) / getattr(b, field) for a, b in zip(ours, theirs, strict=True)]


def spread(values, form=".2f", unit=""):
    """The median, then the least and the most."""
    middle = f"{median(values):{form}}{unit}"
    return f"{middle} ({min(values):{form}} to {max(values):{form}})" if values[1:] else middle


def judge(label, values, relation, bound, form=".2f", unit=" x"):
    """Whether the median of `values` stands in `relation` to `bound`."""
    return Verdict(
        f"{label}: {spread(values, form, unit)}",
        f"{relation} {bound:,g}{unit}",
        _RELATIONS[relation](median(values), bound),
    )


def print_table(names, results, columns):
    """`columns` maps a heading to a format and a function of one result."""
    rows = [["", *columns]]
    for name, own in zip(names, results, strict=True):
        cells = (spread([*map(value, own)], form) for form, value in columns.values())
        rows.append([name, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(" ", "   ".join(map(str.ljust, row, widths)).rstrip())
