"""Which column holds what: the usual names, and those that the user gives."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

from dhproxy.errors import InputError
from dhproxy.traces.columns import names as known
from dhproxy.traces.columns.http_cells import are_cache_statuses
from dhproxy.traces.columns.rows import excerpt

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "ticks": 10**7, "filetime": 10**7}
"""Windows counts ticks of 100 ns, and a FILETIME counts them from 1601."""

Note = Callable[[str], None]
Sample = Callable[[int], Iterable[str]]

_UNIT_WORDS = {
    word: unit
    for unit, words in {
        "s": "s sec secs seconds",
        "ms": "ms millis milliseconds",
        "us": "us µs μs usec micros microsec microseconds",
        "ns": "ns nanos nanoseconds",
        "ticks": "ticks",
        "filetime": "filetime",
    }.items()
    for word in words.split()
}
_IMPLIED_UNITS = {n: unit for unit, names in known.IMPLIED_UNITS.items() for n in names.split()}
_RANKS = {
    role: {name: rank for rank, name in enumerate(names.split())}
    for role, names in {**known.USUAL, "duration": known.DURATIONS}.items()
}
_PARENTS = re.compile(r"(?:http|req|request|res|response|log|data|fields|properties|[._])+")
_STAND_INS = {"fetch": "duration", "host": "host_or_client"}
_LOOKS_LIKE = {
    "time": ("times", r"time(?:stamp)?$|date|^when$"),
    "size": ("sizes", r"bytes|size|length"),
    "fetch": (
        "fetch times",
        r"latency|duration|elapsed|delay|ttfb|took|(?:upstream|origin|backend).*(?:time|ms$)",
    ),
    "host": ("hosts", r"^(?:(?:web)?site|host_?name)$"),
}


def find_columns(
    names: Sequence[str],
    given: Mapping[str, str],
    note: Note,
    sample: Sample = lambda _: (),
) -> dict[str, int]:
    """The position of each role's column.

    `given` holds the user's choices, and `sample` gives some cells of the column at a position.
    """
    if not names:
        raise InputError("has no named column or field; give each request at least a key")
    found = {}
    for role, wanted in given.items():
        if (position := position_of(wanted, names)) is not None:
            found[role] = position
        elif wanted.lower() != "none" or role == "key":
            raise InputError(
                f"--{role}-column {wanted} matches no column; there are {listed(names)}"
            )
    meanings = _meanings(names)
    for role in (*known.USUAL, "duration"):
        usual = [place for place in usual_columns(meanings, role) if place not in found.values()]
        if usual and role not in given:
            found[role] = usual[0]
            if role == "key" and len(usual) > 1:
                note(
                    f"keys are from column {excerpt(names[usual[0]])}, not "
                    f"{excerpt(names[usual[1]])}; --key-column changes that"
                )
    if "key" not in found:
        raise InputError(
            f"no column has a usual name for a key; pick one of {listed(names)} with --key-column"
        )
    if "cache" not in found and "cache" not in given:
        _find_cache_by_values(found, names, sample, note)
    if "fetch" in found or "fetch" in given:
        found.pop("duration", None)
    elif "duration" in found and unit_of(meanings[found["duration"]]):
        found["fetch"] = found.pop("duration")
        if "cache" not in found:
            name = excerpt(names[found["fetch"]])
            note(f"fetch times are from column {name}; --fetch-column changes that")
    is_bare_host = "host" in found and "host" not in given and plain(names[found["host"]]) == "host"
    if is_bare_host and not ("client" in found or usual_columns(names, "client")):
        found["host_or_client"] = found.pop("host")
    _complete_key(found, names, given, note)
    _note_unread(found, names, given, note)
    return found


def meanings_of(names: Sequence[str], found: Mapping[str, int]) -> dict[str, str]:
    """The name of each role's column, with any unit that its vendor leaves out."""
    meanings = _meanings(names)
    return {role: meanings[at] for role, at in found.items()}


