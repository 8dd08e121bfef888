"""Which requests with bodies are only queries, and what tells one such request from another."""

import re
from hashlib import blake2b

from dhproxy.http import codecs, codings, graphql
from dhproxy.http.codings import COMPRESSED, IDENTITY
from dhproxy.http.messages import Request
from dhproxy.http.not_stored import NotStored
from dhproxy.http.request_checks import body_length
from dhproxy.http.selection import METHOD_OVERRIDES, SELECTING_FIELDS

METHODS = (b"POST", b"QUERY")
LONGEST = 256 * 1024
"""As it is sent, and also once it is decoded."""

_CHARSET = re.compile(r"""charset[*\d\s]*+=\s*+["']?([^\s;,"']*)""")
_LIKE_ASCII = frozenset(
    ["utf-8", "utf8", "us-ascii", "ascii", "iso-8859-1", "latin1", "windows-1252"]
)
_METHOD_PARAMETER = re.compile(rb"(?:^|[?&;])(?:_|%5f)method=", re.IGNORECASE)
"""Rails and Laravel take a form with this for a PUT or DELETE."""


def why_not_read(request: Request) -> NotStored | None:
    """What its head alone says against caching it. None if its body is to be read."""
    index = request.index
    if not index.keys().isdisjoint(METHOD_OVERRIDES):
        return NotStored.METHOD
    if b"idempotency-key" in index:
        return NotStored.MUTATION
    # A condition on a POST asks for a 412, and not for a 304 (RFC 9110, 13.1.2).
    if request.method == b"POST" and not SELECTING_FIELDS.isdisjoint(index):
        return NotStored.PRECONDITION
    content_type = _content_type(request)
    readable = (
        (body_length(request) or 0) <= LONGEST
        and codings.of_response(index) in (IDENTITY, *COMPRESSED)
        and "multipart/" not in content_type
        and _LIKE_ASCII.issuperset(_CHARSET.findall(content_type))
    )
    return None if readable else NotStored.REQUEST_BODY


def why_no_query(request: Request, body: bytes) -> NotStored | None:
    """None if nothing in the body suggests that the request changes something."""
    plain = codecs.recode(body, codings.of_response(request.index), IDENTITY, LONGEST)
    target = request.target.decode("latin-1")
    if plain is None or graphql.is_intricate(target, plain):
        return NotStored.REQUEST_BODY
    if _METHOD_PARAMETER.search(request.target) or _METHOD_PARAMETER.search(plain):
        return NotStored.METHOD
    media_type = _content_type(request).partition(";")[0].strip()
    writes = graphql.may_write(target, media_type, plain)
    return NotStored.MUTATION if writes else None


def is_query(request: Request, passes_for: NotStored | None) -> bool:
    """Whether a request that passes the cache by is still taken to change nothing.

    Where the operator has said so, a body that could not be read is no sign of a write.
    """
    if passes_for is not NotStored.REQUEST_BODY:
        return request.body is not None
    content_type = _content_type(request)
    return not (
        "multipart/" in content_type
        or _METHOD_PARAMETER.search(request.target)
        or graphql.is_expected(request.target.decode("latin-1"), content_type)
    )


def digest(request: Request, body: bytes) -> str:
    """Of the body as it was sent, and of the fields that say what its bytes mean."""
    found = blake2b(digest_size=20)
    for name in (b"content-type", b"content-encoding"):
        found.update(b"%b\n" % request.index.get(name, b""))
    found.update(body)
    return found.hexdigest()


def _content_type(request: Request) -> str:
    return request.index.get(b"content-type", b"").decode("latin-1").lower()
