"""What a registry asks for in WWW-Authenticate (RFC 9110, 11.6.1), and the token that it gets."""

import json
import re
from typing import NamedTuple
from urllib.parse import quote, urlencode

from dhproxy.http.fields import members

_MEMBER = re.compile(r'(?:([-\w]+)(?:\s+(?!=)|$))?(?:([-\w]+)\s*=\s*("(?:[^"\\]|\\.)*"|\S*))?')
_TOKEN = re.compile(r"[!-~]{1,16384}")
_LONGEST_FIELD = 4096
_USUAL_SECONDS = 60
_LONGEST_SECONDS = 3600
_MARGIN_SECONDS = 10


class Challenge(NamedTuple):
    realm: str = ""
    """The URL at which tokens are given. Empty if the registry wants the login itself."""
    service: str = ""
    scope: str = ""

    def query(self, query: str) -> str:
        """That of the request for a token, given the realm's own."""
        pairs = [("service", self.service)] * bool(self.service)
        pairs += [("scope", scope) for scope in self.scope.split()]
        ours = urlencode(pairs, quote_via=quote, encoding="latin-1")
        return "&".join(filter(None, (query, ours)))


def parse(field: bytes) -> Challenge | None:
    """Bearer if that is offered, or else Basic."""
    schemes: dict[str, dict[str, str]] = {}
    parameters: dict[str, str] = {}
    for member in members(field[:_LONGEST_FIELD]):
        if (parts := _MEMBER.fullmatch(member.decode("latin-1"))) is None:
            continue
        scheme, name, value = parts.groups("")
        if scheme:
            parameters = schemes.setdefault(scheme.lower(), {})
        if value.startswith('"'):
            value = re.sub(r"\\(.)", r"\1", value[1:-1])
        parameters.setdefault(name.lower(), value)
    if (bearer := schemes.get("bearer", {})).get("realm"):
        return Challenge(bearer["realm"], bearer.get("service", ""), bearer.get("scope", ""))
    return Challenge() if "basic" in schemes else None


def token_in(body: bytes) -> tuple[bytes, float] | None:
    """An Authorization field's value, and the seconds after which to get a new one."""
    try:
        answer = json.loads(body)
        token, seconds = answer.get("token") or answer["access_token"], answer.get("expires_in")
    except (ValueError, LookupError, AttributeError, RecursionError):
        return None
    if not (isinstance(token, str) and _TOKEN.fullmatch(token)):
        return None
    stated = type(seconds) in (int, float) and seconds > 0
    seconds = min(seconds, _LONGEST_SECONDS) if stated else _USUAL_SECONDS
    return b"Bearer " + token.encode(), seconds - min(seconds / 4, _MARGIN_SECONDS)
