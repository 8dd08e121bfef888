"""Where on the proxy a URL is that an origin gives as its own, in Location or Content-Location."""

import re

from dhproxy.cache.key import host_name
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import DEFAULT_PORTS, Origin
from dhproxy.server.config.routes import Route, Router

_REFERENCE = re.compile(r"(?:(?:(https?):)?//([^/?#]*)|(?=/))([^#]*)(#.*)?", re.I)
_READS_AS_A_HOST = re.compile(r"/[/\\\s]")


def on_proxy(
    router: Router, route: Route, sender: Origin, host: str, target: str, location: str
) -> str:
    """`location` as a path on the proxy, or unchanged if it has none.

    A path names no host, so a stored copy suits every client. `host` is the Host that was sent in
    place of the origin's own, if any, and `target` is the client's.
    """
    if (reference := _REFERENCE.fullmatch(location)) is None:
        return location
    scheme, authority, place, fragment = reference.groups("")
    place = place if place.startswith("/") else f"/{place}"
    for origin in (sender,) if reference[2] is None else (sender, *route.origins, *route.fallbacks):
        scheme_meant = scheme.lower() or origin.scheme
        if reference[2] is not None and not _is_own(route, origin, host, scheme_meant, authority):
            continue
        public = _public_target(router, route, origin, place)
        # An origin that sends its clients to HTTPS would otherwise send them round in a circle.
        if public is not None and (public != target or scheme_meant == origin.scheme):
            return ("/." if _READS_AS_A_HOST.match(public) else "") + public + fragment
    return location


def _is_own(route: Route, origin: Origin, host: str, scheme: str, authority: str) -> bool:
    """The scheme need not be the origin's, since it may have taken it from X-Forwarded-Proto."""
    own = [origin.authority, f"{origin.authority}:{DEFAULT_PORTS[scheme]}"]
    if origin.port == DEFAULT_PORTS[scheme]:
        own.append(origin.authority.removesuffix(f":{origin.port}"))
    if host and origin.port not in DEFAULT_PORTS.values():
        own.append(f"{host_name(host)}:{origin.port}")  # As nginx redirects to a folder.
    # The client's own host needs no rewriting, unless the path that follows it does.
    if host and (not route.preserve_host or origin.path or route.strip_prefix):
        own.append(host)
    return authority.lower() in own


def _public_target(router: Router, route: Route, origin: Origin, place: str) -> str | None:
    """The target that the proxy passes on as `place`. Another route may be the one that does."""
    for other in (route, *router.routes):
        if _host_set_by(other) != _host_set_by(route):
            continue  # It leads to another site of that server.
        for member in other.origins + other.fallbacks:
            if (member.authority, member.socket) != (origin.authority, origin.socket):
                continue
            public = other.target_from(member, place)
            try:
                if public is not None and router.choose(route.host, public) is other:
                    return public
            except ProxyError:
                continue
    return None


def _host_set_by(route: Route) -> list[bytes]:
    return [value for name, value in route.request_rules.headers.set if name.lower() == b"host"]
