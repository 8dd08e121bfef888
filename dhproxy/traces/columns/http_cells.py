"""One cell's method, status, cache status, host or range, however a log spells it."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from typing import TypeVar
from urllib.parse import unquote

from dhproxy.traces.trace import CacheStatus, site

_Cell = TypeVar("_Cell", bound=Hashable)
_Value = TypeVar("_Value")

UNKNOWN = {"", "-", "-1", "null"}
METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS", "CONNECT", "PURGE"}
ADDRESS = r"\d++(?:\.\d++){3}(?::\d++)?|(?!\d\d?:\d\d:\d\d(?!:))(?:[\da-f]*+:){2}[\da-f:.]*+"
HOST_NAME = r"(?:(?:[\w-]++\.)++[A-Za-z][A-Za-z-]++|localhost)(?::\d++)?"
WRITE = "write"
"""Any method but GET and HEAD."""

_READS = {
    **dict.fromkeys(("GET", "GETS", "GET_LEASE", "GETCHUNKDATA", "REST.GET.OBJECT"), "GET"),
    **dict.fromkeys(("HEAD", "REST.HEAD.OBJECT"), "HEAD"),
}
_OWN_RESPONSES = re.compile(
    r"\b(?:error|redirect|synth|denied|(?:limit|capacity)exceeded|\w+generatedresponse|none)\b"
)
# The first that matches a status's words decides, so `hit pass` comes before `hit`.
_CACHE_WORDS = {
    CacheStatus.DELAYED_HIT: r"delayed ?hit|hit (?:\w+ )?wait|cf hit|collapsed",
    CacheStatus.UNCACHEABLE: r"(?:hit|by)?pass|dynamic|pipe|no ?cache|no ?store|uncacheable"
    r"|ignored|tunnel|fwd method",
    CacheStatus.REVALIDATED: r"(?:re|cached )validated|refresh ?hit|unmodified|fwd status 304",
    CacheStatus.MISS: r"partial hit|hit (?:for )?miss|fwd|refresh modified|req passed",
    CacheStatus.HIT: r"(?:originshield)?hit|stale|updating|fail old|req cached"
    r"|^(?:1(?: 0+)?|true|yes)$",
}
_FREE_TEXT = re.compile(r';\s*+(?:key|detail)=(?:"(?:[^"\\]|\\.)*+"?|[^;,]*+)')
"""The parameters of Cache-Status (RFC 9211) that may hold any word, such as a URL's."""
_FROM_OWN_CACHE = re.compile(r"/<CACHE>$|\bRFCF\b")
_IN_WORDS = re.compile(r"[A-Za-z][A-Za-z_ ,:-]{2,60}")
_WITH_PORT = re.compile(r"([\w.-]++):\d++|\[([^\]]++)\](?::\d++)?")
_MISS = r"\b(?:(?:hit)?miss|expired|^(?:0(?: 0+)?|false|no)$)\b"


class CellMemo(dict[_Cell, _Value]):
    """Converts each distinct cell once, so that equal cells also share one value."""

    def __init__(self, convert: Callable[[_Cell], _Value], most: int = 1 << 16) -> None:
        self._convert = convert
        self._most = most

    def __missing__(self, cell: _Cell) -> _Value:
        if len(self) >= self._most:
            self.clear()
        value = self[cell] = self._convert(cell)
        return value

    def of(self, cells: Sequence[_Cell]) -> Sequence[_Value]:
        if not cells or (cells[0] == cells[-1] and cells.count(cells[0]) == len(cells)):
            return [self[cell] for cell in cells[:1]] * len(cells)
        values: Sequence[_Value] = itemgetter(*cells)(self)
        return values


def method_of(cell: str) -> str | None:
    word = unicodedata.normalize("NFKC", cell).strip().removesuffix(".").upper()
    return None if cell in UNKNOWN else _READS.get(re.sub(r"(?<=DATA)\..*", "", word), WRITE)


def status_of(cell: str) -> int | None:
    text = unicodedata.normalize("NFKC", cell).strip()
    text = re.sub(r"(?i)^(\d)[.,]?(\d{0,2})0*e\+?0?2$", lambda m: f"{m[1]}{m[2]:0<2}", text)
    match = re.fullmatch(r"(?:[A-Z_]+/)?([1-5]\d\d)(?:[.,]0*| [A-Za-z ]+)?", text)
    return int(match[1]) if match else None


def cache_status_of(cell: str) -> CacheStatus | None:
    """A response that passed several caches, as in `MISS, HIT`, is a hit if any had it."""
    found = list(map(_one_cache_status, _FREE_TEXT.sub("", cell)[:200].split(",")))
    return CacheStatus.HIT if CacheStatus.HIT in found else found[-1]


def skips_the_origin(cell: str) -> bool:
    """Whether a row with this cache status made no fetch of its own."""
    status = cache_status_of(cell)
    if status is None:
        return bool(_OWN_RESPONSES.search(_words(cell[:200])))
    return status in (CacheStatus.HIT, CacheStatus.DELAYED_HIT)


def is_cache_status(cell: str) -> bool:
    """Whether it is one in words, so that it cannot well be anything else."""
    return bool(_IN_WORDS.fullmatch(cell) and (cache_status_of(cell) or skips_the_origin(cell)))


def are_cache_statuses(column: Iterable[str]) -> bool:
    cells = set(column) - UNKNOWN
    return all(map(is_cache_status, cells)) and bool(re.search("(?i)hit|miss", " ".join(cells)))


def is_from_own_cache(route: str) -> bool:
    """HAProxy and Envoy log no cache status, but mark a hit in its server or its response flags."""
    return bool(_FROM_OWN_CACHE.search(route))


def host_of(cell: str) -> str | None:
    host = site(cell)
    return host if host and re.fullmatch(r"[\w.:\[\]*-]{1,260}", host) else None


def client_of(cell: str) -> str | None:
    """Without a port, which changes with each connection. Of a list, the first."""
    client = cell.partition(",")[0].strip()
    if ":" in client and (address := _WITH_PORT.fullmatch(client)):
        client = address[1] or address[2]
    return None if client in UNKNOWN else client


def referer_of(cell: str | None) -> str | None:
    url = unquote(cell) if cell and "%3a%2f" in cell[:12].lower() else cell  # As Akamai has it.
    return url if url and ("://" in url or url[0] == "/") else None


def range_of(cell: str) -> str | None:
    spec = cell.lower().replace("%20", "").replace(" ", "").removeprefix("bytes=")
    one = r"(?:[0-9]{1,19}-[0-9]{0,19}|-[0-9]{1,19})"
    is_range = cell not in UNKNOWN and re.fullmatch(rf"{one}(?:,{one})*+", spec)
    return f"bytes={spec}" if is_range else None


def _one_cache_status(cell: str) -> CacheStatus | None:
    words = _words(cell.replace("=?0", "Not"))  # As in `collapsed=?0`, which is false.
    if cell.strip() in UNKNOWN or "synth" in words:
        return None
    for status, pattern in _CACHE_WORDS.items():
        if re.search(rf"\b(?:{pattern})\b", words):
            return status
    return CacheStatus.MISS if re.search(_MISS, words) else None


def _words(cell: str) -> str:
    return " ".join(re.findall("[a-z0-9]+", cell.lower()))
