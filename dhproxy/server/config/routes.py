"""Which origin serves a request, and under which url it is cached."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Protocol
from urllib.parse import quote, unquote

from dhproxy.cache.key import host_name, normal_target, split_url
from dhproxy.cache.partition import plain_url
from dhproxy.cache.purge import Purge, Scope
from dhproxy.http import claims
from dhproxy.http.cache_meta import Overrides
from dhproxy.http.credentials import USUAL_RULES, CredentialRules
from dhproxy.http.messages import ProxyError
from dhproxy.http.rules import HeaderRules, QueryRules, RequestRules, hidden_among
from dhproxy.server.config.origins import ForwardProxy, HostPattern, Origin
from dhproxy.server.config.path_patterns import PatternIndex
from dhproxy.server.config.prefix_index import PrefixIndex
from dhproxy.server.config.presets import cookies_as_first_released

_DOT_SEGMENT = re.compile(r"[/\\]\.\.(?:[/\\;]|$)")


@dataclass(frozen=True, kw_only=True)
class Route:
    origins: tuple[Origin, ...]
    """A pool of equal servers, or one."""
    host: str = ""
    """A name, `*.` and a name, or empty for any."""
    prefix: str = "/"
    paths: tuple[str, ...] = ()
    """Patterns, of which the path must match one if there are any. See `path_patterns`."""
    name: str = field(default="", repr=False)
    """The operator's, or empty."""
    strip_prefix: bool = False
    overrides: Overrides = Overrides()  # noqa: RUF009 - frozen
    query: QueryRules = QueryRules()  # noqa: RUF009
    request_rules: RequestRules = RequestRules()  # noqa: RUF009
    response_rules: HeaderRules = HeaderRules()  # noqa: RUF009
    credentials: CredentialRules = USUAL_RULES
    ignore_client_refresh: bool = False
    cache: bool = True
    coalesce: bool = True
    preserve_host: bool = False
    compress: bool = False
    rewrite_redirects: bool = True
    follow_redirects: tuple[HostPattern, ...] = ()
    redirect_fields: tuple[bytes, ...] = ()
    """Fields of an origin's redirect that go with the response that it led to."""
    fallbacks: tuple[Origin, ...] = ()
    """Asked in turn after a 404."""
    origin_proxy: ForwardProxy | None = None
    hedge: bool = False
    is_mirror: bool = False
    cache_methods: tuple[bytes, ...] = ()
    per_user: bool = False
    only_https: bool = False
    """Plain requests are redirected, so a page that was fetched for one will not do."""

    @cached_property
    def id(self) -> str:
        """The origins, and then all else that shapes an entry. See `accepts_entry_from`."""
        return f"{','.join(sorted(self._members))} {self._shapes[0]}"

    @cached_property
    def for_one_user(self) -> "Route":
        """Its pages hold secrets, which compression could give away by their lengths (BREACH)."""
        overrides = replace(self.overrides, is_private=True, own_copy=True)
        return replace(self, overrides=overrides, compress=False)

    @cached_property
    def hidden_tags(self) -> frozenset[bytes]:
        """The tag headers that clients do not get. Entries keep them, since a 304 may have none."""
        return hidden_among(self.response_rules, self.overrides.tag_headers)

    def accepts_entry_from(self, route_id: str) -> bool:
        """Whether an entry from `route_id` is one that this route could have made.

        A pool's members are equal, so one in common shows that it is the same site.
        """
        if route_id == self.id:
            return True
        pool, _, shape = route_id.partition(" ")
        return shape in self._shapes and not self._members.isdisjoint(pool.split(","))

    @cached_property
    def authorities(self) -> str:
        """The same for all routes that lead to the same servers."""
        return " ".join(origin.authority for origin in self.origins)

    @cached_property
    def _members(self) -> frozenset[str]:
        return frozenset(quote(origin.url, safe="/:%[]") for origin in self.origins)

    @cached_property
    def _shapes(self) -> tuple[str, ...]:
        """Today's, and that in a snapshot of version 1, which had no rules or lifetimes."""
        keyed = ["preserve-host"] * self.preserve_host + [*map(bytes.decode, self.overrides.vary)]
        lifetimes = self.overrides.default_ttl, self.overrides.force_ttl
        shaping = (*self._rules, lifetimes, any(lifetimes) and self.overrides.negative_ttl)
        shape = " ".join([*keyed, f"#{blake2b(repr(shaping).encode(), digest_size=8).hexdigest()}"])
        return (shape,) if any(self._rules) else (shape, " ".join(keyed))

    @property
    def _rules(self) -> tuple[object, ...]:
        """Those that shape an entry, as plain values that a later release can spell alike."""
        request, response = astuple(self.request_rules), astuple(self.response_rules)
        query = self.query.unkeyed, self.query.sort
        redirects = (
            not self.rewrite_redirects,
            [*map(tuple, self.follow_redirects)],
            *map(str, self.fallbacks),
        )
        cookies = cookies_as_first_released(request[0]), request[1]
        named = astuple(self.credentials) if self.credentials != USUAL_RULES else ()
        named += tuple(sorted(map(bytes.decode, self.overrides.tag_headers)))
        # An older release then drops these entries, which its purges would not reach.
        keyed = request[3], tuple(sorted(map(bytes.decode, self.cache_methods))), self.per_user
        named += (keyed,) if any(keyed) else ()
        named += ("only-https",) * self.only_https
        return *cookies, *request[2], *response, *query, self._stripped, *redirects, *named

    @cached_property
    def _stripped(self) -> str:
        return self.prefix.rstrip("/") if self.strip_prefix else ""

    @cached_property
    def origin_host(self) -> str:
        return self.origins[0].authority

    def narrowed(self, target: str) -> "Route":
        """The route for one target that this one takes. Only a mirror's differs."""
        return self

    def takes(self, target: str) -> bool:
        """By prefix. One that is stripped counts in whole segments, so that a path is left."""
        if self.prefix == "/":
            return True
        end = len(self._stripped)
        return target.startswith(self.prefix) and (not end or target[end : end + 1] in "/?")

    def target_at(self, origin: Origin, target: bytes) -> bytes:
        """A client's target as `origin` knows it."""
        if not (origin.path or self._stripped) or target == b"*":
            return target
        target = origin.path.encode() + target[len(self._stripped) :]
        return target if target.startswith(b"/") else b"/" + target

    def target_from(self, origin: Origin, target: str) -> str | None:
        """The reverse of `target_at`. None for one outside the origin's path."""
        rest = target[len(origin.path) :]
        if not (target.startswith(origin.path) and rest[:1] in "/?"):
            return None
        if not rest.startswith("/") and self.prefix != self._stripped:
            rest = f"/{rest}"
        return self._stripped + rest

    def serves(self, name: str) -> bool:
        return self.host in ("", name) or (self.host[0] == "*" and name.endswith(self.host[1:]))

    def site(self, authority: str) -> str:
        return authority if self.preserve_host else self.host

    def sites(self, authority: str) -> tuple[str, ...]:
        """Its own and those of the routes that it narrows to."""
        return (self.site(authority),)


