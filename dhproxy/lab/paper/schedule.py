"""A schedule saved as JSON, with the model that it is for."""

import json
from dataclasses import dataclass
from pathlib import Path

from dhproxy.errors import InputError
from dhproxy.files import write_file

_FORMAT, _VERSION = "dhproxy-schedule", 1


@dataclass(frozen=True, kw_only=True)
class Schedule:
    k: int
    Z: int
    initial: list[str]
    evictions: list[str | None]


def save_schedule(schedule: Schedule, path: Path) -> None:
    document = {"format": _FORMAT, "version": _VERSION} | vars(schedule)
    write_file(path, json.dumps(document).encode() + b"\n")


def load_schedule(path: Path) -> Schedule:
    try:
        return _parse(json.loads(path.read_bytes()))
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    except InputError as error:
        problem = str(error)
    except (ValueError, RecursionError):
        problem = "is not JSON"
    raise InputError(f"{path}: {problem}; give a schedule as `dhproxy opt --schedule` writes it")


def _parse(document: object) -> Schedule:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f'has no "format": "{_FORMAT}"')
    if (version := document.get("version")) != _VERSION:
        raise InputError(f"has version {version!r:.20}, and this dhproxy reads {_VERSION}")
    for name in ("k", "Z"):
        if type(document.get(name)) is not int or not 1 <= document[name] < 10**18:
            raise InputError(f'"{name}" is not a whole number, 1 or more')
    k, initial, evictions = document["k"], document.get("initial", []), document.get("evictions")
    if not _is_list_of(initial, str) or not len(initial) == len(set(initial)) <= k:
        raise InputError('"initial" is not a list of at most k different strings')
    if not _is_list_of(evictions, str, type(None)):
        raise InputError('"evictions" is not a list of strings and nulls')
    return Schedule(k=k, Z=document["Z"], initial=initial, evictions=document["evictions"])


def _is_list_of(value: object, *kinds: type) -> bool:
    return isinstance(value, list) and all(isinstance(item, kinds) for item in value)
