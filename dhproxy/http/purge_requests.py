"""What a PURGE or BAN asks for, in the forms that content systems send to Varnish.

Varnish would run their patterns as regular expressions. Here each known form is taken apart into
the plain names that it stands for, and any other is refused.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from dhproxy.http.fields import Index
from dhproxy.http.messages import ProxyError, Request

PURGE_METHODS = frozenset({b"PURGE", b"BAN"})
MOST_TAGS = 2000

_PATTERN_HEADERS = (
    b"x-magento-tags-pattern",
    b"x-cache-tags-pattern",  # WordPress's Proxy Cache Purge.
    b"cache-tags",  # These four are Drupal's.
    b"purge-cache-tags",
    b"x-cache-tags",
    b"x-drupal-cache-tags",
)
_KEY_HEADERS = (b"xkey", b"xkey-purge", b"surrogate-key")
_SOFT_HEADER = b"xkey-softpurge"
# Common VCL selects by these. To ignore one would purge the request's path, and report success.
_OTHER_SELECTORS = re.compile(
    rb"x-(?:pool|url|ban-.*|purge-regex)|.*(?:cache|purge)-(?:tags?|keys?)|.*-pattern"
)

_ANYTHING = (".*", ".+")
_MAGENTO_TAG = re.compile(r"\(\(\^\|,\)([^\s,|()]++)\(,\|\$\)\)")
_BETWEEN_KEYS = re.compile(r'[\s,"]+')
_BETWEEN_TAGS = re.compile(r"[\s,|]+")
# The senders escape nothing, so a dot is a dot, as in `config:system.site`.
_LITERAL = re.compile(r"(?:[^\\^$|()\[\]{}*+?]|\\[^\w\s])*+")
_ESCAPE = re.compile(r"\\(.)")


class Order(NamedTuple):
    """Tags and `everything` hold for all hosts: their senders name the proxy, not the site."""

    target: str | None = None
    is_prefix: bool = False
    tags: frozenset[str] = frozenset()
    soft_tags: frozenset[str] = frozenset()
    everything: bool = False


def order_of(request: Request, tag_headers: Iterable[bytes] = ()) -> Order:
    """`tag_headers` are those that the operator has named for responses. Raises ProxyError."""
    index = request.index
    patterns = [name for name in _PATTERN_HEADERS if name in index]
    keys = index.keys() & {*_KEY_HEADERS, *tag_headers} - {*patterns}
    for name in index.keys() - {*patterns, *keys}:
        if _OTHER_SELECTORS.fullmatch(name):
            raise ProxyError(400, f"nothing can be purged by {_shown(name.decode('latin-1'))}")
    if not (patterns or keys or _SOFT_HEADER in index):
        return _by_target(request)
    if any(_text(index, name) in _ANYTHING for name in patterns):
        return Order(everything=True)
    tags = {tag for name in patterns for tag in _tags_in(_text(index, name))}
    tags.update(key for name in keys for key in _BETWEEN_KEYS.split(_text(index, name)) if key)
    soft = set(filter(None, _BETWEEN_KEYS.split(_text(index, _SOFT_HEADER))))
    if not (tags or soft):
        raise ProxyError(400, "the header of tags to purge is empty")
    if len(tags) + len(soft) > MOST_TAGS:
        raise ProxyError(400, f"one request may purge at most {MOST_TAGS} tags")
    return Order(tags=frozenset(tags), soft_tags=frozenset(soft))


def _by_target(request: Request) -> Order:
    target, method = request.target.decode("latin-1"), _text(request.index, b"x-purge-method")
    if method.lower() not in ("", "default", "exact", "regex"):
        raise ProxyError(400, "X-Purge-Method must be default or regex, unless tags are sent")
    is_ban = request.method == b"BAN"
    if method.lower() != "regex" and not (is_ban and "*" in target):
        return Order(target)
    start = target.removesuffix(".*")
    if start == target and is_ban:  # Drupal's wildcard URL.
        start = target.removesuffix("*")
    if start == target or (prefix := _literal(start)) is None:
        raise ProxyError(400, f"{_shown(target)} is not a plain path with .* at its end")
    return Order(prefix, is_prefix=True)


def _tags_in(pattern: str) -> list[str]:
    tags = []
    for word in filter(None, _BETWEEN_TAGS.split(_MAGENTO_TAG.sub(r"\1", pattern))):
        if (tag := _literal(word)) is None:
            raise ProxyError(
                400, f"{_shown(word)} is a pattern; send whole tags, or .* alone for everything"
            )
        tags.append(tag)
    return tags


def _literal(pattern: str) -> str | None:
    """The one text that it stands for, if there is just one."""
    return _ESCAPE.sub(r"\1", pattern) if _LITERAL.fullmatch(pattern) else None


def _text(index: Index, name: bytes) -> str:
    return index.get(name, b"").decode(errors="replace").strip()


def _shown(text: str) -> str:
    return ascii(text[:80])
