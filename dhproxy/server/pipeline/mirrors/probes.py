"""Asking the origin whether it would give a client a URL, and the same as it gives a stranger."""

from collections.abc import Awaitable, Collection
from hashlib import blake2b
from typing import NamedTuple

from dhproxy.http import parts, target, vary
from dhproxy.http.failures import is_origin_trouble
from dhproxy.http.fields import Fields, without
from dhproxy.http.messages import Request, Response
from dhproxy.http.selection import SELECTING_FIELDS
from dhproxy.http.sharing import credentials_of
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.repositories.kind import Role
from dhproxy.server.pipeline import origin
from dhproxy.server.pipeline.context import Dependencies, Transaction
from dhproxy.server.upstream.base import UpstreamRequest, UpstreamResponse
from dhproxy.server.upstream.verdicts import Verdict, version_in

REMEMBERED_SECONDS = 60
"""How long a client can go on using what the origin has let it have."""
_PUBLIC_SECONDS = 30
_OWN_FORM_SECONDS = 30 * 86400
_NO_HEAD = (405, 501)
_MOST_COMPARED = 16 * 2**20


class _Head(NamedTuple):
    response: Response
    length: int | None
    """That of the whole body."""


def without_credentials(request: Request) -> Request:
    names = credentials_of(request).names
    index = {name: value for name, value in request.index.items() if name not in names}
    fields = without(request.fields, names)
    return Request(request.method, request.target, fields, index, request.version, request.host)


def is_same_for_all(route: MirrorRoute, request: Request, keyed: tuple[bytes, ...] | None) -> bool:
    """Given what a public page varies by. A file never changes, but a fallback's may have the name
    of a private one. A fallback says `Vary: Authorization` for a login in any field.
    """
    if route.role is Role.FILE and not route.fallbacks:
        return True
    if route.fallbacks and b"authorization" in (keyed or ()):
        return False
    return keyed is not None and credentials_of(request).names.isdisjoint(keyed)


