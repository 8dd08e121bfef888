"""URLs as the admin port shows them when it gives reasons: without what may be a credential."""

import re
from urllib.parse import quote

from dhproxy.http.url_credentials import may_have_credential

HIDDEN = "(hidden)"
_LONGEST_PLAIN = 10
_PATH_PARAMETER = re.compile(r"(;[^/;=]*=)[^/;]+")


def as_text(url: str) -> str:
    """In the form that `POST /purge` takes."""
    if not url.isascii():  # Its characters are bytes. What is not readable UTF-8 gets escaped.
        text = url.encode("latin-1").decode(errors="surrogateescape")
        url = "".join(c if c.isprintable() else quote(c, errors="surrogateescape") for c in text)
    return url if url.startswith("/") else f"http://{url}"


def redacted(url: str) -> str:
    """A query keeps only values too short for a signature, and none if a name suggests one."""
    path, mark, query = url.partition("?")
    pairs = [pair.partition("=") for pair in query.split("&")]
    signed = may_have_credential(mark + query)
    shown = [_redacted_pair(*pair, 0 if signed else _LONGEST_PLAIN) for pair in pairs]
    return _PATH_PARAMETER.sub(rf"\1{HIDDEN}", path) + mark + "&".join(shown)


def _redacted_pair(name: str, equals: str, value: str, longest: int) -> str:
    if not value.strip("="):  # A token on its own, perhaps in Base64.
        return HIDDEN if len(name) > _LONGEST_PLAIN else name + equals + value
    return f"{name}={HIDDEN if len(value) > longest else value}"
