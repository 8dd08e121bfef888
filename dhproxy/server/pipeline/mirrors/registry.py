"""What the proxy answers for a registry itself, so that a pull needs no origin.

A client sends a login only if `/v2/` tells it where. The proxy names a realm of its own, whose
token is the client's login in another spelling. With that, the proxy gets the origin's tokens.
"""

import json

from dhproxy.http import cache_status, claims
from dhproxy.http.fields import Fields, without
from dhproxy.http.forwarding import SCHEME
from dhproxy.http.messages import ProxyError, Request
from dhproxy.outcome import Outcome
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.pipeline.mirrors.probes import Probe
from dhproxy.server.pipeline.reply import send

_REALM = "/_token"
"""No image's name begins with an underscore."""
_MARK = b"dhproxy."
_NO_LOGIN = (b"", b"Og==")
"""The second is an empty user and password."""
_REFUSAL = {"errors": [{"code": "UNAUTHORIZED", "message": "authentication required"}]}


def _restore_login(request: Request) -> None:
    """In place of one of our tokens, the login that it stands for, or none."""
    scheme, _, login = request.index.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic" or (scheme.lower() == b"bearer" and login.startswith(_MARK)):
        del request.index[b"authorization"]
        request.fields = without(request.fields, {b"authorization"})
        if (login := login.removeprefix(_MARK).strip()) not in _NO_LOGIN:
            request.index[b"authorization"] = b"Basic " + login
            request.fields.append((b"Authorization", b"Basic " + login))


async def answer(deps: Dependencies, transaction: Transaction, route: MirrorRoute) -> bool:
    """False if the request is for anything but `/v2/` and the realm."""
    request = transaction.stream.request
    # Docker Engine heeds a challenge only in a 401. It then gets a token, even with no login.
    is_docker = request.index.get(b"user-agent", b"").startswith(b"docker/")
    needs_401 = is_docker and b"authorization" not in request.index
    _restore_login(request)
    request.credentials = route.credentials.find(request.index)
    root = route.mount if route.mount.endswith(api := route.kind.api_path) else route.mount + api
    path = request.target.partition(b"?")[0].decode("latin-1").removesuffix("/")
    if path not in (root, root + _REALM):
        return False
    if request.method not in (b"GET", b"HEAD"):  # Clients that try OAuth's POST then use GET.
        raise ProxyError(405, "ask for this with GET")
    scheme, _, login = request.index.get(b"authorization", b"").partition(b" ")
    body: object
    if path != root:
        token = _MARK + (login if scheme.lower() == b"basic" else b"")
        status, body = 200, dict.fromkeys(("token", "access_token"), token.decode("latin-1"))
    elif needs_401 or await _is_refused(deps, transaction, route):
        status, body = 401, _REFUSAL
    else:
        status, body = 200, {}
    fields: Fields = [
        (b"Content-Type", b"application/json"),
        (b"Cache-Control", b"no-store"),
        (b"Docker-Distribution-Api-Version", b"registry/2.0"),
    ]
    if path == root:  # With a 200 too, since a login may bring more (RFC 9110, 11.6.1).
        realm = _public_site(deps, request) + (root + _REALM).encode()
        fields.append((b"WWW-Authenticate", b'Bearer realm="%b",service="dhproxy"' % realm))
    text, transaction.outcome = json.dumps(body).encode(), Outcome.PASS
    send.send_own(transaction, status, fields, text, cache_status.REGISTRY, deps.clock.time())
    return True


async def _is_refused(deps: Dependencies, transaction: Transaction, route: MirrorRoute) -> bool:
    """`docker login` and `skopeo login` try a password here, so the origin judges it."""
    request = transaction.stream.request
    if b"authorization" not in request.index:
        return False
    try:
        return (await Probe(deps, transaction, route).as_client()).status in (401, 403)
    except ProxyError:
        return False


def _public_site(deps: Dependencies, request: Request) -> bytes:
    """This reply is not stored, so the client's own word for the host will do."""
    scheme, host = request.index.get(SCHEME, deps.hop.scheme), request.host.encode()
    if deps.hop.trust_forwarded:
        scheme = claims.first(request.index, b"proto", scheme)
        host = claims.first(request.index, b"host", host)
    return (b"%b://%b" % (scheme, host)).translate(None, b'"\\')
