"""The routes of `--forward-hosts`, for clients that send whole URLs, as to an `http_proxy`."""

from dataclasses import dataclass, replace
from functools import cached_property

from dhproxy.http.messages import ProxyError
from dhproxy.server.config.origins import HostPattern, origin_at
from dhproxy.server.config.routes import Route

_MOST_HOSTS = 256


def refusal() -> ProxyError:
    return ProxyError(403, "this proxy forwards only http:// URLs on its --forward-hosts")


@dataclass(frozen=True)
class ForwardHosts:
    hosts: tuple[HostPattern, ...]
    template: Route
    """Each host's route is this one, with that host as its origin."""

    def route_for(self, authority: str) -> Route | None:
        if (route := self._routes.get(authority)) is not None:
            return route
        server = origin_at("http", authority, self.template.origin_proxy)
        if server is None or not any(pattern.matches(server) for pattern in self.hosts):
            return None
        if len(self._routes) >= _MOST_HOSTS:
            self._routes.clear()
        route = replace(self.template, origins=(server,), host=server.authority)
        return self._routes.setdefault(authority, route)

    def has_name(self, name: str) -> bool:
        """On any port."""
        server = origin_at("http", name)
        return server is not None and any(p._replace(port=None).matches(server) for p in self.hosts)

    @cached_property
    def _routes(self) -> dict[str, Route]:
        return {}
