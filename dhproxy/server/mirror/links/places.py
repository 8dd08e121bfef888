"""Where on the proxy the target of an index's link is."""

import re
from contextlib import suppress
from urllib.parse import quote, urljoin

from dhproxy.http import claims
from dhproxy.http.fields import Index
from dhproxy.server.config.mirror_route import HOSTS_PATH, VIA_ORIGIN, MirrorRoute
from dhproxy.server.config.origins import Origin, origin_at
from dhproxy.server.config.repositories.kind import Role

_URL = re.compile(r"(https?)://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_FROM_A_FOLDER = re.compile(r"(/|(?:\.\./){0,16})(\w[^:]*)")
_PREFIX = re.compile(r"(?:/[-\w.~%]+)+", re.ASCII)
_MOST_SERVERS = 64


def public_base(route: MirrorRoute, sent: Index) -> str:
    """What goes before a path on the proxy, given the fields that were meant for the origin.

    Each field that is read here is the proxy's own, the operator's, or part of the cache key.
    """

    def claim(name: bytes) -> str:
        return claims.first(sent, name).decode("latin-1")

    prefix = claim(b"prefix").rstrip("/")
    prefix = prefix if _PREFIX.fullmatch(prefix) else ""
    if not route.kind.absolute_links:
        return prefix
    host, port = claim(b"host"), claim(b"port")
    scheme = "https" if claim(b"proto").lower() == "https" else "http"
    proxy = origin_at(scheme, f"{host}:{port}") or origin_at(scheme, host)
    return proxy.url + prefix if proxy else prefix


class Places:
    """For one index, which came from `url`. `alias` is a Host that the origin was sent."""

    def __init__(self, route: MirrorRoute, url: str, base: str, alias: str = "") -> None:
        self.moved = 0
        self.left_out: set[Origin] = set()
        """The servers that links name, but that the proxy may not contact."""
        self._route = route.home or route
        self._url, self._base, self._alias = url, base, alias.lower()
        self._folders: dict[str, str] = {}
        self._servers: dict[tuple[str, str], tuple[Origin | None, list[Origin], bool]] = {}

    def set_base(self, link: str) -> None:
        with suppress(ValueError):
            self._url, self._folders = urljoin(self._url, link), {}

    def move(self, link: str, is_download: bool = True) -> str:
        """A link that cannot go through the proxy still leads where it did."""
        url = _URL.match(link)
        if url is None and link[:1] not in ("", "#"):
            with suppress(ValueError):
                url = _URL.match(self._resolve(link))
        if url is None:
            return link
        rest = url[3]
        if rest.startswith("/") and "/." in rest:  # Dot segments could leave the origin's path.
            rest = urljoin("http://host", f"/.{rest}").removeprefix("http://host")
        path = self._path_for(url[1].lower(), url[2], rest, is_download)
        moved = url[0] if path is None else self._base + path
        self.moved += moved != link
        return moved

    def blank(self, text: str) -> str:
        self.moved += bool(text)
        return ""

    def move_anchor(self, link: str) -> str:
        """A page may link to anything, so only a link to a file shows a download host."""
        return self.move(link, is_download=False)

    def _resolve(self, link: str) -> str:
        """urljoin is slow, and the links of an index all start from the same few folders."""
        if (plain := _FROM_A_FOLDER.fullmatch(link)) is None:
            return urljoin(self._url, link)
        if (folder := self._folders.get(plain[1])) is None:
            folder = self._folders[plain[1]] = urljoin(self._url, plain[1] or ".")
        return folder + plain[2]

    def _path_for(self, scheme: str, authority: str, rest: str, is_download: bool) -> str | None:
        route = self._route
        server, own, listed = self._servers.get((scheme, authority)) or self._add(scheme, authority)
        for origin in own:
            path = route.target_from(origin, rest)
            if path is None or not route.takes(path + "/") or path.startswith("//"):
                continue
            if path.startswith(HOSTS_PATH, len(route.mount)):  # The origin is a mirror like this.
                return route.mount + VIA_ORIGIN + path[len(route.mount) :]
            return path
        if server is not None and listed:
            # pip would escape a port's colon itself, and so have a copy apart from other clients'.
            return f"{route.mount}{HOSTS_PATH}{scheme}/{quote(server.authority)}{rest}"
        is_new = server not in self.left_out and len(self.left_out) < _MOST_SERVERS
        if server and is_new and (is_download or self._is_file(rest)):
            self.left_out.add(server)
        return None

    def _is_file(self, rest: str) -> bool:
        return self._route.kind.role_of(rest.partition("#")[0]) is Role.FILE

    def _add(self, scheme: str, authority: str) -> tuple[Origin | None, list[Origin], bool]:
        """The server, the route's origins that it stands for, and whether it is a download host."""
        route, server = self._route, origin_at(scheme, authority)
        names = {server.authority, authority.lower()} if server else set()
        origins = route.origins + route.fallbacks
        own = [o for o in origins if o.authority in names or self._alias in names]
        if len(self._servers) >= _MOST_SERVERS:
            self._servers.clear()
        known = server, own, server is not None and route.may_download_from(server)
        self._servers[scheme, authority] = known
        return known
