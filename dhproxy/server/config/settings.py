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
    preset: str | None = _route(PRESET, None, "A set of settings for one use: site or mirror.")
    origin: tuple[Origin, ...] | None = _route(
        ORIGINS, None, "The URL of the server to cache. Repeat it for a pool."
    )
    default_ttl: float | None = _route(
        DURATION, None, "The lifetime of a response that states none."
    )
    force_ttl: float | None = _route(
        DURATION, None, "The lifetime of every public response, in place of the origin's."
    )
    negative_ttl: float = _route(
        DURATION, "10s", "The longest lifetime of an error, such as 404, that states none."
    )
    ignore_query: tuple[str, ...] = _route(
        NAMES, "", "Query parameters to drop from the cache key and the request, such as utm_*."
    )
    cache: bool = _route(
        SWITCH, "true", "Use the cache. With --no-cache, every request goes to the origin."
    )
    coalesce: bool = _route(SWITCH, "true", "Let requests for one key share a fetch.")
    preserve_host: bool = _route(
        SWITCH, "false", "Forward the client's Host, and add it to the cache key."
    )
    trust_forwarded: bool = _route(
        SWITCH, "false", "Believe and pass on X-Forwarded-* headers from a balancer in front."
    )
    compress: bool = _route(SWITCH, "false", "Compress text with gzip, br or zstd.")
    rewrite_redirects: bool = _route(
        SWITCH, "true", "Point the origin's own URLs in Location at the proxy."
    )
    follow_redirects: tuple[HostPattern, ...] = _route(
        HOSTS, "", "Follow redirects to these hosts, and store the answer under the first URL."
    )
    origin_ca: str | None = _route(
        FILE, None, "A PEM file of the certificates to trust for HTTPS origins."
    )
    origin_name: str | None = _route(TLS_NAME, None, "The origin's name to send and verify in TLS.")
    origin_proxy: ForwardProxy | None = _route(
        PROXY, None, "The URL of an HTTP proxy through which to reach origins."
    )
    fallback_origin: tuple[Origin, ...] | None = _route(
        ORIGINS, None, "The URL of a server to ask next after a 404. Repeat it for more."
    )
    hedge: bool = _route(SWITCH, "false", "Ask a second time when a fetch is unusually slow.")

    mirror: tuple[Mirror, ...] = _mirror(
        MIRRORS,
        "",
        "Serve a package repository at /KIND/, as in pypi=URL. Repeat it for more. It implies "
        "--preset mirror.",
    )
    mirror_login: tuple[tuple[str, str], ...] = _mirror(
        LOGINS,
        "",
        "Where a mirror's USER:PASSWORD or token is, as in oci=FILE or npm=env:VARIABLE. Every "
        "client can then have what that login can read.",
    )
    download_hosts: tuple[HostPattern, ...] = _mirror(
        HOSTS, "", "Other hosts to which a repository's links and redirects may lead the proxy."
    )
    forward_hosts: tuple[HostPattern, ...] = _mirror(
        HOSTS,
        "",
        "Serve http_proxy clients, such as apt, for these hosts. A proxy request for any other "
        "host gets 403.",
    )

    drop_cookies: tuple[str, ...] = _rule(NAMES, "", "Cookies to remove from requests.")
    keep_cookies: tuple[str, ...] = _rule(
        NAMES, "", "The only cookies to keep in requests, except in one that bypasses the cache."
    )
    bypass_cookies: tuple[str, ...] = _rule(
        NAMES, "", "Cookies with which a request bypasses the cache."
    )
    set_request_header: _Headers = _rule(
        REQUEST_HEADER, "", "A header to send to the origin, as 'Name: value'."
    )
    remove_request_header: tuple[str, ...] = _rule(
        REQUEST_HEADER_NAMES, "", "Headers to remove from requests."
    )
    set_response_header: _Headers = _rule(
        RESPONSE_HEADER,
        "",
        "A header to set in responses before they are stored, as 'Name: value'.",
    )
    remove_response_header: tuple[str, ...] = _rule(
        RESPONSE_HEADER_NAMES,
        "",
        "Headers to remove from responses. A --tag-header still works for purging.",
    )
    sort_query: bool = _rule(
        SWITCH, "false", "Give the same cache key to a query's parameters in any order."
    )
    unkeyed_query: tuple[str, ...] = _rule(
        NAMES, "", "Query parameters to forward, but leave out of the cache key."
    )
    key_header: tuple[str, ...] = _rule(KEY_HEADERS, "", "Request headers to add to the cache key.")
    cache_methods: tuple[bytes, ...] = _rule(
        CACHED_METHODS, "", "Coalesce and store POST or QUERY requests, keyed by their bodies."
    )
    per_user: bool = _rule(
        SWITCH, "false", "Keep a copy for each set of credentials, even of private responses."
    )
    tag_header: tuple[str, ...] = _rule(
        TAG_HEADERS,
        "",
        "Response headers, such as Surrogate-Key, whose words are groups to purge by.",
    )
    private_header: tuple[str, ...] = _rule(
        PRIVATE_HEADERS, "", "Request headers that name a user, besides the well-known ones."
    )
    public_header: tuple[str, ...] = _rule(
        PUBLIC_HEADERS, "", "Request headers that name no user, though their names suggest it."
    )
    ignore_client_refresh: bool = _rule(
        SWITCH, "false", "Answer a browser's reload from the cache."
    )
    stale_while_revalidate: float | None = _rule(
        DURATION,
        None,
        "How long to serve an expired response while it is refreshed. The origin's own time wins.",
    )
    stale_if_error: float | None = _rule(
        DURATION,
        None,
        "How long to serve an expired response while the origin fails. The origin's own time wins.",
    )
    force_stale: bool = _rule(
        SWITCH,
        "false",
        "While the origin fails, serve even public pages that say no-cache, must-revalidate or "
        "proxy-revalidate.",
    )

    listen: tuple[Endpoint, ...] = _address(
        ENDPOINTS,
        "127.0.0.1:8080",
        "The address for clients. Repeat it for more. With http:// in front, it never has TLS.",
    )
    admin: Address = _address(
        ADDRESS, "127.0.0.1:8081", "The address for the status page, metrics, health and purging."
    )
    admin_token: str | None = _address(
        TOKEN,
        None,
        "The token for purging and the status page, which otherwise work only on loopback.",
    )
    purge_from: tuple[Network, ...] = _address(
        NETWORKS, "", "Addresses and networks that may send PURGE and BAN to the clients' port."
    )
    tls_cert: tuple[str, ...] = _address(
        FILES, None, "A PEM certificate chain with which to serve HTTPS. Repeat it for more names."
    )
    tls_key: tuple[str, ...] = _address(
        FILES,
        None,
        "The private key of each --tls-cert, in the same order, if that file does not hold it.",
    )
    https_redirect: bool = _address(
        SWITCH, "false", "Redirect plain HTTP to HTTPS, except for ACME's challenges."
    )
    http2: bool = _address(SWITCH, "true", "Offer HTTP/2, by ALPN or by prior knowledge.")
    interim: str = _address(
        INTERIM, "http2", "Which clients get 1xx responses: http2, always or never."
    )

    k: int = _cache(COUNT, "10000", "The most entries to store.")
    max_bytes: int = _cache(SIZE, "256MiB", "The most bytes to keep in memory.")
    max_object_bytes: int = _cache(SIZE, "32MiB", "The largest body to keep in memory.")
    cache_dir: str | None = _cache(FOLDER, None, "A folder in which to keep entries of every size.")
    max_disk_bytes: int = _cache(SIZE, "10GiB", "The most bytes to keep in --cache-dir.")
    max_temp_bytes: int = _cache(
        SIZE,
        "4GiB",
        "The most in temporary files, for long bodies that are being read but are not stored.",
    )
    policy: str = _cache(NAME, "lru", "The eviction policy, such as lru or adaptive.")
    fetch_ahead: float | None = _cache(
        PERCENTAGE,
        None,
        "Refresh and prefetch pages, with up to this many more fetches, such as 25%.",
    )
    shadow: tuple[str, ...] = _cache(
        NAMES, "", "Policies to simulate on live traffic, for comparison."
    )
    grace: float = _cache(
        DURATION, "10s", "How long to serve an expired response while the origin cannot be reached."
    )
    snapshot: str | None = _cache(
        FILE, None, "A file in which to keep a cache with no --cache-dir across restarts."
    )
    snapshot_interval: float = _cache(
        TIMEOUT, "5m", "How often to save the --snapshot while running."
    )

    origin_rate: float | None = _limit(RATE, None, "The most fetches to begin each second.")
    max_fetches: int = _limit(COUNT, "10000", "The most fetches at once. More are queued.")
    max_waiters: int = _limit(COUNT, "10000", "The most requests to join one fetch.")
    max_connections: int = _limit(COUNT, "20000", "The most client connections.")
    queue_timeout: float = _limit(TIMEOUT, "30s", "The longest wait for a turn to fetch.")
    connect_timeout: float = _limit(
        TIMEOUT, "5s", "The longest wait for a connection to an origin."
    )
    origin_keepalive_time: float = _limit(
        DURATION, "30s", "The age at which a connection to an origin is no longer kept."
    )
    first_byte_timeout: float = _limit(
        TIMEOUT, "30s", "The longest wait for the origin's response headers."
    )
    between_bytes_timeout: float = _limit(
        TIMEOUT, "30s", "The longest silence within the origin's body."
    )
    stream_timeout: float = _limit(
        TIMEOUT, "1h", "The longest silence in an event stream or a WebSocket."
    )
    abandoned_timeout: float = _limit(
        TIMEOUT, "30s", "How long a fetch goes on after its last client has left."
    )
    client_timeout: float = _limit(
        TIMEOUT,
        "30s",
        "How long a client may take over its request's headers, or stall within a body.",
    )
    idle_timeout: float = _limit(
        TIMEOUT, "75s", "How long a client's connection stays open between requests."
    )
    drain_delay: float = _limit(
        DURATION, "0s", "After SIGTERM, how long to fail /healthz but go on accepting."
    )
    drain_timeout: float = _limit(
        DURATION, "30s", "After SIGTERM and --drain-delay, how long to wait for requests in flight."
    )

    access_log: str | None = _output(
        FILE, None, "A file to which to append a line for each request, or - for stdout."
    )
    access_log_format: str = _output(
        LOG_FORMAT, "combined", "The access log's format: combined or json."
    )
    record: str | None = _output(FILE, None, "A trace file to which to append live traffic.")

    slot: float | None = _slotted(TIMEOUT, None, "Admit one request in each slot of this length.")
    Z: int | None = _slotted(COUNT, None, "The slots that a fetch takes.")
    backend_delay: float | None = _slotted(
        TIMEOUT, None, "The time that a fetch takes, which is rounded up to slots to give -Z."
    )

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
