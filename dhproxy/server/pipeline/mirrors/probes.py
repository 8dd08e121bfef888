"""Asking the origin whether it would give a client a URL, without fetching the body."""

from collections.abc import Awaitable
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
from dhproxy.server.upstream.base import UpstreamRequest
from dhproxy.server.upstream.verdicts import Verdict

REMEMBERED_SECONDS = 60
"""How long a client can go on using what the origin has let it have."""
_NO_HEAD = (405, 501)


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
    of a private one.
    """
    if route.role is Role.FILE and not route.fallbacks:
        return True
    return keyed is not None and credentials_of(request).names.isdisjoint(keyed)


class Probe:
    """For one request that has credentials. Both questions raise a ProxyError."""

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
        return self._deps.verdicts.on_clients.get(self._key)

    async def as_stranger(self) -> Verdict:
        answers = self._deps.verdicts.on_strangers
        key = answers.key_for(self._page, sorted(self._names))
        return await self._timed(answers.ask(key, self._ask_as_stranger))

    async def as_client(self) -> Verdict:
        return await self._timed(self._deps.verdicts.on_clients.ask(self._key, self._ask_as_client))

    async def _timed(self, verdict: Awaitable[Verdict]) -> Verdict:
        began = self._deps.clock.monotonic()
        try:
            return await verdict
        finally:
            self._transaction.waited += self._deps.clock.monotonic() - began

    async def _ask_as_stranger(self) -> tuple[Verdict, float]:
        head = await self._head(self._route.for_probes, without_credentials(self._request))
        status, index = head.response.status, head.response.index
        # A redirect to a page may be the way to a login form.
        is_form = target.digest_in(index) and b"html" in index.get(b"content-type", b"")
        names = vary.field_names(index, ())
        is_for_all = not is_form and is_same_for_all(self._route, self._request, names)
        verdict = Verdict(status, is_for_all=is_for_all)
        return verdict, 0 if is_origin_trouble(status) else REMEMBERED_SECONDS / 2

    async def _ask_as_client(self) -> tuple[Verdict, float]:
        """A refusal is not remembered, so that a right which is granted counts at once."""
        head = await self._head(self._route.for_probes.without_fallbacks, self._request)
        verdict = Verdict(head.response.status, self._view_of(head))
        return verdict, REMEMBERED_SECONDS if verdict.accepts else 0

    def _view_of(self, head: _Head) -> str:
        """An index may be made for each user, so only a version shows that two have the same."""
        index = head.response.index
        version = index.get(b"docker-content-digest") or index.get(b"etag") or self._user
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
        deps, client = self._deps, self._transaction.stream.client
        site = route.site(request.host)
        fields = origin.request_fields(deps, route, site, request, client, SELECTING_FIELDS)
        path = route.query.for_origin(request.target.decode("latin-1")).encode("latin-1")
        response, body = await origin.ask(
            deps, route, UpstreamRequest(method, path, fields + extra)
        )
        await body.discard()
        part = parts.part_of(response, body.length) if response.status == 206 else None
        return _Head(response, part.length if part else body.length)
