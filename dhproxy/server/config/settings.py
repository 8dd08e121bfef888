"""Every setting of `dhproxy serve`. Flags, variables and file keys all come from this table."""

# ruff: noqa: RUF009 - each call in Settings returns a dataclass field

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

from dhproxy.server.config.endpoints import Endpoint
from dhproxy.server.config.forward_hosts import ForwardHosts
from dhproxy.server.config.kinds import (
    ADDRESS,
    CACHED_METHODS,
    COUNT,
    DURATION,
    ENDPOINTS,
    FILE,
    FILES,
    FOLDER,
    HOSTS,
    INTERIM,
    KEY_HEADERS,
    LOG_FORMAT,
    LOGINS,
    MIRRORS,
    NAME,
    NAMES,
    NETWORKS,
    ORIGINS,
    PERCENTAGE,
    PRESET,
    PRIVATE_HEADERS,
    PROXY,
    PUBLIC_HEADERS,
    RATE,
    REQUEST_HEADER,
    REQUEST_HEADER_NAMES,
    RESPONSE_HEADER,
    RESPONSE_HEADER_NAMES,
    SIZE,
    SWITCH,
    TAG_HEADERS,
    TIMEOUT,
    TLS_NAME,
    TOKEN,
    Kind,
    Network,
)
from dhproxy.server.config.origins import ForwardProxy, HostPattern, Origin
from dhproxy.server.config.repositories.table import Mirror
from dhproxy.server.config.routes import Route
from dhproxy.units import Address


class Spec(NamedTuple):
    kind: Kind
    default: str | None
    help: str
    group: str


def _group(group: str) -> Callable[[Kind, str | None, str], Any]:
    def setting(kind: Kind, default: str | None, help: str) -> Any:
        value = () if kind is FILES else None if default is None else kind.parse(default)
        return field(default=value, metadata={"spec": Spec(kind, default, help, group)})

    return setting


_route, _address, _cache = _group("Origin"), _group("Listeners"), _group("Cache")
_rule, _mirror = _group("Rules"), _group("Mirrors")
_Headers = tuple[tuple[bytes, bytes], ...]
_limit, _output, _slotted = _group("Limits"), _group("Records"), _group("Slotted time")


