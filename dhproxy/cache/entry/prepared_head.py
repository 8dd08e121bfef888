"""The form in which an entry keeps its response's head: one string, as HTTP/1.1 spells it.

That takes a fraction of the memory of a list of fields, and the fast hit sends it as it is.
It ends after the last field's line, open for more.
"""

import re
from functools import lru_cache

from dhproxy.http import target
from dhproxy.http.messages import Response

TARGET_LINE = b"\r\n%b: " % target.FIELD
"""A head that holds this is not fit to be sent as it is."""


def prepare(response: Response) -> bytes:
    if not response.prepared:
        fields = b"\r\n".join([*map(b": ".join, response.fields), b""])
        response.prepared = b"HTTP/1.1 %d %b\r\n%b" % (response.status, response.reason, fields)
    return response.prepared


def parse(head: bytes) -> Response:
    start, *lines, _ = head.split(b"\r\n")
    _, status, reason = start.split(b" ", 2)
    response = Response(int(status), reason, [line.partition(b": ")[::2] for line in lines])
    response.prepared = head
    return response


def without(head: bytes, names: frozenset[bytes]) -> bytes:
    """`names` are in lower case."""
    return _lines_named(names).sub(b"", head)


@lru_cache(256)
def _lines_named(names: frozenset[bytes]) -> re.Pattern[bytes]:
    return re.compile(rb"\r\n(?i:%b): [^\r]*+" % b"|".join(map(re.escape, names)))
