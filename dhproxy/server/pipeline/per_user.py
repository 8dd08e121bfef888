"""`--per-user`: a request with credentials is cached apart from everyone else's."""

from dhproxy.cache import partition
from dhproxy.http.fields import Index
from dhproxy.http.keyed_digest import KeyedDigest
from dhproxy.server.config.routes import Route


def narrow(digest: KeyedDigest, route: Route, url: str, index: Index) -> tuple[Route, str]:
    """The route and the url for the user whom these fields name, or those given if none."""
    index = route.request_rules.filtered(index)
    names = sorted(route.credentials.find(index).names)
    values = [index[name].strip() for name in names]
    if not any(values):
        return route, url
    return route.for_one_user, partition.for_user(url, digest.name, digest.of(*names, *values))
