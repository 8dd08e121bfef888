"""The lines with which clients are pointed at the mirrors."""

import socket
from urllib.parse import urlsplit

from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.settings import Settings

_EVERY_ADDRESS = ("0.0.0.0", "::")
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def mirrors_of(settings: Settings) -> list[MirrorRoute]:
    return [route for route in settings.routes if isinstance(route, MirrorRoute)]


def listening_urls(settings: Settings) -> list[str]:
    return [f"{'https' if settings.has_tls(e) else 'http'}://{e.address}" for e in settings.listen]


def lines_for(route: MirrorRoute, listening: list[str]) -> list[str]:
    """`listening` has the proxy's URLs."""
    name = "" if route.host.startswith("*") else route.host
    proxy = urlsplit(_as_clients_know(max(listening, key=lambda url: "https:" in url), name))
    kind, url = route.kind, proxy.geturl() + route.mount
    at_origin = route.target_at(route.origins[0], route.prefix.encode()).decode().rstrip("/")
    root = url if at_origin.endswith(kind.api_path) else url + kind.api_path
    is_plain = proxy.scheme == "http" and proxy.hostname not in _LOOPBACK
    lines = kind.setup + kind.setup_without_tls * is_plain
    host = proxy.netloc + kind.namespace_at(route.prefix)
    return [line.format(url=url, root=root, host=host) for line in lines]


def line_for_forwarding(listening: list[str]) -> str:
    url = _as_clients_know(min(listening, key=lambda url: "https:" in url), "")
    return f'Acquire::http::Proxy "{url}";'


def _as_clients_know(listening: str, name: str) -> str:
    url = urlsplit(listening)
    name = name or (socket.gethostname() if url.hostname in _EVERY_ADDRESS else "")
    return f"{url.scheme}://{name}:{url.port}" if name else listening
