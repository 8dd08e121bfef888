"""The route of a repository, from which the routes of its files and download hosts follow."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from urllib.parse import unquote

from dhproxy.http.claims import TRUSTED_VARY
from dhproxy.http.fields import Index
from dhproxy.http.forwarding import SCHEME
from dhproxy.http.messages import ProxyError
from dhproxy.http.rules import HeaderRules
from dhproxy.server.config.origins import HostPattern, Origin, origin_at
from dhproxy.server.config.repositories.kind import RepositoryKind, Role
from dhproxy.server.config.routes import Route

INDEX_SECONDS = 30
"""The longest that an index is fresh, unless the operator gives a lifetime."""
FILE_SECONDS = 10 * 365 * 86400
FILE_STATUSES = (200, 203, 206, 304)
"""Any other at a file's URL does not speak of the file's bytes."""
HOSTS_PATH = "/_hosts/"
"""Under a mirror's prefix, this and then `SCHEME/HOST/` lead to a download host."""
VIA_ORIGIN = f"{HOSTS_PATH}origin"
"""This leads to the origin, for a path that has a `HOSTS_PATH` of the origin's own."""

_ON_HOST = re.compile(rf"{VIA_ORIGIN}(?=/)|{HOSTS_PATH}([^/?]*)/?([^/?]*)")
_NAMES_A_PAGE = re.compile(r"\.[sx]?html?(?:\?|$)", re.IGNORECASE)
_MOST_HOSTS = 256
# Without these, every client gets one copy of a file, and none can have it fetched again.
_NOT_FOR_FILES = ("accept-encoding", "cache-control", "pragma")


@dataclass(frozen=True, kw_only=True)
class MirrorRoute(Route):
    """As it is configured, it is the route of the indexes. `narrowed` gives the others."""

    kind: RepositoryKind
    login: bytes = field(default=b"", repr=False)
    """The operator's, as Authorization spells it. It is never shown."""
    is_probe: bool = False
    """Whether only a response's head is wanted, as the origin sent it."""
    is_for_fallback: bool = False
    """Whether a private url holds what a fallback has. Any other holds the origin's alone."""
    version: bytes | None = None
    """For a private index, the version whose url this is. No other is stored there."""
    download_hosts: tuple[HostPattern, ...] = ()
    role: Role = Role.INDEX
    index_seconds: int | None = INDEX_SECONDS
    sends_host: bool = False
    """Whether the origin gets the client's Host. `preserve_host` may only key on it."""
    home: "MirrorRoute | None" = None
    """For the route of a download host, that of its repository."""

    @property
    def mount(self) -> str:
        """The path at which clients find the repository, with no slash at its end."""
        return (self.home or self).prefix.rstrip("/")

    @property
    def place(self) -> str:
        return self.host + self.mount

    @cached_property
    def is_elsewhere(self) -> bool:
        """Whether it leads to a server other than the repository's own."""
        return not any(self.origins[0].is_at(own) for own in (self.home or self).origins)

    @cached_property
    def private(self) -> "MirrorRoute":
        """For what only a client's credentials can fetch."""
        return replace(self, overrides=replace(self.overrides, is_private=True))

    @cached_property
    def private_for_fallback(self) -> "MirrorRoute":
        return replace(self.private, is_for_fallback=True)

    @cached_property
    def has_public_fallbacks(self) -> bool:
        """Whether it has fallbacks, and a client's credentials reach none of them."""
        at_home = any(other.is_at(own) for other in self.fallbacks for own in self.origins)
        return bool(self.fallbacks) and not at_home

    @cached_property
    def uncached(self) -> "MirrorRoute":
        return replace(self, cache=False)

    @cached_property
    def for_probes(self) -> "MirrorRoute":
        return replace(self, cache=False, is_probe=True, hedge=False)

    @cached_property
    def without_fallbacks(self) -> "MirrorRoute":
        return replace(self, fallbacks=())

    def narrowed(self, target: str) -> "MirrorRoute":
        route = self
        if self.kind.has_links and (named := _ON_HOST.match(target, len(self.mount))):
            route = self._of_hosts.get(named[0]) or self._add_host(named)
        return route._by_role[self.kind.role_of(target)]

    def sites(self, authority: str) -> tuple[str, ...]:
        return tuple(route.site(authority) for route in self._by_role.values())

    def may_download_from(self, server: Origin) -> bool:
        return any(pattern.matches(server) for pattern in self.download_hosts)

    def is_web_page(self, target: bytes, status: int, response: Index) -> bool:
        """Whether a page such as a login form has come for a file, with no digest to show it."""
        if self.role is not Role.FILE or status not in FILE_STATUSES:
            return False
        path = target.decode("latin-1")
        is_html = response.get(b"content-type", b"").lower().startswith(b"text/html")
        return is_html and not (_NAMES_A_PAGE.search(path) or self.kind.digest_of(path))

    def _add_host(self, named: re.Match[str]) -> "MirrorRoute":
        if named[0] == VIA_ORIGIN:
            route = replace(self, prefix=f"{self.mount}{VIA_ORIGIN}/", strip_prefix=True, home=self)
            return self._of_hosts.setdefault(VIA_ORIGIN, route)
        server = origin_at(named[1], unquote(named[2]), self.origin_proxy)
        if server is None or not self.may_download_from(server):
            raise ProxyError(403, "this mirror does not download from that host")
        # A client's own login may go back to the repository's host, but the operator's stays
        # within the origin's path.
        own = next((origin for origin in self.origins if origin.is_at(server)), None)
        rules = self.request_rules.headers
        removed = (*rules.remove, *(() if own else ("authorization", "cookie")))
        if len(self._of_hosts) >= _MOST_HOSTS:
            self._of_hosts.clear()
        route = self._of_hosts[named[0]] = replace(
            self,
            origins=(replace(own, path="") if own else server,),
            fallbacks=(),
            prefix=f"{self.mount}{named[0]}/",
            strip_prefix=True,
            request_rules=replace(self.request_rules, headers=HeaderRules((), removed)),
            sends_host=False,
            hedge=False,
            login=b"",
            home=self,
        )
        return route

    @cached_property
    def _of_hosts(self) -> dict[str, "MirrorRoute"]:
        return {}

    @cached_property
    def _by_role(self) -> dict[Role, "MirrorRoute"]:
        headers = self.request_rules.headers
        headers = replace(headers, remove=(*headers.remove, *_NOT_FOR_FILES))
        vary = tuple(name for name in self.overrides.vary if not self._is_for_indexes(name))
        files = replace(
            self,
            role=Role.FILE,
            overrides=replace(self.overrides, default_ttl=None, force_ttl=FILE_SECONDS, vary=vary),
            request_rules=replace(self.request_rules, headers=headers),
            ignore_client_refresh=True,
            preserve_host=self.sends_host,
            compress=False,
        )
        uncached = replace(self, role=Role.UNCACHED, cache=False, login=b"")
        return {Role.INDEX: self, Role.FILE: files, Role.UNCACHED: uncached}

    def _is_for_indexes(self, name: bytes) -> bool:
        """A file is the same in any form that is asked for, and by any way to the proxy."""
        return name in (*self.kind.vary, *TRUSTED_VARY, SCHEME)

    @property
    def _rules(self) -> tuple[object, ...]:
        """A file stays when the download hosts change. An index has its links made anew."""
        if self.role is Role.FILE and self.follow_redirects:
            return replace(self, follow_redirects=())._rules
        return *super()._rules, self.kind.name
