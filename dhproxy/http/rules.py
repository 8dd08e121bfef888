"""The operator's rules for a route: what changes in a request, in its key and in its response."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fnmatch import translate
from functools import cached_property, lru_cache, partial
from urllib.parse import unquote_plus

from dhproxy.http import directives
from dhproxy.http.directives import Directives
from dhproxy.http.fields import HOP_BY_HOP, Fields, Index, index_of, without, without_known
from dhproxy.http.messages import Request, Response
from dhproxy.http.sharing import forbids_sharing
from dhproxy.memo import Memo

FIXED_IN_REQUESTS = HOP_BY_HOP.union(
    b"content-length expect if-modified-since if-none-match if-range range via".split()
)
FIXED_IN_RESPONSES = HOP_BY_HOP.union(b"content-length content-range".split())
"""No rule may touch these, since the proxy frames and selects bodies by them."""

_LIFETIME_FIELDS = frozenset({b"cache-control", b"cdn-cache-control", b"expires"})
# A pattern with `*` spares what says who may have a response, or what its bytes mean.
_ONLY_BY_NAME = _LIFETIME_FIELDS.union(
    b"age content-encoding content-type date set-cookie set-cookie2 vary".split()
)
_WILDCARD = re.compile(r"[*?]|\[.*\]")
_NAMES_BYTES = 2**16
_MOST_NAMES, _LONGEST_NAME = 512, 64
_MOST_TARGETS, _LONGEST_TARGET = 256, 512
_REFRESH = frozenset({b"no-cache", b"max-age", b"min-fresh"})


def _matcher(patterns: Iterable[str]) -> re.Pattern[bytes]:
    return re.compile("|".join(map(translate, patterns)).encode() or rb"(?!)")


@dataclass(frozen=True)
class HeaderRules:
    set: tuple[tuple[bytes, bytes], ...] = ()
    remove: tuple[str, ...] = ()
    """Lower-case names, which may hold `*`."""

    @cached_property
    def active(self) -> bool:
        return bool(self.set or self.remove)

    @cached_property
    def named(self) -> frozenset[bytes]:
        exact = [name.encode() for name in self.remove if "*" not in name]
        return frozenset([*exact, *(name.lower() for name, _ in self.set)])

    @cached_property
    def bans(self) -> frozenset[bytes]:
        """The names of the fields that it sets to `private` or `no-store`."""
        names = (n.lower() for n, value in self.set if forbids_sharing(directives.parse(value)))
        return _LIFETIME_FIELDS.intersection(names)

    def replaced(self, index: Index, spared: frozenset[bytes]) -> frozenset[bytes]:
        """The names of a message's fields that go."""
        found = self.named.intersection(index)
        if self._patterns is None:
            return found
        return found.union(filter(self._patterns.match, index.keys() - spared))

    @cached_property
    def _patterns(self) -> re.Pattern[bytes] | None:
        patterns = [name for name in self.remove if "*" in name]
        return _matcher(patterns) if patterns else None


@dataclass(frozen=True)
class RequestRules:
    """What the operator sets is the same for every client. So it is added only on the way to the
    origin, and neither selects a variant nor counts as a user's credentials.
    """

    drop_cookies: tuple[str, ...] = ()
    bypass_cookies: tuple[str, ...] = ()
    headers: HeaderRules = HeaderRules()
    keep_cookies: tuple[str, ...] = ()

    @cached_property
    def active(self) -> bool:
        """Whether they can change a request."""
        return bool(self.drop_cookies or self.keep_cookies or self.headers.active)

    @cached_property
    def for_passing(self) -> "RequestRules":
        """Those that hold even for a request that passes the cache by."""
        return replace(self, keep_cookies=()) if self.keep_cookies else self

    def apply(self, request: Request) -> None:
        index = self.filtered(request.index)
        if index is not request.index:
            gone = {b"cookie"}
            if len(index) < len(request.index):
                gone |= request.index.keys() - index.keys()
            fields = without_known(request.fields, request.index, gone)
            if b"cookie" in index:
                fields.append((b"Cookie", index[b"cookie"]))
            request.fields, request.index = fields, index

    def filtered(self, index: Index) -> Index:
        """A request's fields as the key and the origin get them: `index` itself if none changes."""
        headers, cookies = self.headers, index.get(b"cookie")
        gone = headers.replaced(index, _SPARED_IN_REQUESTS) if headers.active else frozenset()
        if cookies is not None and (kept := self.kept_cookies(cookies)) != cookies:
            index = {**index, b"cookie": kept or b""}
            gone = gone if kept else gone | {b"cookie"}
        return {name: index[name] for name in index if name not in gone} if gone else index

    def kept_cookies(self, cookies: bytes) -> bytes | None:
        """None if they are all dropped. A field that loses none stays byte for byte."""
        if not (self.drop_cookies or self.keep_cookies):
            return cookies
        pairs, dropped = cookies.split(b";"), self._dropped
        kept = [pair.strip() for pair in pairs if not dropped[pair.partition(b"=")[0]]]
        return cookies if len(kept) == len(pairs) else b"; ".join(filter(None, kept)) or None

    def bypasses(self, cookies: bytes) -> bool:
        """Those in `drop_cookies` do not count, whether or not they are still in the field."""
        if self._bypass_hint.search(cookies) is None:
            return False
        names = (pair.partition(b"=")[0].strip() for pair in cookies.split(b";"))
        dropped = self.for_passing._dropped
        return any(self._bypassing.match(name) and not dropped[name] for name in names)

    def for_origin(self, fields: Fields) -> Fields:
        """After the proxy has added its own, so that a rule can replace those too."""
        if not self.headers.active:
            return fields
        kept = without(fields, self.headers.replaced(index_of(fields), _SPARED_IN_REQUESTS))
        return sorted([*kept, *self.headers.set], key=lambda field: field[0].lower() != b"host")

    @cached_property
    def _dropped(self) -> Memo[bool]:
        """By a cookie's name, since visitors differ in their values but seldom in those."""
        drops, keeps = _matcher(self.drop_cookies).match, _matcher(self.keep_cookies or "*").match
        return Memo(lambda name: bool(drops(name.strip()) or not keeps(name.strip())), _NAMES_BYTES)

    @cached_property
    def _bypassing(self) -> re.Pattern[bytes]:
        return _matcher(self.bypass_cookies)

    @cached_property
    def _bypass_hint(self) -> re.Pattern[bytes]:
        """A piece of each name, so that one search clears most requests."""
        pieces = [max(_WILDCARD.split(name), key=len) for name in self.bypass_cookies]
        return re.compile("|".join(map(re.escape, pieces)).encode() if pieces else rb"(?!)")


