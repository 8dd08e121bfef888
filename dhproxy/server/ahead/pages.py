"""Which page a request is for, and which page led to it."""

import re

from dhproxy.cache.partition import plain_url
from dhproxy.http import claims
from dhproxy.http.fields import Index
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.routes import Router
from dhproxy.server.telemetry.shadow import Link

_REFERER = re.compile(r"https?://([^/?#]+)(/[^#]*)", re.IGNORECASE)


def link_of(router: Router, host: str, url: str, index: Index, trust_forwarded: bool) -> Link:
    """A page is known by the host that browsers name, so no other site's Referer matches one."""
    public = host
    if trust_forwarded and index.get(b"x-forwarded-host"):
        public = claims.first(index, b"host").lower().decode("latin-1")
    page = hash((public, plain_url(url)))
    referer = _REFERER.match(index[b"referer"].decode("latin-1")) if b"referer" in index else None
    if referer is None:
        return page, None
    named = referer[1].lower()
    try:
        _, referring = router.resolve(host if named == public else named, referer[2])
    except ProxyError:
        return page, None
    return page, hash((named, referring))
