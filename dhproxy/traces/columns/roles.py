"""Which column holds what: the usual names, and those that the user gives."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import islice, pairwise

from dhproxy.errors import InputError
from dhproxy.traces.columns import names as known
from dhproxy.traces.columns.dates import is_date
from dhproxy.traces.columns.http_cells import UNKNOWN, are_cache_statuses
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
_OF_THE_REQUEST = re.compile(r"\breq(?:uest)?\.(?:size|bytes|(?:content_?)?length|body)")
_CLOCK = re.compile(r"\d\d?:\d\d(?!.*\d[-/.]\d+[-/.]\d)")
_LOOKS_LIKE = {
    "time": ("times", r"time(?:stamp)?$|(?<!headers\.)date|^when$|ed_at$"),
    "size": ("sizes", r"bytes|size|length"),
    "fetch": (
        "fetch times",
        r"latenc|duration|elapsed|delay|ttfb|took|(?:upstream|origin|backend).*(?:time|ms$)",
    ),
    "host": ("hosts", r"(?:^|[._])(?:(?:web)?site|host_?name|domain_?name)$"),
    "query": ("queries", r"query|^qs$|(?:^|[._])search$"),
}


def find_columns(
    names: Sequence[str], given: Mapping[str, str], note: Note, sample: Sample = lambda _: ()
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
        if role in ("size", "host", "client"):
            usual.sort(key=lambda at: UNKNOWN.issuperset(sample(at)))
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
    if given.get("time", "").lower() != "none":
        _find_date_beside_time(found, len(names), sample)
    if (wait := found.pop("duration", None)) is not None and "fetch" not in given:
        # nginx leaves its upstream's time empty where it asked none. Others just fail to log it.
        cells = set(sample(found["fetch"])) if "fetch" in found else set()
        is_empty = cells and cells <= UNKNOWN and plain(names[wait]) != "requesttime"
        if "fetch" not in found or (is_empty and "cache" not in found):
            found["fetch"] = wait
            if "cache" not in found:
                name = excerpt(names[wait])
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
        if set(vendor.partition(":")[0].split()).issubset(plains):
            meanings.update(re.findall(r"(\w+)=(\w+)", vendor))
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


def _find_date_beside_time(found: dict[str, int], width: int, sample: Sample) -> None:
    def kind(at: int) -> str:
        cells = [cell for cell in islice(sample(at), 5) if cell]
        kinds = {
            "time" if _CLOCK.match(c) else "date" * (":" not in c and is_date(c)) for c in cells
        }
        return kinds.pop() if len(kinds) == 1 else ""

    if "time" in found and ("date" in found or not kind(found["time"])):
        return
    for pair in pairwise(range(width)):
        roles = {kind(at): at for at in pair}
        if roles.keys() == {"date", "time"} and found.get("time", pair[0]) in pair:
            for role in [role for role, at in found.items() if at in pair and role != "key"]:
                del found[role]
            found.update(roles)
            return


def _complete_key(
    found: dict[str, int], names: Sequence[str], given: Mapping[str, str], note: Note
) -> None:
    """A path needs its query, and a block its volume, to name one object."""
    key = plain(_meanings(names)[found["key"]])
    if "key" in given or key not in known.BLOCKS.split():
        found.pop("volume", None)
        found.pop("server", None)
    if "query" not in found or "query" in given:
        return
    query = names[found["query"]]
    if "key" in given and not usual_columns(names, "key"):
        note(f"keys end in the query from {excerpt(query)}; --query-column none leaves it out")
    elif "key" in given or not re.search("ur[il]|path|target|request", key):
        del found["query"]
        note(f"keys were not given the query in {excerpt(query)}; --query-column adds it")


def _note_unread(
    found: Mapping[str, int], names: Sequence[str], given: Mapping[str, str], note: Note
) -> None:
    unread = [name for place, name in enumerate(names) if place not in found.values()]
    unread = [name for name in unread if not usual_columns([name], "query")]
    for role, (noun, pattern) in _LOOKS_LIKE.items():
        if role in given or role in found or f"{role}_or_client" in found:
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
    if role == "size" and _OF_THE_REQUEST.search(name.lower()):
        return None
    if _PARENTS.fullmatch(parent.lower()) and field.lower() != "id":
        rank = _rank(field, role)
        return None if rank is None else rank + 0.5
    return None
