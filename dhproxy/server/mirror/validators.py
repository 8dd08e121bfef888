"""The entity tag of a rewritten index: the origin's, with a mark for how it was rewritten.

It is weak, so that no range of it is ever joined to another's bytes. With other settings or another
host the mark differs, so that a client's old links are not confirmed by a 304.
"""

import re
from hashlib import blake2b

from dhproxy.http.fields import Fields, Index, index_of, without

_MARKED = re.compile(rb'(?:W/)?"([^"]*)-dhproxy([swd])([0-9a-f]{12})"')
_STRONG, _WEAK, _DATE = b"s", b"w", b"d"
"""What the origin's validator was."""


def mark_for(*how: str) -> bytes:
    return blake2b(repr(how).encode(), digest_size=6).hexdigest().encode()


def marked(response: Index, mark: bytes) -> bytes | None:
    """None if the origin gave no validator."""
    if (tag := response.get(b"etag")) is not None:
        sort, opaque = _WEAK if tag.startswith(b"W/") else _STRONG, tag.removeprefix(b"W/")
    elif (date := response.get(b"last-modified")) is not None:
        sort, opaque = _DATE, mark_for(date.decode("latin-1"))
    else:
        return None
    return b'W/"%b-dhproxy%b%b"' % (opaque.replace(b'"', b""), sort, mark)


def for_origin(request: Fields, *marks: bytes) -> tuple[Fields, bytes | None]:
    """A request with conditions that the origin knows, and the marked tag that they stand for."""
    asked = _MARKED.fullmatch(index_of(request).get(b"if-none-match", b""))
    if asked is None:
        return request, None
    if asked[3] not in marks:
        return without(request, {b"if-none-match", b"if-modified-since"}), None
    request = without(request, {b"if-none-match"})
    if asked[2] != _DATE:
        weakness = b"W/" if asked[2] == _WEAK else b""
        request = [*request, (b"If-None-Match", b'%b"%b"' % (weakness, asked[1]))]
    return request, asked[0]
