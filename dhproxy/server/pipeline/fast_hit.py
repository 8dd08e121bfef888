"""A GET or HEAD for a fresh entry, answered with no task or future: whole, a 304, or one range.

A property test shows that it gets the very bytes that the full pipeline would send.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry import prepared_head, recoded
from dhproxy.cache.entry.entry import Entry
from dhproxy.cache.key import base_key
from dhproxy.cache.storage.store import Store
from dhproxy.http import directives, ranges, validation
from dhproxy.http.compression import LEFT_ALONE
from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.fields import Index
from dhproxy.http.messages import ProxyError, Request, Response
from dhproxy.http.request_checks import authority
from dhproxy.http.reuse import Reuse, judge
from dhproxy.http.selection import wants_range
from dhproxy.http.sharing import Audience, is_only_for_strangers
from dhproxy.http.target import for_client
from dhproxy.memo import Memo
from dhproxy.outcome import Outcome
from dhproxy.server.config.routes import Route
from dhproxy.server.downstream.stream import HitWriter
from dhproxy.server.pipeline import per_user
from dhproxy.server.pipeline.context import Dependencies
from dhproxy.server.pipeline.mirrors import access

_SLASH, _MARK = b"/#"
_ANYONE = Audience.ANYONE  # Looking a member up in its enum is slow in Python 3.11.


@dataclass(slots=True)
class _Heads:
    stored: Response
    whole: Response
    """As clients get it."""
    not_modified: bytes
    partial: bytes


def _heads_of(head: bytes) -> _Heads:
    whole = for_client(stored := prepared_head.parse(head))
    partial = Response.standard(206, ranges.fields_of_part(whole))
    heads = map(prepared_head.prepare, (validation.not_modified(whole), partial))
    return _Heads(stored, whole, *heads)


_HEADS = Memo(_heads_of, 8 * 2**20)


def answer_hit(
    deps: Dependencies,
    writer: HitWriter,
    method: bytes,
    target: bytes,
    layout: FieldLayout,
    values: Sequence[bytes],
) -> bool:
    """False leaves the request to the full pipeline, with nothing changed."""
    clock = deps.clock
    arrived = clock.monotonic()
    if layout.connection is not None and values[layout.connection].lower() != b"keep-alive":
        return False
    try:
        host = authority(values[layout.host])
        route, url = deps.router.resolve(host, target.decode("latin-1"))
    except ProxyError:
        return False
    if _MARK in target:  # It could name a partition. The pipeline refuses it.
        return False
    store, rules = deps.cache.store, route.request_rules
    if rules.bypass_cookies:
        for place in layout.cookies:
            if rules.bypasses(values[place]):
                return False
    if route.per_user:
        route, url = per_user.narrow(deps.keyed_digest, route, url, layout.index(values))
    entry = store.get(base := base_key(url))
    if entry is None and base in store.catalog.variants:
        entry = _find_by_fields(store, url, route, layout.index(values))
    if entry is None or target[0] != _SLASH or not route.cache or entry.route_id != route.id:
        return False
    now, meta = clock.time(), entry.meta
    if not (meta.generated_at <= now < meta.expires and meta.audience is _ANYONE):
        return False
    if route.is_mirror and access.depends_on_login(route, entry.status, layout.index(values)):
        return False
    if entry.status >= 400:
        credentials = route.credentials.find(rules.filtered(layout.index(values)))
        if is_only_for_strangers(_HEADS[entry.head].whole, meta.vary, credentials):
            return False
    stored = entry
    if route.compress and entry.form is not LEFT_ALONE:
        index = {}
        for name, place in layout.for_coding:
            index[name] = values[place]
        form = entry.form or recoded.form_of(entry, deps.settings.retained_bytes)
        if rules.headers.active:
            index = rules.filtered(index)
        entry = recoded.ready_for(entry, form, index)
        if entry is None:
            return False
    if entry.file is not None and not entry.body:
        return False

    status, head, content_range = entry.status, entry.head, b""
    if (route.follow_redirects or route.fallbacks) and head.find(prepared_head.TARGET_LINE) > 0:
        head = prepared_head.prepare(_HEADS[head].whole)
    body: Body = entry.body
    if layout.notable:
        index = {}
        for name, place in layout.notable:
            index[name] = values[place]
        directed = b"cache-control" in index or b"pragma" in index
        if directed and not (route.ignore_client_refresh or _may_reuse(route, entry, index, now)):
            return False
        request, heads = Request(method, target, [], index), _HEADS[entry.head]
        if validation.is_unmodified(request, heads.stored):
            status, head, body = 304, heads.not_modified, b""
        elif wants_range(request, heads.whole):
            spans = ranges.parse(index[b"range"], len(body))
            if spans is None or len(spans) != 1:
                return False
            span, status, head = spans[0], 206, heads.partial
            content_range = ranges.content_range(span, len(body))
            body = memoryview(body)[span.start : span.stop]
    if route.hidden_tags:
        head = prepared_head.without(head, route.hidden_tags)
    length = None if status == 304 or status == 204 else len(body)
    if method != b"GET":
        body = b""
    age, ttl = now - meta.generated_at, meta.expires - now
    if not writer.send_hit(entry, head, content_range, age, ttl, length, body):
        return False

    store.touch(entry.key)
    link = None if deps.ahead is None else deps.ahead.hit(now, route, host, stored, layout, values)
    seconds, telemetry = clock.monotonic() - arrived, deps.telemetry
    telemetry.stats.count_hit(len(body), seconds)
    if route.name:
        telemetry.stats.routes[route.name].count_reply(len(body), Outcome.HIT, 0)
    if telemetry.access_log:
        request = Request(method, target, [], layout.index(values), writer.version, host)
        telemetry.log(writer.client, request, status, len(body), Outcome.HIT, 0, seconds)
    if telemetry.recorder or telemetry.shadows:
        index, fetch = layout.index(values) if telemetry.recorder else {}, entry.fetch_seconds
        telemetry.trace(arrived, url, entry.key, stored.length, fetch, meta, link, index)
    return True


def _find_by_fields(store: Store, url: str, route: Route, index: Index) -> Entry | None:
    rules = route.request_rules
    if rules.headers.active:
        return store.get(store.key_of(url, rules.filtered(index), route.compress))
    # Cookies take a while to sift and to digest, and matter only to a page that varies by them.
    cookies = index.pop(b"cookie", None)
    entry = store.get(store.key_of(url, index, route.compress))
    if cookies is None or (entry is not None and b"cookie" not in entry.meta.vary):
        return entry
    if (kept := rules.kept_cookies(cookies)) is None:
        return entry
    return store.get(store.key_of(url, {**index, b"cookie": kept}, route.compress))


def _may_reuse(route: Route, entry: Entry, index: Index, now: float) -> bool:
    """Whether the request's directives accept a fresh entry."""
    asked = directives.of_request(route.request_rules.filtered(index))
    return b"no-store" not in asked and judge(entry.meta, asked, now) is Reuse.FRESH
