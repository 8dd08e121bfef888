"""What a balancer in front says of a request, in fields such as X-Forwarded-Prefix."""

import re

from dhproxy.http.fields import Index, members
from dhproxy.http.messages import Response
from dhproxy.memo import Memo

TRUSTED_VARY = (b"x-forwarded-host", b"x-forwarded-proto")
"""Origins build links from these without saying so in Vary. A key that has both has all claims."""

HOST_MARK = "\x7f"
"""Begins the group of all entries that were fetched for one forwarded host. No origin can name
such a group, since the character is not allowed in Cache-Groups.
"""

# CGI and WSGI read an underscore as a hyphen, so names are matched with hyphens.
_CLAIM = re.compile(
    rb"forwarded|front-end-https|x-(?:(?:forwarded|original|rewrite)-.*|host|http-host-override"
    rb"|(?:url-)?scheme|script-name|envoy-original-path|replaced-path|ingress-path"
    rb"|.*override-(?:base-url|host|url))"
)
NEEDS_TRUST = re.compile(
    rb"\n((?:forwarded|x[-_](?:forwarded[-_]|real[-_]ip|(?:original|rewrite)[-_]url)).*)"
)
"""The names, each after a line feed, that are removed unless a trusted balancer sent them."""
_OF_ADDRESS = re.compile(rb".*-(?:for|ip|client-port|request-id)")
_PAIR = re.compile(rb'(?:[^;,"]|"(?:[^"\\]|\\.)*+"|")++|,')
_HOST = re.compile(rb'"?([-\w.]{1,253}?|\[[\da-f:.]{2,45}\])\.?(?::\d*)?"?')
_MOST_HOSTS = 4


def _other_claims(lines: bytes) -> tuple[bytes, ...]:
    spelled = {name: name.replace(b"_", b"-") for name in lines.split(b"\n")}
    return tuple(
        name
        for name, usual in sorted(spelled.items())
        if _CLAIM.fullmatch(usual) and not _OF_ADDRESS.fullmatch(usual) and name not in TRUSTED_VARY
    )


_OTHER_CLAIMS = Memo(_other_claims, 2**18)


def names_in(index: Index) -> tuple[bytes, ...]:
    """Those other than `TRUSTED_VARY` and the client's address."""
    return _OTHER_CLAIMS[b"\n".join(index)]


def unkeyed(index: Index, keyed: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """The claims that reach the origin without a trusted balancer, and are not in the key."""
    names = _OTHER_CLAIMS[b"\n".join(index)]
    if not names or are_keyed(keyed):
        return ()
    return tuple(name for name in names if not (name in keyed or NEEDS_TRUST.match(b"\n" + name)))


def varying_by(names: tuple[bytes, ...], response: Response) -> Response:
    """Origins rarely say that such a claim shaped the page. A 304 without Vary leaves it as is."""
    if response.status == 304 and b"vary" not in response.index:
        return response
    fields = [*response.fields, (b"Vary", b", ".join(names))]
    return Response(response.status, response.reason, fields)


def are_keyed(names: tuple[bytes, ...]) -> bool:
    return TRUSTED_VARY[0] in names and TRUSTED_VARY[1] in names


def for_key(index: Index) -> bytes:
    """The claims other than `TRUSTED_VARY` and the client's address, a line each."""
    lines = b""
    for name in _OTHER_CLAIMS[b"\n".join(index)]:
        if name != b"forwarded":
            lines += b"%b:%b\n" % (name, index[name])
        elif rest := b";".join(_without_addresses(index[name])).strip(b";,"):
            lines += b"%b:%b\n" % (name, rest)
    return lines


def first(index: Index, name: bytes, default: bytes = b"") -> bytes:
    """What the balancer nearest to the visitor put in `X-Forwarded-` and that name."""
    return index.get(b"x-forwarded-" + name, default).partition(b",")[0].strip()


def forwarded_hosts(index: Index) -> frozenset[str]:
    """The names, without ports, under which visitors know the site."""
    hosts = members(index.get(b"x-forwarded-host", b"").lower())
    if b"forwarded" in index:
        pairs = _without_addresses(index[b"forwarded"].lower())
        hosts += [pair.removeprefix(b"host=") for pair in pairs if pair.startswith(b"host=")]
    matches = map(_HOST.fullmatch, hosts[:_MOST_HOSTS])
    return frozenset(match[1].decode() for match in matches if match)


def _without_addresses(forwarded: bytes) -> list[bytes]:
    """The parameters of a Forwarded field (RFC 7239, 4), with a comma between two hops'."""
    pairs = map(bytes.strip, _PAIR.findall(forwarded))
    return [pair for pair in pairs if not pair.lower().startswith(b"for=")]