class _Place:
    """The routes with one host and one prefix."""

    def __init__(self, routes: list[Route]) -> None:
        self._plain = [route for route in routes if not route.paths]
        patterns = [(pattern, route) for route in routes for pattern in route.paths]
        self._patterns = PatternIndex(patterns) if patterns else None

    def choose(self, target: str) -> Route | None:
        for route in self._patterns.find(target) if self._patterns else ():
            if route.takes(target):
                return route
        for route in self._plain:
            if route.takes(target):
                return route
        return None


class _Table:
    """Finds the most specific route: by host, then by prefix, then by pattern."""

    def __init__(self, routes: Sequence[Route]) -> None:
        grouped: dict[str, dict[str, list[Route]]] = {}
        for route in routes:
            grouped.setdefault(route.host, {}).setdefault(route.prefix, []).append(route)
        # The root takes any target, and `*` too.
        hosts = {
            host: PrefixIndex((p if p != "/" else "", _Place(same)) for p, same in places.items())
            for host, places in grouped.items()
        }
        self._wildcards = PrefixIndex((h[:0:-1], hosts[h]) for h in hosts if h[:1] in ("", "*"))
        self._by_name = {h: (hosts[h], *self._wildcards.find(h[::-1])) for h in hosts if h}

    def find(self, name: str, target: str) -> Route | None:
        for places in self._by_name.get(name) or self._wildcards.find(name[::-1]):
            for place in places.find(target):
                if (route := place.choose(target)) is not None:
                    return route
        return None


class Forwarding(Protocol):
    """See `forward_hosts`."""

    def route_for(self, authority: str) -> Route | None: ...

    def has_name(self, name: str) -> bool: ...


