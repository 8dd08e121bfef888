"""The `Upstream` that the pipeline asks. Requests on routes with no kind pass straight through."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import replace
from urllib.parse import urlsplit

from dhproxy.clock import Clock
from dhproxy.http.fields import Fields, Index, index_of, without
from dhproxy.http.messages import ProxyError
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.origins import Origin, origin_at
from dhproxy.server.config.repositories.kind import RepositoryKind, Role
from dhproxy.server.config.routes import Route
from dhproxy.server.mirror import heads, validators
from dhproxy.server.mirror.digests import CheckedFile
from dhproxy.server.mirror.findings import Findings
from dhproxy.server.mirror.indexes import SpooledIndex, Workspace
from dhproxy.server.mirror.links.base import Rewriter, UnusableIndexError
from dhproxy.server.mirror.links.in_html import HtmlLinks
from dhproxy.server.mirror.links.in_json import JsonLinks
from dhproxy.server.mirror.links.places import Places, public_base
from dhproxy.server.mirror.logins import Logins
from dhproxy.server.upstream.base import Upstream, UpstreamRequest, UpstreamResponse

_TEMPORARY = {301: (302, b"Found"), 308: (307, b"Temporary Redirect")}
_UNTYPED = (b"", b"application/octet-stream", b"binary/octet-stream", b"text/plain")


class MirrorUpstream(Upstream):
    def __init__(self, inner: Upstream, clock: Clock, most_temp_bytes: Callable[[], int]) -> None:
        self.findings = Findings()
        self.workspace = Workspace(most_temp_bytes)
        self._inner, self._clock = inner, clock
        self._logins = Logins(inner, clock, self.findings)
        self._run = secrets.token_hex(8)
        """Marks an index that names a left-out host, so that the next process reads it again."""

    @property
    def queued(self) -> int:
        return self._inner.queued

    @property
    def shortage(self) -> int:
        return self._inner.shortage

    def send(self, route: Route, request: UpstreamRequest) -> Awaitable[UpstreamResponse]:
        if not isinstance(route, MirrorRoute):
            return self._inner.send(route, request)
        if route.is_probe:
            return self._ask(route, request, request.fields)
        if request.is_download:
            target = request.target.decode("latin-1")
            if route.role is Role.INDEX and route.kind.has_links_at(target):
                return self._index(route, request)
            if digest := route.kind.digest_of(target):
                return self._checked_file(route, request, digest)
        elif route.is_elsewhere:
            return _refuse_write()
        return self._ask(route, request, request.fields)

    async def _ask(
        self, route: MirrorRoute, request: UpstreamRequest, fields: Fields
    ) -> UpstreamResponse:
        asked, request = fields, replace(request, fields=heads.of_request(route, fields))
        response = await self._logins.send(route, request)
        fields = heads.of_response(route, response.status, response.fields, self._clock.time())
        if (
            route.cache
            and request.is_download
            and route.is_web_page(request.target, response.status, response.index)
        ):
            fields = heads.unstorable(fields)
            self.findings.note_problem(request.target, "not kept, because it is a web page")
        if route.kind.has_pages and (link := response.index.get(b"link")):
            base = public_base(route, index_of(asked))
            places = Places(route, _url_of(route, request, response), base)
            fields = heads.with_next_page(fields, link, places.move)
        # Or it would be kept for as long as a file is.
        if route.role is Role.FILE and response.status in _TEMPORARY:
            response.status, response.reason = _TEMPORARY[response.status]
        response.set_fields(fields)
        server = _redirected_to(response)
        if server and not any(pattern.matches(server) for pattern in route.follow_redirects):
            self.findings.note_left_out(route, server)
        return response

    async def _checked_file(
        self, route: MirrorRoute, request: UpstreamRequest, digest: tuple[str, str]
    ) -> UpstreamResponse:
        fields = without(request.fields, heads.RANGE_FIELDS)
        response = await self._ask(route, request, fields)
        if response.status not in (200, 203) or request.method != b"GET":
            return response
        again = replace(request, on_interim=None, give_up=None)
        problem = "not kept, because it does not have the digest in its URL"
        file = CheckedFile(
            response,
            digest,
            self._clock,
            lambda extra: self._ask(route, again, fields + extra),
            lambda: self.findings.note_problem(request.target, problem),
        )
        try:
            await file.check_if_short()
        except BaseException:
            file.close()
            raise
        return file

    async def _index(self, route: MirrorRoute, request: UpstreamRequest) -> UpstreamResponse:
        base = public_base(route, index_of(request.fields))
        marks = validators.mark_for(base, route.id), validators.mark_for(base, route.id, self._run)
        fields, held = validators.for_origin(without(request.fields, heads.RANGE_FIELDS), *marks)
        response = await self._ask(route, request, fields)
        if response.status == 304 and held:
            response.set_fields(heads.of_rewritten(response.fields, held))
        if response.status not in (200, 203):
            return response
        alias = index_of(heads.of_request(route, fields)).get(b"host", b"").decode("latin-1")
        places = Places(route, _url_of(route, request, response), base, alias)
        if (rewriter := _rewriter_for(route.kind, response.index, places)) is None:
            return response
        if request.method == b"HEAD":  # Only the body would tell its length and its tag.
            response.set_fields(heads.of_rewritten(response.fields, None))
            response.length = None
            return response
        index = SpooledIndex(response, self.workspace)
        try:
            if await index.rewrite(rewriter, lambda: bool(places.moved or places.left_out)):
                tag = validators.marked(index.index, marks[bool(places.left_out)])
                index.set_fields(heads.of_rewritten(index.fields, tag))
            self.findings.note_sound(request.target)
        except UnusableIndexError as error:
            problem = f"its links are unchanged, because {error}"
            self.findings.note_problem(request.target, problem)
            index.set_fields(
                [*index.fields, (b"Dhproxy-Links", b"unchanged: %b" % str(error).encode())]
            )
        except BaseException:
            index.close()
            raise
        for server in places.left_out:
            self.findings.note_left_out(route, server)
        return index


async def _refuse_write() -> UpstreamResponse:
    raise ProxyError(403, "a download host is asked only with GET and HEAD")


def _rewriter_for(kind: RepositoryKind, response: Index, places: Places) -> Rewriter | None:
    """A plain web server gives no useful type to a JSON file whose name has no extension."""
    media_type = response.get(b"content-type", b"").partition(b";")[0].strip().lower()
    if kind.html_links and b"html" in media_type:
        return HtmlLinks(places.move_anchor, places.set_base)
    if media_type.endswith(b"json") or (media_type in _UNTYPED and not kind.html_links):
        if kind.json_blanks:
            return JsonLinks(kind.json_blanks, places.blank)
        return JsonLinks(kind.json_links, places.move)
    return None


def _url_of(route: Route, request: UpstreamRequest, response: UpstreamResponse) -> str:
    origin = response.origin
    target = response.led_to or route.target_at(origin, request.target).decode("latin-1")
    return f"{origin.scheme}://{origin.authority}{target}"


def _redirected_to(response: UpstreamResponse) -> Origin | None:
    if not 300 < response.status < 400:
        return None
    try:
        url = urlsplit(response.index.get(b"location", b"").decode("latin-1"))
    except ValueError:
        return None
    return origin_at(url.scheme or response.origin.scheme, url.netloc)
