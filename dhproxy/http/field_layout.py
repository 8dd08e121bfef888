"""What the names of a request's fields settle, whatever their values.

A client sends the same names in the same order with nearly every request, so this is worked out
once for each such list, and a hit needs to look at only a few values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from dhproxy.http.fields import Index, index_of
from dhproxy.http.request_checks import MAX_FIELDS
from dhproxy.http.selection import METHOD_OVERRIDES, SELECTING_FIELDS
from dhproxy.memo import Memo

_FOR_THE_PIPELINE = METHOD_OVERRIDES.union(
    b"if-match if-unmodified-since upgrade content-length transfer-encoding expect".split()
)
_NOTABLE = SELECTING_FIELDS | {b"cache-control", b"pragma"}
"""Without any of these, a fresh response is sent just as it is stored."""
_FOR_CODING = frozenset({b"accept-encoding", b"cache-control", b"if-range", b"range"})


@dataclass(frozen=True, slots=True)
class FieldLayout:
    """The numbers are places in the list of values."""

    names: tuple[bytes, ...]
    """In lower case."""
    host: int
    connection: int | None
    notable: tuple[tuple[bytes, int], ...]
    """The request's directives, conditions and range."""
    for_coding: tuple[tuple[bytes, int], ...]
    """The fields that choose a content coding."""
    cookies: tuple[int, ...]
    method: int
    path: int
    """In HTTP/2, where these two are fields."""

    def index(self, values: Sequence[bytes]) -> Index:
        fields = zip(self.names, values)  # noqa: B905 - a keyword would double the cost
        return index_of(list(fields)) if len(self.cookies) > 1 else dict(fields)


def _layout_of(lines: bytes) -> FieldLayout | None:
    names = tuple(b"host" if n == b":authority" else n for n in lines.lower().split(b"\n"))
    places = {name: place for place, name in enumerate(names)}
    cookies = tuple(place for place, name in enumerate(names) if name == b"cookie")
    if not len(places) + len(cookies[1:]) == len(names) <= MAX_FIELDS:
        return None
    if b"host" not in places or not _FOR_THE_PIPELINE.isdisjoint(places):
        return None
    return FieldLayout(
        names,
        places[b"host"],
        places.get(b"connection"),
        tuple(item for item in places.items() if item[0] in _NOTABLE),
        tuple(item for item in places.items() if item[0] in _FOR_CODING),
        cookies,
        places.get(b":method", 0),
        places.get(b":path", 0),
    )


LAYOUTS = Memo(_layout_of, 2 * 2**20)
"""By a request's names, a line each. None if it has no host, repeats a name other than Cookie, or
has a field that only the full pipeline handles.
"""
