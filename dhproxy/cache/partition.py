"""Urls for the responses to one request body, to one user, or to those whom an origin accepts.

Such a url is the page's own, and then `#POST.digest`, `#user.key.digest`, both, or `#private.view`.
No request's target has a `#`, so only the proxy leads a request there, and each partition has
variants and fetches of its own. A purge goes by `key.split_url`, which leaves the marks out.
"""

import re

_USER = "#user."
_PRIVATE = "#private."
_BODY = re.compile(r"#([A-Z]+)\.")


def for_body(url: str, method: bytes, digest: str) -> str:
    return f"{url}#{method.decode()}.{digest}"


def for_user(url: str, key_name: str, digest: str) -> str:
    return f"{url}{_USER}{key_name}.{digest}"


def for_accepted(url: str, view: str) -> str:
    return f"{url}{_PRIVATE}{view}"


def plain_url(url: str) -> str:
    """The page's own. Show only this: a guess at a request's body can be checked by its digest."""
    return url.partition("#")[0]


def method_of(url: str) -> str:
    mark = _BODY.search(url)
    return mark[1] if mark else "GET"


def is_for_user(url: str) -> bool:
    return _USER in url


def describe(url: str) -> dict[str, str | bool]:
    """As the admin port tells of an entry. Empty for a GET's response that is for everyone."""
    if _PRIVATE in url:
        return {"private": True}
    return {"method": method_of(url), "per_user": is_for_user(url)} if "#" in url else {}


def is_orphaned(url: str, key_name: str) -> bool:
    """Whether it is a user's under another key, so that no request can lead to it any more."""
    return _USER in url and f"{_USER}{key_name}." not in url
