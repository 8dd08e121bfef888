"""Where a response came from, when that is not the URL under which it is stored.

Validators belong to a target (RFC 9110, 8.8.1), so two files behind one moving redirect can share
an entity tag. The proxy notes the target in a field of its own, which is stored with the head. No
origin can set that field, and no client gets it.
"""

import re
from hashlib import blake2b
from typing import NamedTuple

from dhproxy.http.fields import Index, without
from dhproxy.http.messages import Response

FIELD = b"Dhproxy-Target"
_NAME = FIELD.lower()
_LIFETIME = b"; max-age="
_EARNED = b"; earned"
_SIGNS = re.compile(
    r".*(?:sig|token|expir|hmac|auth|policy|credential|verify|secure|nonce|jwt|hdnt|time|date).*"
    r"|_|e|exp|md5|s|se|st|t|ts",
    re.IGNORECASE,
)
_NAMES_A_FILE = re.compile(
    r"(?:file|object|blob|version)[-_]?(?:id|name|path)?"
    r"|digest|f|generation|id|name|path|ref|rev|revision|sha256|snapshot|v|ver",
    re.IGNORECASE,
)


class Target(NamedTuple):
    digest: bytes
    max_age: int | None = None
    """For how many seconds the way there holds, if the origin has said."""
    earned: bool = False
    """Whether the response is private only because the client's credentials led to it."""


def digest(site: str, target: str) -> bytes:
    """Of a query with a signature or a time in it, only what names a file or a version counts."""
    path, _, query = target.partition("?")
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    if any(_SIGNS.fullmatch(name) for name, _, _ in pairs):
        pairs = [pair for pair in pairs if _NAMES_A_FILE.fullmatch(pair[0])]
    return blake2b(repr((site, path, pairs)).encode(), digest_size=12).hexdigest().encode()


def noted(response: Response, target: Target | None) -> Response:
    """The response with `target` in the place of any that it names."""
    if target is None and _NAME not in response.index:
        return response
    fields = without(response.fields, {_NAME})
    if target is not None:
        lifetime = b"" if target.max_age is None else b"%b%d" % (_LIFETIME, target.max_age)
        fields.append((FIELD, target.digest + _EARNED * target.earned + lifetime))
    return Response(response.status, response.reason, fields)


def for_client(response: Response) -> Response:
    return noted(response, None) if _NAME in response.index else response


def digest_in(index: Index) -> bytes:
    """Empty for a response that the origin gave at the URL itself."""
    return index.get(_NAME, b"").partition(b";")[0]


def is_earned(index: Index) -> bool:
    return _EARNED in index.get(_NAME, b"")


def max_age_in(index: Index) -> float:
    return float(index.get(_NAME, b"").partition(_LIFETIME)[2] or "inf")