@dataclass(frozen=True, kw_only=True)
class Settings:
    preset: str | None = _route(PRESET, None, "site or mirror: settings that go together.")
    origin: tuple[Origin, ...] | None = _route(ORIGINS, None, "The server to cache, or a pool.")
    default_ttl: float | None = _route(DURATION, None, "Lifetime where the origin states none.")
    force_ttl: float | None = _route(DURATION, None, "Lifetime in place of the origin's.")
    negative_ttl: float = _route(DURATION, "10s", "The longest unstated lifetime of an error.")
    ignore_query: tuple[str, ...] = _route(NAMES, "", "Query parameters to drop, such as utm_*.")
    cache: bool = _route(SWITCH, "true", "Use the cache. Without it, every request passes.")
    coalesce: bool = _route(SWITCH, "true", "Let requests for one key share a fetch.")
    preserve_host: bool = _route(SWITCH, "false", "Forward the client's Host, and key on it.")
    trust_forwarded: bool = _route(SWITCH, "false", "Pass on X-Forwarded-* from a proxy in front.")
    compress: bool = _route(SWITCH, "false", "Compress text with gzip, br or zstd.")
    rewrite_redirects: bool = _route(SWITCH, "true", "Keep an origin's redirects on the proxy.")
    follow_redirects: tuple[HostPattern, ...] = _route(HOSTS, "", "Hosts to follow redirects to.")
    origin_ca: str | None = _route(FILE, None, "Trust these certificates for HTTPS origins.")
    origin_name: str | None = _route(TLS_NAME, None, "The origin's name to send and verify in TLS.")
    origin_proxy: ForwardProxy | None = _route(PROXY, None, "Reach origins by this HTTP proxy.")
    fallback_origin: tuple[Origin, ...] | None = _route(ORIGINS, None, "Ask here after a 404.")
    hedge: bool = _route(SWITCH, "false", "Ask a second time when a fetch is unusually slow.")

    mirror: tuple[Mirror, ...] = _mirror(
        MIRRORS, "", "Serve a package repository at /KIND/, as in pypi=URL. Repeat it for more."
    )
    mirror_login: tuple[tuple[str, str], ...] = _mirror(
        LOGINS,
        "",
        "Where a mirror's USER:PASSWORD or token is, as in oci=FILE or npm=env:VARIABLE. Every"
        " client can then have what that login can read.",
    )
    download_hosts: tuple[HostPattern, ...] = _mirror(
        HOSTS, "", "Other hosts to which a repository's links and redirects may lead the proxy."
    )
    forward_hosts: tuple[HostPattern, ...] = _mirror(
        HOSTS, "", "Serve http_proxy clients, such as apt, for these hosts and no others."
    )

    drop_cookies: tuple[str, ...] = _rule(NAMES, "", "Cookies to remove from requests.")
    keep_cookies: tuple[str, ...] = _rule(
        NAMES, "", "Remove all other cookies, except from a request that bypasses the cache."
    )
    bypass_cookies: tuple[str, ...] = _rule(NAMES, "", "A request with one passes the cache by.")
    set_request_header: _Headers = _rule(REQUEST_HEADER, "", "Send this to the origin.")
    remove_request_header: tuple[str, ...] = _rule(REQUEST_HEADER_NAMES, "", "Remove these.")
    set_response_header: _Headers = _rule(RESPONSE_HEADER, "", "Set this, before any storing.")
    remove_response_header: tuple[str, ...] = _rule(RESPONSE_HEADER_NAMES, "", "Remove these.")
    sort_query: bool = _rule(SWITCH, "false", "Key on the query's parameters in any order.")
    unkeyed_query: tuple[str, ...] = _rule(NAMES, "", "Parameters to forward, but not key on.")
    key_header: tuple[str, ...] = _rule(KEY_HEADERS, "", "Request headers to key on.")
    cache_methods: tuple[bytes, ...] = _rule(
        CACHED_METHODS, "", "Coalesce and store POST or QUERY requests, keyed by their bodies."
    )
    per_user: bool = _rule(
        SWITCH, "false", "Keep a copy for each set of credentials, even of private responses."
    )
    tag_header: tuple[str, ...] = _rule(TAG_HEADERS, "", "Response headers with tags to purge by.")
    private_header: tuple[str, ...] = _rule(PRIVATE_HEADERS, "", "Headers that name a user.")
    public_header: tuple[str, ...] = _rule(PUBLIC_HEADERS, "", "Headers that name no user.")
    ignore_client_refresh: bool = _rule(SWITCH, "false", "A client's reload starts no fetch.")
    stale_while_revalidate: float | None = _rule(DURATION, None, "Where the origin states none.")
    stale_if_error: float | None = _rule(DURATION, None, "The same, whatever clients ask.")
    force_stale: bool = _rule(
        SWITCH, "false", "While the origin fails, serve even public pages that forbid stale use."
    )

    listen: tuple[Endpoint, ...] = _address(
        ENDPOINTS,
        "127.0.0.1:8080",
        "Where clients connect. Repeat it for more. With http:// in front, it never has TLS.",
    )
    admin: Address = _address(ADDRESS, "127.0.0.1:8081", "Metrics, health, status page and purge.")
    admin_token: str | None = _address(TOKEN, None, "Needed to purge, unless on loopback.")
    purge_from: tuple[Network, ...] = _address(
        NETWORKS, "", "Addresses and networks that may send PURGE and BAN to the clients' port."
    )
    tls_cert: tuple[str, ...] = _address(
        FILES, None, "Serve HTTPS with this PEM certificate chain. Repeat it for more names."
    )
    tls_key: tuple[str, ...] = _address(
        FILES, None, "The private key of each --tls-cert, if that file does not hold it."
    )
    https_redirect: bool = _address(
        SWITCH, "false", "Redirect plain HTTP to HTTPS, except for ACME's challenges."
    )
    http2: bool = _address(SWITCH, "true", "Offer HTTP/2, by ALPN or by prior knowledge.")
    interim: str = _address(INTERIM, "http2", "Who gets 1xx responses: http2, always or never.")

    k: int = _cache(COUNT, "10000", "The most entries to store.")
    max_bytes: int = _cache(SIZE, "256MiB", "The most bytes to keep in memory.")
    max_object_bytes: int = _cache(SIZE, "32MiB", "The largest body to keep in memory.")
    cache_dir: str | None = _cache(FOLDER, None, "Keep entries of every size in this folder.")
    max_disk_bytes: int = _cache(SIZE, "10GiB", "The most bytes to keep there.")
    max_temp_bytes: int = _cache(SIZE, "4GiB", "The most in files for long bodies not stored.")
    policy: str = _cache(NAME, "lru", "The eviction policy, such as lru or adaptive.")
    fetch_ahead: float | None = _cache(
        PERCENTAGE, None, "Refresh and prefetch pages, with this many more fetches, such as 25%."
    )
    shadow: tuple[str, ...] = _cache(NAMES, "", "Policies to try on live traffic, keys only.")
    grace: float = _cache(DURATION, "10s", "Use stale entries this long while the origin is down.")
    snapshot: str | None = _cache(FILE, None, "Keep the cache in this file across restarts.")
    snapshot_interval: float = _cache(TIMEOUT, "5m", "How often to save it while running.")

    origin_rate: float | None = _limit(RATE, None, "The most fetches to begin a second.")
    max_fetches: int = _limit(COUNT, "10000", "The most fetches at once. More are queued.")
    max_waiters: int = _limit(COUNT, "10000", "The most requests to join one fetch.")
    max_connections: int = _limit(COUNT, "20000", "The most client connections.")
    queue_timeout: float = _limit(TIMEOUT, "30s", "The longest wait for a turn to fetch.")
    connect_timeout: float = _limit(TIMEOUT, "5s", "To connect to an origin.")
    origin_keepalive_time: float = _limit(DURATION, "30s", "Use a connection to one this long.")
    first_byte_timeout: float = _limit(TIMEOUT, "30s", "From a request to its response's head.")
    between_bytes_timeout: float = _limit(TIMEOUT, "30s", "The longest silence within a body.")
    stream_timeout: float = _limit(TIMEOUT, "1h", "The same for event streams and WebSockets.")
    abandoned_timeout: float = _limit(TIMEOUT, "30s", "For a fetch that nobody waits for.")
    client_timeout: float = _limit(TIMEOUT, "30s", "To send a head, or to stall within a body.")
    idle_timeout: float = _limit(TIMEOUT, "75s", "For a client connection between requests.")
    drain_delay: float = _limit(DURATION, "0s", "After SIGTERM, fail /healthz but go on accepting.")
    drain_timeout: float = _limit(DURATION, "30s", "Then wait this long for requests in flight.")

    access_log: str | None = _output(FILE, None, "Append a line for each request; - is stdout.")
    access_log_format: str = _output(LOG_FORMAT, "combined", "combined or json.")
    record: str | None = _output(FILE, None, "Append live traffic to this trace.")

    slot: float | None = _slotted(TIMEOUT, None, "Admit one request in each slot of this length.")
    Z: int | None = _slotted(COUNT, None, "The slots that a fetch takes.")
    backend_delay: float | None = _slotted(TIMEOUT, None, "The same as a time, rounded up.")

    routes: tuple[Route, ...] = ()
    forwarding: ForwardHosts | None = None
    from_preset: tuple[tuple[str, str], ...] = ()
    """The names and texts of the settings that the preset gave."""

    def has_tls(self, endpoint: Endpoint) -> bool:
        return bool(self.tls_cert) and endpoint.scheme != "http"

    @property
    def origins(self) -> list[Origin]:
        """Those of all routes."""
        return [*{origin.url: origin for route in self.routes for origin in route.origins}.values()]

    @property
    def slots_per_fetch(self) -> int | None:
        if self.slot is None or self.backend_delay is None:
            return self.Z
        return max(1, math.ceil(round(self.backend_delay / self.slot, 9)))

    @property
    def stored_bytes(self) -> int:
        """The budget within which the policy evicts."""
        return self.max_disk_bytes if self.cache_dir else self.max_bytes

    @cached_property
    def largest_entry(self) -> int:
        return self.max_disk_bytes if self.cache_dir else self.max_object_bytes

    @cached_property
    def retained_bytes(self) -> int:
        """The longest body that a fetch keeps in memory. A longer one goes into a file."""
        return max(min(self.max_object_bytes, self.max_bytes), 8 * 2**20)

    @property
    def flight_bytes(self) -> int:
        """What all fetches together may keep."""
        return max(self.max_bytes // 4, self.retained_bytes)


SPECS: dict[str, Spec] = {f.name: f.metadata["spec"] for f in fields(Settings) if f.metadata}
PER_ROUTE = (
    "origin",
    "default_ttl",
    "force_ttl",
    "ignore_query",
    "cache",
    "coalesce",
    "preserve_host",
    "compress",
    "negative_ttl",
    "rewrite_redirects",
    "follow_redirects",
    "download_hosts",
    "origin_name",
    "origin_proxy",
    "fallback_origin",
    "hedge",
    *(name for name, spec in SPECS.items() if spec.group == "Rules"),
)
ALIASES = {"max_entries": "k"}
NEED_RESTART = ("listen", "admin", "cache_dir", "snapshot", "slot", "Z", "backend_delay")


def aliases_of(name: str) -> list[str]:
    return [alias for alias, meant in ALIASES.items() if meant == name]


def flag_of(name: str) -> str:
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def variable_of(name: str) -> str:
    return f"DHPROXY_{name.upper()}"