_SPARED_IN_REQUESTS = FIXED_IN_REQUESTS | {b"host"}


def without_refresh(request_directives: Directives) -> Directives:
    return {name: value for name, value in request_directives.items() if name not in _REFRESH}


def hidden_among(rules: HeaderRules, read: Iterable[bytes]) -> frozenset[bytes]:
    """Those of the fields that the cache reads which the rules remove. Only replies lose them."""
    removed = rules.replaced(dict.fromkeys(read, b""), FIXED_IN_RESPONSES | _ONLY_BY_NAME)
    return removed - {name.lower() for name, _ in rules.set}


def edit_response(
    rules: HeaderRules, response: Response, hidden: frozenset[bytes] = frozenset()
) -> Response:
    added = without(list(rules.set), _not_to_set(rules, response))
    kept = {name.lower() for name, _ in rules.set} - {name.lower() for name, _ in added}
    if "vary" not in rules.remove:
        kept.add(b"vary")  # Without the origin's, one user's variant could go to everyone.
    gone = rules.replaced(response.index, FIXED_IN_RESPONSES | _ONLY_BY_NAME) - kept - hidden
    if rules.bans and not forbids_sharing(directives.targeted(response.index)):
        gone |= {b"cdn-cache-control"}  # It would overrule the ban.
    return Response(response.status, response.reason, without(response.fields, gone) + added)


def _not_to_set(rules: HeaderRules, response: Response) -> frozenset[bytes]:
    """A lifetime that a rule sets is for pages: it gives none to an error, and lifts no ban in a
    field that the rules do not name.
    """
    index, names = response.index, frozenset[bytes]()
    banned = forbids_sharing(directives.parse(index.get(b"cache-control", b"")))
    if response.status >= 400 or (banned and b"cache-control" not in rules.named):
        names = _LIFETIME_FIELDS - rules.bans
    if response.status == 304 and b"vary" not in index:
        names |= {b"vary"}  # It would take the place of the stored response's.
    return names


@dataclass(frozen=True)
class QueryRules:
    """Whatever they do not remove or move stays byte for byte."""

    ignored: tuple[str, ...] = ()
    unkeyed: tuple[str, ...] = ()
    sort: bool = False

    @cached_property
    def active(self) -> bool:
        return bool(self.ignored or self.unkeyed or self.sort)

    def for_origin(self, target: str) -> str:
        return self._for_origin(target) if self.ignored and "?" in target else target

    @cached_property
    def for_key(self) -> Callable[[str], str]:
        return _rewriter(_Parameters(self.ignored, self.unkeyed), self.sort)

    @cached_property
    def _for_origin(self) -> Callable[[str], str]:
        if self.unkeyed or self.sort:
            return _rewriter(_Parameters(self.ignored, ()), False)
        return self.for_key


class _Parameters(dict[str, str | None]):
    """By a parameter's name, what it must hold to be kept: nothing, a semicolon, or None if it
    never is. Some origins read what follows a semicolon as another parameter.
    """

    def __init__(self, ignored: tuple[str, ...], unkeyed: tuple[str, ...]) -> None:
        self._ignored, self._unkeyed = (
            re.compile("|".join(map(translate, names)) or "(?!)") for names in (ignored, unkeyed)
        )

    def __missing__(self, name: str) -> str | None:
        needed = None if self._ignored.match(name) else ";" if self._unkeyed.match(name) else ""
        if len(self) >= _MOST_NAMES:
            self.clear()
        if len(name) <= _LONGEST_NAME:
            self[name] = needed
        return needed


def _rewriter(parameters: _Parameters, sort: bool) -> Callable[[str], str]:
    """It remembers the last few targets, since a miss asks about its own three times."""
    rewrite = partial(_with_query, parameters, sort)
    recall = lru_cache(_MOST_TARGETS)(rewrite)
    return lambda target: recall(target) if len(target) <= _LONGEST_TARGET else rewrite(target)


def _with_query(parameters: _Parameters, sort: bool, target: str) -> str:
    path, _, query = target.partition("?")
    if not query:
        return target
    kept = []
    for pair in query.split("&"):
        if (needed := parameters[pair.partition("=")[0]]) is not None and needed in pair:
            kept.append(pair)
    if sort:  # By name alone: the order of one name's values has meaning, as in `a=1&a=2`.
        kept.sort(key=_list_name)
    return f"{path}?{'&'.join(kept)}" if kept else path


def _list_name(pair: str) -> str:
    """The same for all that an origin may read as one parameter, such as `a`, `%61` and `a[]`."""
    return unquote_plus(pair.partition("=")[0]).partition("[")[0]