class Router:
    def __init__(self, routes: Sequence[Route], forwarding: Forwarding | None = None) -> None:
        self.forwarding = forwarding
        self.routes = sorted(routes, key=_specificity, reverse=True)
        self._forwarded_queries = {r.query for r in routes if claims.are_keyed(r.overrides.vary)}
        self._table = _Table(routes)
        self._by_path = any(
            r.prefix != "/" or r.paths or any(o.path for o in r.origins + r.fallbacks)
            for r in routes
        )
        is_simple = not self._by_path and all(type(r) is Route and not r.host for r in routes)
        self._only = routes[0] if routes and is_simple else None

    def resolve(self, authority: str, target: str) -> tuple[Route, str]:
        """The route and the url."""
        route = self._only or self.choose(host_name(authority), target).narrowed(target)
        if "?" in target and route.query.active:
            target = route.query.for_key(target)
        return route, (authority if route.preserve_host else route.host) + target

    def resolve_forwarded(self, authority: str, target: str) -> tuple[Route, str] | None:
        """The same for a request with a whole URL. None unless that is on a forward host."""
        if self.forwarding is None or (route := self.forwarding.route_for(authority)) is None:
            return None
        route = route.narrowed(target)
        return route, route.host + route.query.for_key(target)

    def route_of(self, url: str, route_id: str) -> Route | None:
        """The route that would make such an entry for `url` today, if any would."""
        try:
            found = self.resolve_forwarded(*split_url(url))
            if found is None or not found[0].accepts_entry_from(route_id):
                found = self.resolve(*split_url(url))
            route, current = found
        except ProxyError:
            return None
        return (
            route
            if route.cache and route.accepts_entry_from(route_id) and current == plain_url(url)
            else None
        )

    def leads_to(self, url: str, route_id: str) -> bool:
        return self.route_of(url, route_id) is not None

    def current_route_id(self, url: str, route_id: str) -> str | None:
        """None if such an entry may not stay. One that does takes today's route_id, so that it
        outlasts a pool whose members are all replaced, one after another.
        """
        route = self.route_of(url, route_id)
        return route.id if route else None

    def purges(self, scope: Scope, value: str = "", authority: str | None = None) -> set[Purge]:
        """What to purge so as to reach `value` as clients of that host, or of any, know it."""
        purges = self._purges_by_route(scope, value, authority)
        if self.forwarding and authority is None:
            purges.add(Purge(scope, value, None))
        elif self.forwarding and authority and self.forwarding.has_name(host_name(authority)):
            purges.add(Purge(scope, value, frozenset({host_name(authority)})))
        if authority is not None:  # Behind a balancer, any route may have served that host.
            hosts = frozenset({claims.HOST_MARK + host_name(authority)})
            for query in self._forwarded_queries:
                keyed = query.for_key(value) if scope is Scope.URL else value
                purges.add(Purge(scope, keyed, hosts))
        return purges

    def _purges_by_route(self, scope: Scope, value: str, authority: str | None) -> set[Purge]:
        routes, hosts = self.routes, None
        if authority is not None:
            name = host_name(authority)
            if scope is Scope.URL:
                routes = [route] if (route := self._table.find(name, value)) else []
            else:
                routes = self._routes_under(name, f"{value}*" if scope is Scope.PREFIX else "*")
            hosts = frozenset(site for route in routes for site in route.sites(name))
        if scope is not Scope.URL:
            return {Purge(scope, value, hosts)}
        path = normal_target(value)
        routes = [route for route in routes if path.startswith(normal_target(route.prefix))]
        purges = {Purge(scope, route.query.for_key(value), hosts) for route in routes}
        # Never none, since a snapshot may hold the page under other routes.
        return purges or {Purge(scope, value, frozenset())}

    def _routes_under(self, name: str, reach: str) -> list[Route]:
        """Those of a host, up to the first that takes all of `reach` and so hides the rest."""
        routes = []
        for route in self.routes:
            if route.serves(name):
                routes.append(route)
                if route.takes(reach) and not route.paths:
                    break
        return routes

    def choose(self, name: str, target: str) -> Route:
        # The origin gets the target as it came, and would resolve it to outside its path.
        if self._by_path and _DOT_SEGMENT.search(unquote(target.partition("?")[0])):
            raise ProxyError(400, "a path with `..` in it cannot be routed")
        if (route := self._table.find(name, target)) is None:
            raise ProxyError(404, "no route serves this host and path")
        return route


def _specificity(route: Route) -> tuple[bool, int, int, bool]:
    return route.host[:1] not in ("", "*"), len(route.host), len(route.prefix), bool(route.paths)
