"""A request, and the check on its reply."""

from dataclasses import dataclass, field

from tests.server.codings import DECODE
from tests.server.messages import request
from tests.soak.pages import (
    MEMBERS,
    RANGE_REFUSALS,
    audience,
    body_of,
    is_refused,
    kind_of,
    size_of,
)


@dataclass
class Ask:
    number: int
    target: str
    user: str
    language: str
    form: str
    oldest: int
    """The version that had been announced, by a write's answer or a purge's, before it was sent."""
    login: str | None = None
    """The field that carries the user's credentials."""
    coding: str | None = None
    part: slice = field(default_factory=lambda: slice(50, 300_000))
    site: str = "http://site.test"

    @property
    def method(self):
        if kind_of(self.target) == "search":
            return "POST"
        return self.form if self.form in ("HEAD", "PUT") else "GET"

    @property
    def who(self):
        return audience(self.target, self.user, self.language, self.login)

    @property
    def tag(self):
        return f'"{self.target} {self.oldest} {self.who}"'

    def encode(self):
        # The proxy must not take X-Visitor for a credential, or nobody would be a stranger.
        fields = [f"X-Request: {self.number}", f"X-Visitor: {self.user}"]
        fields += [f"Accept-Language: {self.language}", f"Host: {self.site.partition('//')[2]}"]
        fields += [f"{self.login}: token={self.user}"] * bool(self.login)
        fields += [f"Accept-Encoding: {self.coding}"] * bool(self.coding)
        fields += {
            "range": [f"Range: bytes={self.part.start}-{self.part.stop - 1}"],
            "tag": [f"If-None-Match: {self.tag}"],
            "reload": ["Cache-Control: no-cache"],
        }.get(self.form, [])
        body = {"PUT": b"new" * 999, "POST": self.language.encode()}.get(self.method)
        return request(self.target, *fields, method=self.method, body=body)


def page_in(reply):
    """The target, version and audience that it claims. A 304 has only the ETag to say so."""
    return reply.get("X-Page") or reply.get("ETag").removeprefix("W/")


def describe(reply):
    if reply is None:
        return "None"
    return f"{reply.status} with {len(reply.body)} bytes, {reply.get('Cache-Status')}"


def flaw_in(ask, reply):
    """What is wrong with a reply, if anything. An error or a broken connection is no lie."""
    kind = kind_of(ask.target)
    if reply.status in (502, 503, 504) or (ask.form, reply.status) == ("PUT", 204):
        return None
    if is_refused(ask.target, ask.user, ask.login):
        return None if (reply.status, reply.get("ETag")) == (404, None) else "another's package"
    if (kind, ask.form) == ("no-ranges", "range") and reply.status in RANGE_REFUSALS:
        return None
    if reply.status not in {"range": (200, 206, 416), "tag": (200, 304)}.get(ask.form, (200,)):
        return "wrong status"
    if reply.status == 416:
        return "wrong status" if size_of(ask.target) > ask.part.start else None
    tag = page_in(reply)
    target, version, who = tag.strip('"').split()
    # The origin let a cache keep the strangers' page, and did not say that it varies.
    allowed = (ask.who, "all") if kind in (*MEMBERS, "kept") else (ask.who,)
    if who not in allowed or reply.get("Set-Cookie") not in (None, f"user={ask.user}"):
        return "another's page"
    if target != ask.target or (reply.status == 304 and tag != ask.tag):
        return "wrong page"
    if int(version) < ask.oldest:
        return "outdated page"
    if reply.status == 206 and "private" in (reply.get("Cache-Control") or ""):
        who = ask.user if kind == "private-parts" else who
    has_body = ask.method != "HEAD" and reply.status != 304
    body = body_of(target, version, who, ask.site) if has_body else b""
    if reply.status == 206:
        body = body[ask.part]
    if (coding := reply.get("Content-Encoding")) not in (None, ask.coding):
        return "wrong coding"
    if coding and body:
        return "wrong body" if reply.whole and _decoded(coding, reply.body) != body else None
    if not body.startswith(reply.body):
        return "wrong body"
    return "silently short body" if reply.whole and len(reply.body) < len(body) else None


def _decoded(coding, body):
    try:
        return DECODE[coding](body)
    except Exception:  # Each library has errors of its own.
        return None
