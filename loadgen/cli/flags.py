"""Kinds of flag that only `loadgen` has."""

import math

from dhproxy.cli.common.shell import parsed_by
from dhproxy.errors import InputError
from dhproxy.units import parse_duration


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _parse_positive(text: str) -> float:
    if not 1e-9 <= _number(text) <= 1e15:
        raise InputError(f"{text!r} must be a number above 0, such as 100 or 0.5")
    return _number(text)


def _parse_share(text: str) -> float:
    share = _number(text[:-1]) / 100 if text.endswith("%") else _number(text)
    if not 0 <= share <= 1:
        raise InputError(f"{text!r} is not a share; write one from 0 to 1, such as 0.05 or 5%")
    return share


def _parse_period(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise InputError(f"{text!r} must be longer than 0")
    return seconds


POSITIVE = parsed_by(_parse_positive, "N")
SHARE = parsed_by(_parse_share, "SHARE")
PERIOD = parsed_by(_parse_period, "DURATION")
