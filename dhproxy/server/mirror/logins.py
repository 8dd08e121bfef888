"""Logging in to a repository: with the mirror's login, or with registry tokens."""

from collections.abc import Awaitable
from dataclasses import replace
from urllib.parse import quote, urlsplit

from dhproxy.clock import Clock
from dhproxy.http import challenges
from dhproxy.http.challenges import Challenge
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import index_of, without
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.origins import Origin, origin_at
from dhproxy.server.config.routes import Route
from dhproxy.server.mirror import privacy
from dhproxy.server.mirror.findings import Findings
from dhproxy.server.upstream.answers import Answers
from dhproxy.server.upstream.base import Upstream, UpstreamRequest, UpstreamResponse

_MOST_TOKENS = 512
_CHALLENGE_SECONDS = 86400
_REFUSAL_SECONDS = 5
"""So that a farm's worth of requests with a wrong password does not lock the account."""
_LONGEST_ANSWER = 64 * 1024
_PRINTABLE = bytes(range(0x21, 0x7F))


class Logins:
    def __init__(self, inner: Upstream, clock: Clock, findings: Findings) -> None:
        self._inner, self._findings = inner, findings
        self._challenges = Answers[Challenge](clock, _MOST_TOKENS)
        """The last for each image, so that its next request has a token from the start."""
        self._tokens = Answers[bytes](clock, _MOST_TOKENS)
        """Empty where the realm gave none."""

    async def send(self, route: MirrorRoute, request: UpstreamRequest) -> UpstreamResponse:
        if not request.is_download:
            return await self._inner.send(route, request)  # Nobody writes with the mirror's login.
        if route.overrides.is_private and not route.is_for_fallback:
            route = route.without_fallbacks  # Their file must not take a private one's place.
        index = index_of(request.fields)
        given = index.get(b"authorization", b"")
        names = route.credentials.find(index).names
        login = given if given or names - route.request_rules.headers.named else route.login
        if route.kind.token_scope and (not login or login[:6].lower() == b"basic "):
            response, sent = await self._meet_challenge(route, request, login, given)
        else:
            response, sent = await self._send_with(route, request, login), login
        if route.cache:
            response.set_fields(privacy.of_response(route, response, bool(names or sent)))
        return response

    def _send_with(
        self, route: MirrorRoute, request: UpstreamRequest, authorization: bytes
    ) -> Awaitable[UpstreamResponse]:
        if authorization:
            others = without(request.fields, {b"authorization"})
            request = replace(request, fields=[*others, (b"Authorization", authorization)])
        return self._inner.send(route, request)

    async def _meet_challenge(
        self, route: MirrorRoute, request: UpstreamRequest, login: bytes, given: bytes
    ) -> tuple[UpstreamResponse, bytes]:
        """Returns the response, and the Authorization that fetched it.

        `given` is the request's own. The mirror's login goes only where a registry asks for it.
        """
        image = route.kind.token_scope_of(request.target.decode("latin-1"))
        place = self._challenges.key_for(route.origins, image)
        known = self._challenges.get(place)
        sent = await self._authorization(route, known, login, given) if known else given
        response = await self._send_with(route, request, sent)
        is_own = any(response.origin.is_at(origin) for origin in route.origins)
        if response.status != 401 or not is_own:
            return response, sent
        field = response.index.get(b"www-authenticate", b"")
        challenge = challenges.parse(field)
        if challenge is None or (challenge.realm and not self._realm_server(route, challenge)):
            return response, sent
        self._challenges.put(place, challenge, _CHALLENGE_SECONDS)
        if not challenge.realm and sent == login:
            return response, sent
        if challenge == known and (sent == given or b"insufficient_scope" in field):
            return response, sent  # A new token would fare no better.
        if self._tokens.get(key := self._tokens.key_for(challenge, login)) == sent != b"":
            self._tokens.forget(key)
        await response.discard()
        sent = await self._authorization(route, challenge, login, given)
        return await self._send_with(route, request, sent), sent

    async def _authorization(
        self, route: MirrorRoute, challenge: Challenge, login: bytes, given: bytes
    ) -> bytes:
        """Without a token it is `given`, so that the client gets the registry's own refusal."""
        if not challenge.realm:
            return login
        key = self._tokens.key_for(challenge, login)
        token = await self._tokens.ask(key, lambda: self._fetch_token(route, challenge, login))
        if not token and login != given:
            problem = "the registry's token service refuses the mirror's login"
            self._findings.note_problem(route.prefix.encode(), problem)
            raise ProxyError(502, problem)
        return token or given

    def _realm_server(self, route: MirrorRoute, challenge: Challenge) -> Origin | None:
        """None if the proxy may not contact it. A login never goes from HTTPS to plain HTTP."""
        try:
            url = urlsplit(challenge.realm)
        except ValueError:
            return None
        server = origin_at(url.scheme, url.netloc, route.origin_proxy)
        if server is None or url.scheme not in ("https", *(o.scheme for o in route.origins)):
            return None
        for origin in route.origins:
            if origin.is_at(server):
                return replace(origin, path="")
        if route.may_download_from(server):
            return server
        self._findings.note_left_out(route, server)
        return None

    async def _fetch_token(
        self, route: MirrorRoute, challenge: Challenge, login: bytes
    ) -> tuple[bytes, float]:
        if (server := self._realm_server(route, challenge)) is None:
            return b"", 0  # A reload has taken it off the list.
        url = urlsplit(challenge.realm)
        target = f"{url.path or '/'}?{challenge.query(url.query)}".removesuffix("?")
        fields = [(b"Accept", b"application/json"), (b"User-Agent", b"dhproxy")]
        fields += [(b"Authorization", login)] if login else []
        request = UpstreamRequest(b"GET", quote(target, _PRINTABLE, "latin-1").encode(), fields)
        response = await self._inner.send(Route(origins=(server,)), request)
        try:
            body = b""
            while len(body) <= _LONGEST_ANSWER and (piece := await response.read()):
                body += piece
        finally:
            response.close()
        if response.status >= 400 and not is_origin_trouble(response.status):
            return b"", _REFUSAL_SECONDS
        if response.status == 200 and (token := challenges.token_in(body)):
            return token
        status = 429 if response.status == 429 else 502
        error = ProxyError(
            status, f"the registry's token service answered {response.status} with no token"
        )
        error.retry_after = response.index.get(b"retry-after")
        raise error
