"""Which column holds what: the usual names, and those that the user gives."""

import re
from collections.abc import Callable, Mapping, Sequence

from dhproxy.errors import InputError
from dhproxy.traces.reading import excerpt

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_UNIT_WORDS = {
    word: unit
    for unit, words in {
        "s": "s sec secs seconds",
        "ms": "ms millis milliseconds",
        "us": "us µs μs usec micros microseconds",
        "ns": "ns nanos nanoseconds",
    }.items()
    for word in words.split()
}
_PATHS = "uri path csuristem uripath urlpath requestpath clientrequestpath"
_BLOCKS = "lbn lba block offset"
# In lower case without punctuation, best first.
_NAMES = {
    "key": f"""key cachekey hashedhostpathquery hashedpathquery url requesturl fullurl urlfull
        urloriginal requesturi clientrequesturi target requesttarget csuri request requestline
        {_PATHS} objectid objid objectkey object obj pageid page pageurl itemid item contentid
        resource filename file {_BLOCKS} hash id""",
    "time": """timestamp time ts datetime msec timeiso8601 timelocal relativeunix unixtime epoch
        unix edgestarttimestamp startutc starttime starteddatetime eventtime arrivaltime arrival
        clocktime timegenerated timeutc timestamputc createdat seconds t date""",
    "size": """size objectsize objsize responsesize bytes sizebytes bodybytessent bytessent scbytes
        edgeresponsebytes downstreamcontentsize contentlength responsebytes bodybytes bodysize
        httpresponsebodybytes filesize length""",
    "fetch": """fetch fetchtime delay origindelay timefirstbyte timetofirstbyte
        upstreamresponsetime originduration originresponsetime originresponseduration""",
    "method": "method requestmethod httpmethod csmethod clientrequestmethod verb",
    "date": "date",
    "query": "csuriquery uriquery urlquery querystring args query",
    "volume": "asu volume volumeid deviceid disknumber",
    "step": "step",
    "outcome": "outcome cache cachestatus upstreamcachestatus xcache",
}
_RANKS = {role: {n: rank for rank, n in enumerate(names.split())} for role, names in _NAMES.items()}
# Logs differ on the unit of these, so they count only where the name states one.
_DURATIONS = ("ttfb", "latency", "duration", "responsetime")
# Wikimedia, Traefik and Cloudflare.
_FIXED_UNITS = {"relativeunix": "s", "originduration": "ns", "originresponsetime": "ns"}


def find_columns(
    names: Sequence[str], given: Mapping[str, str], note: Callable[[str], None]
) -> dict[str, int]:
    """The position of each role's column. `given` holds the user's choices."""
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
    for role in _NAMES:
        usual = [place for place in usual_columns(names, role) if place not in found.values()]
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
    if "fetch" in found and "fetch" not in given:
        name = names[found["fetch"]]
        is_clients_wait = _without_unit(name)[0] in _DURATIONS
        if is_clients_wait and "outcome" in found:  # A cache's log, where a hit fetched nothing.
            del found["fetch"]
        elif is_clients_wait:
            note(f"fetch times are from column {excerpt(name)}; --fetch-column changes that")
    # A path needs its query, and a block its volume, to name one object.
    key = "" if "key" in given else _plain(names[found["key"]])
    for role, partial_keys in (("query", _PATHS), ("volume", _BLOCKS)):
        if key not in partial_keys.split():
            found.pop(role, None)
    return found


def usual_columns(names: Sequence[str], role: str) -> list[int]:
    ranked = ((_rank(name, role), position) for position, name in enumerate(names))
    return [position for _, position in sorted(pair for pair in ranked if pair[0] is not None)]


def roles_named(names: Sequence[str]) -> set[str]:
    return {role for role in ("key", "time", "size", "method") if usual_columns(names, role)}


def position_of(wanted: str, names: Sequence[str]) -> int | None:
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and len(wanted) < 9:
        return int(wanted) - 1 if 1 <= int(wanted) <= len(names) else None
    plain = _plain(wanted)
    return next(
        (place for place, name in enumerate(names) if plain and _plain(name) == plain), None
    )


def unit_of(name: str) -> str | None:
    """The unit in a name such as `time_ms`, `Time (ms)` or `timeMs`."""
    return _FIXED_UNITS.get(_plain(name)) or _without_unit(name)[1]


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(excerpt, names[:20])) + (", ..." if len(names) > 20 else "")


def _rank(name: str, role: str) -> float | None:
    if len(name) > 80:
        return None
    ranks = _RANKS[role]
    stem, unit = _without_unit(name)
    if _plain(name) in ranks:
        return ranks[_plain(name)]
    if unit and role in ("time", "fetch") and stem in ranks:
        return ranks[stem]
    if unit and role == "fetch" and stem in _DURATIONS:
        return len(ranks)
    # A nested field, such as httpRequest.requestUrl, but not user.id or request.headers.Date.
    parent, _, field = name.lower().rpartition(".")
    if re.fullmatch(r"(?:http|req|request|res|response|log|data|fields|[._])+", parent):
        rank = None if field == "id" else ranks.get(_plain(field))
        return None if rank is None else rank + 0.5
    return None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _without_unit(name: str) -> tuple[str, str | None]:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if words and words[-1] in _UNIT_WORDS:
        return "".join(words[:-1]), _UNIT_WORDS[words[-1]]
    return "".join(words), None
