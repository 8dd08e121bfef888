"""Figures as every report writes them."""

from dhproxy.cli.common.shell import printable
from dhproxy.units import format_duration

NOTHING = "-"


def duration(seconds: float | None) -> str:
    return NOTHING if seconds is None else format_duration(seconds)


def percent(part: float, whole: float) -> str:
    if not whole:
        return NOTHING
    return "<0.1%" if 0 < part / whole < 0.0005 else f"{part / whole:.1%}"


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{ending}"


def label(outcome: str) -> str:
    return outcome.replace("_", " ")


def shortened(text: str, longest: int = 120) -> str:
    """Users' text, safe to print. Keys often differ only at the end, so the middle goes."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}"
    return printable(text)
