"""The body of `POST /purge`."""

import json
import re
from dataclasses import replace

from dhproxy.cache.key import host_name
from dhproxy.cache.purge import Purge, Scope
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.routes import Router

_URL = re.compile(r"https?://(?:[^/?#@]*@)?([^/?#]+)(.*)", re.IGNORECASE | re.DOTALL)
_USAGE = 'send one of {"url": "/a"}, {"prefix": "/a/"}, {"group": "name"} or {"all": true}'


def purges_for(body: bytes, router: Router, now: float) -> set[Purge]:
    try:
        order = json.loads(body)
        soft = order.pop("soft", False)
        ((name, value),) = order.items()
        scope = Scope(name)
    except (ValueError, AttributeError, TypeError, RecursionError):
        raise ProxyError(400, _USAGE) from None
    if not isinstance(soft, bool):
        raise ProxyError(400, '"soft" must be true or false')
    purges = _purges(scope, value, router)
    return {replace(purge, expire_at=now) for purge in purges} if soft else purges


def _purges(scope: Scope, value: object, router: Router) -> set[Purge]:
    if scope is Scope.ALL and value is True:
        return router.purges(scope)
    if scope is Scope.ALL or not isinstance(value, str) or not value:
        raise ProxyError(400, _USAGE)
    if scope is Scope.GROUP:
        return router.purges(scope, value)
    authority, target = host_and_target(value, scope)
    return router.purges(scope, target, authority)


def host_and_target(value: str, what: str) -> tuple[str | None, str]:
    """A path or a whole URL, as a request for it would spell them."""
    authority, target = None, value.partition("#")[0]
    if match := _URL.fullmatch(target):
        authority, target = match[1].lower(), "/" + match[2].removeprefix("/")
    elif not target.startswith("/"):
        raise ProxyError(400, f"the {what} must begin with / or http://")
    try:
        raw = target.encode("utf-8", "surrogateescape")
    except UnicodeError:
        raise ProxyError(400, f"the {what} is not valid Unicode") from None
    return authority and _ascii_authority(authority), raw.decode("latin-1")


def _ascii_authority(authority: str) -> str:
    name = host_name(authority)
    try:
        return name.encode("idna").decode() + authority.removeprefix(name)
    except UnicodeError:
        raise ProxyError(400, "the URL's host is not a valid name") from None
