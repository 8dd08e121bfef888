"""What the proxy knows about one kind of repository."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from urllib.parse import unquote

_NEVER = "(?!)"


class Role(Enum):
    INDEX = auto()
    """It may change at any time."""
    FILE = auto()
    """It never changes."""
    UNCACHED = auto()


@dataclass(frozen=True, kw_only=True)
class RepositoryKind:
    """The patterns are regular expressions, searched for in a decoded path without its query."""

    name: str
    setup: tuple[str, ...]
    """A line for each client. `{url}` is the mirror's URL with no slash at its end, `{root}` is
    that with `api_path`, and `{host}` is its host and port, with any namespace.
    """
    setup_without_tls: tuple[str, ...] = ()
    """What clients on other machines need besides, for plain HTTP."""
    files: str
    """What never changes. Any other path is an index."""
    uncached: str = _NEVER
    digest: str = _NEVER
    """Its groups `algorithm` and `hex` name the digest of a file's bytes."""
    api_path: str = ""
    """What the repository's URL is often written with at its end, though clients add it."""
    at_root: bool = False
    """Clients take only a host, and ask for `api_path` there."""
    vary: tuple[bytes, ...] = ()
    """Request fields that select an index's form, whether or not the origin says so."""
    redirect_fields: tuple[bytes, ...] = ()
    """Fields of a followed redirect that clients need with the response that it led to."""
    dropped_fields: frozenset[bytes] = frozenset()
    """Request fields with which a URL would give something other than its file."""
    hidden_fields: frozenset[bytes] = frozenset()
    """Response fields that would lead clients round the proxy."""
    token_scope: str = ""
    """For a registry that gives out tokens, its group is the part of a path that one is for."""
    has_pages: bool = False
    """A `Link` field leads to a listing's next page. Links of any other relation are removed."""
    with_links: str = _NEVER
    """The indexes whose links are rewritten."""
    json_links: tuple[str, ...] = ()
    """Where a JSON index has links: keys with dots between them, and `*` for any key or item."""
    json_blanks: tuple[str, ...] = ()
    """In place of links, the texts that are emptied, lest they lead clients round the proxy."""
    html_links: bool = False
    absolute_links: bool = False
    """Clients take no link without a host."""

    @property
    def has_links(self) -> bool:
        return self.with_links != _NEVER

    def namespace_at(self, prefix: str) -> str:
        """What clients put after the host to reach a mirror at that prefix, such as `/other`."""
        is_within = self.at_root and prefix.startswith(f"{self.api_path}/")
        return prefix.removeprefix(self.api_path).rstrip("/") if is_within else ""

    def has_links_at(self, target: str) -> bool:
        return re.search(self.with_links, _path_of(target)) is not None

    def role_of(self, target: str) -> Role:
        path = _path_of(target)
        if self._uncached.search(path):
            return Role.UNCACHED
        return Role.FILE if self._files.search(path) else Role.INDEX

    def token_scope_of(self, target: str) -> str:
        named = re.search(self.token_scope, _path_of(target))
        return named[1] if named else ""

    def digest_of(self, target: str) -> tuple[str, str] | None:
        """The algorithm's name in hashlib, and the digest in lower-case hex."""
        named = re.search(self.digest, _path_of(target))
        if named is None:
            return None
        return (named.groupdict().get("algorithm") or "sha256").lower(), named["hex"].lower()

    @cached_property
    def _files(self) -> re.Pattern[str]:
        return re.compile(self.files)

    @cached_property
    def _uncached(self) -> re.Pattern[str]:
        return re.compile(self.uncached)


def _path_of(target: str) -> str:
    return unquote(target.partition("?")[0])
