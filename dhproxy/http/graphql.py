"""Whether a request may hold a GraphQL mutation or subscription, however an origin reads it.

Origins differ in which of two equal keys they take, in whether they heed Content-Type, and in the
syntax that they forgive. So every reading counts, and what cannot be read exactly is searched.
"""

import json
import re
from collections.abc import Iterator
from hashlib import sha256
from urllib.parse import unquote, unquote_plus

MOST_PIECES = 10_000
"""Of strings, brackets, escapes and the like. Reading more would hold up other requests."""

_WORDS = ("mutation", "subscription")
_MOST_REREAD = 2**16
"""The URL's parameters are read again with each operation of a batch."""
_ENDPOINT = re.compile(r"graphql|(?<![a-z])gql(?![a-z])")
_STORED = r"(?:doc|document|query|operation)[-_]?(?:id|hash)|persisted[-_]?query|sha256hash"
_NAMES_A_STORED_ONE = re.compile(_STORED)
_GOES_WITH_ONE = frozenset({"variables", "operationname", "operation_name"})
_ROUGHLY_A_STORED_ONE = re.compile(rf"""(?:{_STORED}|variables|operation_?name)["']?\s*[:=]""")
_ESCAPE = re.compile(r"(?:[\\%]u\{?0*|\\x)([2-7][0-9a-f])\}?")
_SKIPPED = bytes([*range(9), *range(14, 32), ord("\\"), 127])
_PLAIN_FORM = re.compile(r"(?:[-\w.~!$&()*+,;=:@/?\[\]]|%[0-9A-Fa-f]{2})*+\s*", re.ASCII)
_TOKEN = re.compile(
    r'#[^\n\r]*+|"""[^"\\]*+"""|"(?!"")(?:[^"\\\n\r]|\\.)*+"|[{}()"\'\\/`]'
    r"|(?<![_a-z])(?:mutation|subscription)(?!\w)",
    re.ASCII,
)
_ODD_LINE_END = re.compile(r"[\0\v\f\x1c-\x1e\x85\u2028\u2029]")
_STRAY = frozenset("})\"'\\/`")
_CLOSING = {"{": "}", "(": ")"}
_SPACE = re.compile(r"[ \t\r\n]*")


class _Object(list[tuple[str, object]]):
    """With each of its repeated keys."""


_DECODER = json.JSONDecoder(object_pairs_hook=_Object, strict=False)


def may_write(target: str, media_type: str, body: bytes) -> bool:
    """`media_type` is in lower case, and `body` has no content coding."""
    if is_intricate(target, body):
        return True
    query, expected = target.partition("?")[2], is_expected(target, media_type)
    try:
        in_url = _parameters(query)
        if _value_may_write(in_url) or ("%u" in query.lower() and _roughly_may_write(query)):
            return True
        operations = _operations_in(body, media_type)
        if operations is None:
            return expected or _roughly_may_write(body.decode("latin-1")) or _is_stored(in_url)
        objects = [*_objects_in(operations)] or [_Object()]
        return (
            len(objects) * len(query) > _MOST_REREAD
            or _value_may_write(operations)
            or any(_is_stored(_Object(in_url + one), expected) for one in objects)
        )
    except RecursionError:
        return True


def is_expected(target: str, media_type: str) -> bool:
    """Whether the request's head says that it is for a GraphQL server."""
    path = unquote(target.partition("?")[0]).lower()
    return _ENDPOINT.search(f"{path} {media_type}") is not None


def is_intricate(target: str, body: bytes) -> bool:
    """Whether it has too many pieces to be read. A few hundred bytes can decode to such a body."""
    count = (target.partition("?")[2].encode("latin-1") + body).count
    halves = sum(map(count, b'"%\\')) + count(b",") // 2
    return sum(map(count, b"[{(&;#")) + halves // 2 > MOST_PIECES


def _operations_in(body: bytes, media_type: str) -> list[object] | None:
    """None unless the body is well formed as JSON, a form or GraphQL."""
    try:
        text = body.decode("utf-8-sig")
    except UnicodeError:
        return None
    if (values := _json_values(text)) is not None:
        if "json" not in media_type and "=" in text and _value_may_write(_parameters(text)):
            return None
        return values
    if media_type == "application/graphql":
        return [_Object([("query", text)])]
    if media_type == "application/x-www-form-urlencoded" and _PLAIN_FORM.fullmatch(text):
        return [_parameters(text)]
    return None


