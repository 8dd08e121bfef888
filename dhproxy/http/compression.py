"""What `--compress` may recode, into which coding, and what that does to a response's head."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from dhproxy.http import codings, directives
from dhproxy.http.cache_meta import CacheMeta, Overrides
from dhproxy.http.checksums import without_checksums
from dhproxy.http.codings import COMPRESSED, IDENTITY
from dhproxy.http.fields import Fields, Index, members, without
from dhproxy.http.messages import Request, Response, has_body
from dhproxy.http.sharing import forbids_sharing, has_credentials
from dhproxy.memo import Memo

SMALLEST = 256
"""Below this, the saving is lost in the longer head."""

_TEXT = re.compile(
    rb"text/(?!event-stream).+|.+/.+\+(?:json|xml|yaml)|font/(?:ttf|otf|collection)"
    rb"|image/(?:bmp|x-icon|vnd\.microsoft\.icon)"
    rb"|application/(?:x-)?(?:(?:java|ecma|type)script|json|jsonl|ndjson|xml|yaml|toml|wasm"
    rb"|graphql|font-ttf|vnd\.ms-fontobject|(?:vnd\.apple\.)?mpegurl)"
)
# They describe the bytes as the origin sent them. Ranges are offered only of those.
_TIED_TO_CODING = frozenset(b"accept-ranges content-encoding digest etag repr-digest".split())
_IS_TEXT = Memo(lambda media_type: bool(_TEXT.fullmatch(media_type.strip().lower())), 2**16)


class Form(NamedTuple):
    """A response's body, as far as the choice of a coding goes."""

    coding: bytes
    recodable: bool


_FORMS = {
    (coding, recodable): Form(coding, recodable)
    for coding in (IDENTITY, *COMPRESSED)
    for recodable in (False, True)
}
"""Every entry points to one of these, and so spends no memory on its own."""
LEFT_ALONE = _FORMS[IDENTITY, False]


def form_of(response: Response, length: int | None, largest: float = math.inf) -> Form:
    """`largest` is the longest body to recode. A length that is not yet known counts as fit."""
    index, coding = response.index, codings.of_response(response.index)
    recodable = (
        (length is None or (SMALLEST if coding == IDENTITY else 1) <= length <= largest)
        and has_body(response.status)
        and _IS_TEXT[index.get(b"content-type", b"").partition(b";")[0]]
        and not directives.terms_of(index).forbids_transform
    )
    return _FORMS.get((coding, recodable), LEFT_ALONE)


def choose(form: Form, request: Index) -> bytes:
    """The coding to send. If the form is not recodable, another means that it will not do."""
    if form is LEFT_ALONE:
        return IDENTITY
    accepted = codings.accepted(request)
    if form.coding != IDENTITY and form.coding in accepted:
        return form.coding
    # Most clients cannot decode a piece of a compressed body.
    if not accepted or (b"range" in request and IDENTITY in accepted):
        return IDENTITY
    return accepted[0]


def may_join_codings(form: Form, request: Index) -> bool:
    """Whether a range might continue a body that was sent in another coding.

    All codings share one date, so as If-Range it is no strong validator (RFC 9110, 8.8.1).
    """
    return _resumes_by_date(request) and form.recodable and codings.accepted(request) != (IDENTITY,)


def for_every_coding(
    request: Index,
    response: Response,
    length: int | None,
    form: Form,
    meta: CacheMeta,
    overrides: Overrides,
) -> tuple[Response, CacheMeta]:
    """A storable response as the cache keeps it, when the proxy makes the other codings.

    Clients are told that it varies. An unencoded one is stored once for them all, unless the
    origin might compress for others what the proxy will not.
    """
    recodable = form.recodable
    if (
        b"accept-encoding" in meta.vary
        and b"accept-encoding" not in overrides.vary
        and codings.of_response(response.index) == IDENTITY
        and (recodable or b"gzip" in codings.accepted(request) or 0 < (length or 0) < SMALLEST)
    ):
        meta = replace(meta, vary=tuple(name for name in meta.vary if name != b"accept-encoding"))
    return _varying(response) if recodable else response, meta


def for_one_client(
    request: Request, response: Response, length: int | None
) -> tuple[Response, bool]:
    """A response that is not stored, and whether to send it in gzip, which takes least memory."""
    if response.status == 206 or not _may_pass_in_gzip(request, response, length):
        return response, False
    return _varying(response), _takes_gzip(request) and b"range" not in request.index


def may_continue_gzip(request: Request, response: Response) -> bool:
    """Whether the request's range might continue a body that `for_one_client` sent in gzip.

    `response` is not stored. It is the whole, or the origin's 206 for that range.
    """
    if not (b"range" in request.index and _resumes_by_date(request.index) and _takes_gzip(request)):
        return False
    media_type = response.index.get(b"content-type", b"multipart/").lower()
    if response.status == 206 and media_type.startswith(b"multipart/"):
        # Such a 206 does not tell the whole's type (RFC 9110, 15.3.7), which may be text.
        fields = [*without(response.fields, {b"content-type"}), (b"Content-Type", b"text/plain")]
        response = Response(206, response.reason, fields)
    return response.status in (200, 206) and _may_pass_in_gzip(request, response, None)


def ignore_range(request: Request) -> None:
    request.fields = without(request.fields, {b"range", b"if-range"})
    request.index.pop(b"range", None)
    request.index.pop(b"if-range", None)


def _may_pass_in_gzip(request: Request, response: Response, length: int | None) -> bool:
    """False for a page that may hold a user's secret, which its compressed length could betray."""
    index = response.index
    return form_of(response, length) == (IDENTITY, True) and not (
        has_credentials(request)
        or b"set-cookie" in index
        or forbids_sharing(directives.parse(index.get(b"cache-control", b"")))
        or forbids_sharing(directives.targeted(index))
    )


def _takes_gzip(request: Request) -> bool:
    asked = request.index
    accepted = [coding for coding in codings.accepted(asked) if coding in (b"gzip", IDENTITY)]
    return (
        accepted[:1] == [b"gzip"]
        and request.method != b"HEAD"
        and request.version != "1.0"  # Without chunks, the body's end could not be shown.
        and b"no-transform" not in directives.of_request(asked)
    )


def valid_in_any_coding(fields: Fields) -> Fields:
    return without_checksums(without(fields, _TIED_TO_CODING))


def recoded(response: Response, coding: bytes) -> Response:
    """The head that goes with the body in another coding.

    Its entity tag is the origin's, made weak. So If-None-Match works with any coding, here and at
    the origin, and If-Range never joins bytes of two (RFC 9110, 8.8.3.2).
    """
    fields = valid_in_any_coding(_varying(response).fields)
    if tag := response.index.get(b"etag"):
        fields.append((b"ETag", b"W/" + tag.removeprefix(b"W/")))
    if coding != IDENTITY:
        fields.append((b"Content-Encoding", coding))
    return Response(response.status, response.reason, fields)


def _resumes_by_date(request: Index) -> bool:
    return not request.get(b"if-range", b'"').lstrip().startswith(b'"')


def _varying(response: Response) -> Response:
    stated = response.index.get(b"vary", b"")
    if (lowered := stated.lower()) == b"accept-encoding" or b"accept-encoding" in members(lowered):
        return response
    # On one line, since some caches read only the first.
    vary = (b"Vary", b", ".join([*members(stated), b"Accept-Encoding"]))
    return Response(response.status, response.reason, [*without(response.fields, {b"vary"}), vary])