def usual_columns(names: Sequence[str], role: str) -> list[int]:
    ranked = ((_rank(name, role), place) for place, name in enumerate(names) if len(name) <= 80)
    return [position for _, position in sorted(pair for pair in ranked if pair[0] is not None)]


def roles_named(names: Sequence[str]) -> set[str]:
    meanings = _meanings(names)
    return {role for role in ("key", "time", "size", "method") if usual_columns(meanings, role)}


def position_of(wanted: str, names: Sequence[str]) -> int | None:
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and len(wanted) < 9:
        return int(wanted) - 1 if 1 <= int(wanted) <= len(names) else None
    bare = plain(wanted)
    return next((place for place, name in enumerate(names) if bare and plain(name) == bare), None)


def unit_of(name: str) -> str | None:
    """The unit in a name such as `time_ms`, `Time (ms)` or `timeMs`."""
    return _IMPLIED_UNITS.get(plain(name.rpartition(".")[2])) or without_unit(name)[1]


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(excerpt, names[:20])) + (", ..." if len(names) > 20 else "")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def without_unit(name: str) -> tuple[str, str | None]:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if words and words[-1] in _UNIT_WORDS:
        return "".join(words[:-1]), _UNIT_WORDS[words[-1]]
    return "".join(words), None


def _meanings(names: Sequence[str]) -> list[str]:
    plains = list(map(plain, names))
    meanings: dict[str, str] = {}
    for vendor in known.VENDORS.values():
        if set(vendor.marks.split()).issubset(plains):
            meanings |= vendor.meanings
    return list(map(meanings.get, plains, names))


def _find_cache_by_values(
    found: dict[str, int], names: Sequence[str], sample: Sample, note: Note
) -> None:
    taken = {at for role, at in found.items() if role != "status"}
    for at, name in enumerate(names):
        if at not in taken and are_cache_statuses(sample(at)):
            found["cache"] = at
            note(f"cache statuses are from column {excerpt(name)}; --cache-column changes that")
            return


def _complete_key(
    found: dict[str, int], names: Sequence[str], given: Mapping[str, str], note: Note
) -> None:
    """A path needs its query, and a block its volume, to name one object."""
    key = plain(names[found["key"]])
    if "key" in given or key not in known.BLOCKS.split():
        found.pop("volume", None)
        found.pop("server", None)
    if "query" not in found or "query" in given:
        return
    query, is_path = names[found["query"]], key in known.PATHS.split()
    if "key" in given and not usual_columns(names, "key"):
        note(f"keys end in the query from {excerpt(query)}; --query-column none leaves it out")
    elif "key" in given or not is_path:
        del found["query"]
        if is_path:
            note(f"keys have no query; --query-column {query} adds it")


def _note_unread(
    found: Mapping[str, int], names: Sequence[str], given: Mapping[str, str], note: Note
) -> None:
    unread = [name for place, name in enumerate(names) if place not in found.values()]
    for role, (noun, pattern) in _LOOKS_LIKE.items():
        if role in given or role in found or _STAND_INS.get(role) in found:
            continue
        if likely := [name for name in unread if re.search(pattern, name[:80].lower())]:
            unit = " and --fetch-unit" * (role == "fetch")
            note(f"found no {noun}; if {listed(likely[:3])} has them, use --{role}-column{unit}")


@lru_cache(maxsize=1 << 14)
def _rank(name: str, role: str) -> float | None:
    ranks = _RANKS[role]
    stem, unit = without_unit(name)
    if plain(name) in ranks:
        return ranks[plain(name)]
    if unit and role in ("time", "fetch", "duration") and stem in ranks:
        return ranks[stem] - 100 * (role == "duration")  # One that states its unit is of more use.
    # A nested field, such as httpRequest.requestUrl, but not user.id or request.headers.Date.
    parent, _, field = name.rpartition(".")
    if _PARENTS.fullmatch(parent.lower()) and field.lower() != "id":
        rank = _rank(field, role)
        return None if rank is None else rank + 0.5
    return None
