"""The request that fetches an entry again, for no user."""

import re
from typing import NamedTuple

from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import find_key, split_url
from dhproxy.http import claims, codings
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import Index
from dhproxy.http.forwarding import SCHEME
from dhproxy.http.messages import Request, Response
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.http.sharing import Audience
from dhproxy.http.url_credentials import has_credential
from dhproxy.server.config.routes import Route

MOST_BYTES = 1024
"""An entry whose URL, key fields and groups take more is not fetched ahead."""
_BYTES_A_NAME = 64
_CODINGS, _AGENT = b"accept-encoding", b"user-agent"
_ADDRESS = re.compile(rb".*[-_](?:for|ip|ipv6|addr|address)")


class AnonymousRequest(NamedTuple):
    """Of the client's request it holds only what selects the entry."""

    url: str
    route_id: str
    host: str
    fields: tuple[tuple[bytes, bytes], ...]
    status: int
    media_type: int
    """Its hash."""
    vary: tuple[bytes, ...]
    groups: frozenset[str]
    """These four are the stored response's."""
    purges: int
    """How many purges there had been when it was stored."""

    def to_request(self, route: Route) -> Request:
        index = dict(self.fields)
        if _AGENT not in self.vary:
            index[_AGENT] = b"dhproxy"  # Many origins refuse a request that has none.
        fields = [(name.title(), value) for name, value in index.items() if name != SCHEME]
        target = split_url(self.url)[1].encode("latin-1")
        return Request(
            b"GET", target, fields, index, "1.1", self.host, route.credentials.find(index)
        )

    def accepts(self, response: Response, meta: CacheMeta, stored: Entry | None) -> bool:
        """Whether a response is the page again, and lasts as long as what it would replace.

        Any other may be due to what the request lacks, or be an older copy from another cache.
        """
        same = response.status == 200
        if response.status == self.status:
            same = _media_type(response) == self.media_type
        lasts = stored is None or meta.expires >= stored.meta.expires
        return same and lasts and meta.vary == self.vary and meta.audience is Audience.ANYONE


def anonymous_request(
    route: Route,
    url: str,
    key: str,
    request: Request,
    response: Response,
    meta: CacheMeta,
    purges: int,
) -> AnonymousRequest | None:
    """For the entry at `key`, which `request` selects. None if it must not be fetched ahead."""
    if meta.audience is not Audience.ANYONE or is_origin_trouble(response.status):
        return None
    if request.method not in (b"GET", b"HEAD") or route.overrides.is_private:
        return None
    if "#" in url:  # No target has one. It marks a copy for one user, or for one request's body.
        return None
    index = _keyed(request.index, meta.vary)
    if index and _names_a_client(route, index, meta.vary):
        return None
    if has_credential(url):
        return None
    if route.compress and _CODINGS not in meta.vary and _CODINGS in request.index:
        # Whether a response serves all codings depends on which were accepted.
        index[_CODINGS] = b", ".join(codings.accepted(request.index)) or codings.IDENTITY
    texts = (url, request.host, *index, *index.values(), *meta.vary, *meta.groups)
    if sum(map(len, texts)) + _BYTES_A_NAME * (len(index) + len(meta.groups)) > MOST_BYTES:
        return None
    if find_key(url, meta.vary, index, route.compress, {key}) != key:
        return None
    fields, status, media_type = tuple(index.items()), response.status, _media_type(response)
    return AnonymousRequest(
        url, route.id, request.host, fields, status, media_type, meta.vary, meta.groups, purges
    )


def _media_type(response: Response) -> int:
    return hash(response.index.get(b"content-type", b"").partition(b";")[0].strip().lower())


def _keyed(index: Index, vary: tuple[bytes, ...]) -> Index:
    keyed = {name: index[name] for name in vary if name in index}
    if claims.are_keyed(vary):
        for line in claims.for_key(index).splitlines():
            name, _, value = line.partition(b":")
            keyed.setdefault(name, value.replace(b";,;", b", ") if name == b"forwarded" else value)
    return keyed


def _names_a_client(route: Route, keyed: Index, vary: tuple[bytes, ...]) -> bool:
    """Or one request of a client's, as a range or a condition does."""
    return bool(
        route.credentials.find(keyed).names
        or not SELECTING_FIELDS.isdisjoint(keyed)
        or any(map(_ADDRESS.fullmatch, keyed))
        or (b"forwarded" in keyed and b"forwarded" in vary)
        or any(has_credential(value.decode("latin-1")) for value in keyed.values())
    )