class Probe:
    """For one request that has credentials. Its questions raise a ProxyError."""

    def __init__(self, deps: Dependencies, transaction: Transaction, route: MirrorRoute) -> None:
        self._deps, self._transaction, self._route = deps, transaction, route
        self._request = request = transaction.stream.request
        self._names = credentials_of(request).names
        form = [request.index.get(name) for name in route.overrides.vary]
        self._page = route.id, transaction.url, request.target, form
        login = [(name, request.index[name]) for name in sorted(self._names)]
        self._key = deps.verdicts.on_clients.key_for(self._page, login)
        self._user = deps.verdicts.on_clients.key_for(login)

    @property
    def remembered(self) -> Verdict | None:
        verdicts = self._deps.verdicts
        return verdicts.on_clients.get(self._key) or verdicts.on_strangers.get(self._key)

    @property
    def had_own_form(self) -> bool:
        """Whether the public index was last seen to differ from this client's."""
        return bool(self._deps.verdicts.own_forms.get(self._key))

    async def verdict(self) -> Verdict:
        return await self._timed(self._deps.verdicts.on_clients.ask(self._key, self._ask_as_both))

    async def as_client(self) -> Verdict:
        return await self._timed(self._deps.verdicts.on_clients.ask(self._key, self._ask_as_client))

    async def _timed(self, verdict: Awaitable[Verdict]) -> Verdict:
        began = self._deps.clock.monotonic()
        try:
            return await verdict
        finally:
            self._transaction.waited += self._deps.clock.monotonic() - began

    async def _ask_as_both(self) -> tuple[Verdict, float]:
        route, verdicts = self._route, self._deps.verdicts
        stranger = await self._as_stranger()
        if stranger.is_for_all and route.role is Role.FILE:
            return stranger, 0
        head = await self._head(route.for_probes.without_fallbacks, self._request)
        client, seconds = self._verdict_on_client(head)
        if stranger.is_for_all and not is_origin_trouble(client.status):
            if client.accepts and not await self._is_public_form(head, stranger):
                verdicts.own_forms.put(self._key, True, _OWN_FORM_SECONDS)
                return client, seconds
            verdicts.own_forms.forget(self._key)
            verdicts.on_strangers.put(self._key, stranger, _PUBLIC_SECONDS)
            return stranger, 0
        if client.status == 404 and route.fallbacks:
            if stranger.accepts or (route.has_public_fallbacks and stranger.status == 404):
                return Verdict(404, is_for_all=True), 0
            if route.has_public_fallbacks:
                return Verdict(404, "fallback", falls_back=True), 0
        return client, seconds

    async def _is_public_form(self, head: _Head, stranger: Verdict) -> bool:
        """Few repositories say `Vary: Authorization` when a login adds a version to an index."""
        version = await self._version(self._route.for_probes.without_fallbacks, self._request, head)
        if version != stranger.view:  # A release may have come since the stranger's answer.
            stranger = await self._as_stranger(anew=True)
        return stranger.is_for_all and version == stranger.view

    async def _as_stranger(self, anew: bool = False) -> Verdict:
        answers = self._deps.verdicts.on_strangers
        key = answers.key_for(self._page, sorted(self._names))
        if anew:
            answers.forget(key)
        return await answers.ask(key, self._ask_as_stranger)

    async def _ask_as_stranger(self) -> tuple[Verdict, float]:
        route, request = self._route.for_probes, without_credentials(self._request)
        if route.has_public_fallbacks:  # They treat all alike, and may be down.
            route = route.without_fallbacks
        head = await self._head(route, request)
        status, index = head.response.status, head.response.index
        # A redirect to a page may be the way to a login form.
        is_form = target.digest_in(index) and b"html" in index.get(b"content-type", b"")
        names = vary.field_names(index, ())
        verdict = Verdict(status)
        if verdict.accepts and not is_form and is_same_for_all(self._route, self._request, names):
            view = "" if route.role is Role.FILE else await self._version(route, request, head)
            verdict = Verdict(status, view, is_for_all=True)
        return verdict, 0 if is_origin_trouble(status) else _PUBLIC_SECONDS

    async def _ask_as_client(self) -> tuple[Verdict, float]:
        route = self._route.for_probes.without_fallbacks
        return self._verdict_on_client(await self._head(route, self._request))

    def _verdict_on_client(self, head: _Head) -> tuple[Verdict, float]:
        """A refusal is not remembered, so that a right which is granted counts at once."""
        version = None if self._route.role is Role.FILE else version_in(head.response.index)
        verdict = Verdict(head.response.status, self._view_of(head), version=version)
        return verdict, REMEMBERED_SECONDS if verdict.accepts else 0

    async def _version(self, route: MirrorRoute, request: Request, head: _Head) -> str:
        """An index's tag, or else a digest of its body."""
        if tag := version_in(head.response.index):
            return tag.decode("latin-1")
        _, body = await self._ask(route, request, b"GET", [], {b"accept-encoding"})
        digest, size = blake2b(digest_size=16), 0
        try:
            while size < _MOST_COMPARED and (piece := await body.read()):
                digest.update(piece[: _MOST_COMPARED - size])
                size += len(piece)
        finally:
            body.close()
        return (
            digest.hexdigest() if size < _MOST_COMPARED else f"{digest.hexdigest()} {body.length}"
        )

    def _view_of(self, head: _Head) -> str:
        """An index may be made for each user, so only a version shows that two have the same."""
        index = head.response.index
        version = version_in(index) or self._user
        view = target.digest_in(index), head.length if self._route.role is Role.FILE else version
        return blake2b(repr(view).encode(), digest_size=16).hexdigest()

    async def _head(self, route: MirrorRoute, request: Request) -> _Head:
        """By HEAD, or else by a GET of one byte: a redirect's signature may be for GET alone."""
        head = await self._send(route, request, b"HEAD", [])
        status = head.response.status
        if status in _NO_HEAD or (status == 403 and target.digest_in(head.response.index)):
            return await self._send(route, request, b"GET", [(b"Range", b"bytes=0-0")])
        return head

    async def _send(
        self, route: MirrorRoute, request: Request, method: bytes, extra: Fields
    ) -> _Head:
        response, body = await self._ask(route, request, method, extra)
        await body.discard()
        if route.is_web_page(request.target, response.status, response.index):
            return _Head(Response.standard(401, []), None)  # It is a login form, or no better.
        part = parts.part_of(response, body.length) if response.status == 206 else None
        return _Head(response, part.length if part else body.length)

    async def _ask(
        self,
        route: MirrorRoute,
        request: Request,
        method: bytes,
        extra: Fields,
        dropped: Collection[bytes] = (),
    ) -> tuple[Response, UpstreamResponse]:
        deps, client = self._deps, self._transaction.stream.client
        site, dropped = route.site(request.host), SELECTING_FIELDS.union(dropped)
        fields = origin.request_fields(deps, route, site, request, client, dropped)
        path = route.query.for_origin(request.target.decode("latin-1")).encode("latin-1")
        return await origin.ask(deps, route, UpstreamRequest(method, path, fields + extra))