def _parameters(text: str) -> _Object:
    """Some origins split them at semicolons too."""
    pairs = dict.fromkeys([*text.split("&"), *re.split("[&;]", text)])
    split = (pair.partition("=") for pair in pairs if pair)
    return _Object((unquote_plus(name), unquote_plus(value)) for name, _, value in split)


def _json_values(text: str) -> list[object] | None:
    """There may be several lists or objects, as in JSON Lines."""
    values, end = [], len(text.rstrip(" \t\r\n"))
    at = 0
    while at < end:
        space = _SPACE.match(text, at)
        assert space is not None
        try:
            value, at = _DECODER.raw_decode(text, space.end())
        except ValueError:
            return None
        if at < end and not isinstance(value, list):
            return None
        values.append(value)
    return values


def _objects_in(values: list[object]) -> Iterator[_Object]:
    for value in values:
        if isinstance(value, _Object):
            yield value
        elif isinstance(value, list):
            yield from _objects_in(value)


def _value_may_write(value: object) -> bool:
    """Any string may be the document, or JSON that holds it. A variable's value never is."""
    if isinstance(value, _Object):
        return any(_value_may_write(inner) for name, inner in value if name != "variables")
    if isinstance(value, list):
        return any(map(_value_may_write, value))
    if not isinstance(value, str) or "{" not in value:
        return False
    inner = _json_values(value)
    return _document_may_write(value) if inner is None else _value_may_write(inner)


def _document_may_write(document: str) -> bool:
    """False if the two words are only in names of fields and arguments, strings and comments."""
    text = document.lower()
    if not any(word in _unescaped(text) for word in _WORDS):
        return False
    if _ODD_LINE_END.search(text):  # Parsers disagree on where a comment ends.
        return True
    closing: list[str] = []
    for match in _TOKEN.finditer(text):
        if (token := match[0]) in _CLOSING:
            closing.append(_CLOSING[token])
        elif closing and token == closing[-1]:
            closing.pop()
        elif token in _STRAY or (token in _WORDS and not closing):
            return True
    return bool(closing) or _is_lenient_json(text)


def _is_lenient_json(text: str) -> bool:
    """Such as `{query: "mutation {a}"}`, whose tokens could also be a query's."""
    return re.search(r"""\{\s*["']?\w+["']?\s*:\s*["']""", text.partition("(")[0]) is not None


def _is_stored(operation: _Object, expected: bool = False) -> bool:
    """Whether the origin may run a document that it has stored, and that the request only names."""
    names = {name.lower() for name, _ in operation}
    texts = [v for name, v in operation if name == "query" and isinstance(v, str) and "{" in v]
    if any(map(_NAMES_A_STORED_ONE.search, names)):
        return True
    hashes = [
        found for name, v in operation if name.lower() == "extensions" for found in _hashes_in(v)
    ]
    if not texts:
        return expected or bool(hashes) or not names.isdisjoint(_GOES_WITH_ONE)
    own = {sha256(text.encode(errors="replace")).hexdigest() for text in texts}
    return "id" in names or any(not isinstance(one, str) or one not in own for one in hashes)


def _hashes_in(extensions: object) -> Iterator[object]:
    """What names the document of a persisted query, which Apollo's clients send with its text."""
    if isinstance(extensions, str):
        values = _json_values(extensions)
        for value in [None] if values is None else values:
            yield from _hashes_in(value) if isinstance(value, _Object) else [None]
    elif isinstance(extensions, _Object):
        for name, value in extensions:
            if _NAMES_A_STORED_ONE.search(name.lower()):
                named = value if isinstance(value, _Object) else _Object()
                yield from [inner for key, inner in named if key != "version"] or [None]


def _roughly_may_write(text: str) -> bool:
    """For text that an origin may forgive its faults, or read as UTF-16."""
    plain = text.lower().replace("\0", "")
    for reading in {plain, unquote(plain, "latin-1").lower()}:
        found = _unescaped(reading)
        has_word = any(word in found for word in _WORDS)
        if (has_word and "{" in found) or _ROUGHLY_A_STORED_ONE.search(found):
            return True
    return False


def _unescaped(text: str) -> str:
    """With ASCII's escapes undone, and without what a lenient parser might skip."""
    for _ in ("JSON's", "GraphQL's"):
        if "\\" in text or "%u" in text:
            text = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)).lower(), text)
    return text.encode("ascii", "ignore").translate(None, _SKIPPED).decode()
