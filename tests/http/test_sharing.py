"""The sharing rule against a second statement of it, which reads only the text of the fields."""

from dataclasses import dataclass

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dhproxy.http.sharing import Audience
from tests.http.heads import date, terms

WORDS = [
    *["public", "private", "no-store", "no-cache", "must-revalidate", "proxy-revalidate"],
    *["max-age=0", "max-age=60", "s-maxage=0", "s-maxage=60"],
    *["stale-while-revalidate=600", "stale-if-error=600"],
]
GUESSED = ["Private-Token", "X-Api-Key"]


@dataclass(frozen=True)
class Case:
    """What the origin says, what the first client sent, and the operator's settings."""

    control: tuple = ()
    cdn_control: tuple = ()
    expires_in: int | None = None
    age: int = 0
    validator: str | None = None
    sets_cookie: bool = False
    credentials: tuple = ()
    default_ttl: int | None = None
    force_ttl: int | None = None

    def fields(self):
        lines = [f"Date: {date(0)}", f"Age: {self.age}"]
        for name, words in (("Cache", self.control), ("CDN-Cache", self.cdn_control)):
            lines += [f"{name}-Control: {', '.join(words)}"] * bool(words)
        lines += [f"Expires: {date(self.expires_in or 0)}"] * (self.expires_in is not None)
        lines += ["Set-Cookie: seen=1"] * self.sets_cookie
        return lines + [self.validator] * bool(self.validator)

    def said(self):
        return dict(word.partition("=")[::2] for word in self.cdn_control or self.control)

    def seconds_left(self):
        """By the origin's own word, or None if it gave none."""
        said = self.said()
        expires = None if self.cdn_control else self.expires_in
        lifetime = said.get("s-maxage", said.get("max-age", expires))
        return None if lifetime is None else int(lifetime) - self.age

    def may_reach_another(self):
        """Even after a 304."""
        said, left = self.said(), self.seconds_left()
        if self.sets_cookie or "private" in said or "no-store" in said:
            return False
        if not self.credentials:
            return True
        if self.force_ttl and set(self.credentials) <= set(GUESSED):
            return True
        if "no-cache" in said or not ("public" in said if left is None else left > 0):
            return False
        permits = {"public", "s-maxage", "must-revalidate"}
        return "Authorization" not in self.credentials or bool(permits & said.keys())

    def may_reach_another_unvalidated(self):
        said, left = self.said(), self.seconds_left()
        strict = {"must-revalidate", "proxy-revalidate", "s-maxage"} & said.keys()
        strict -= {"s-maxage"} if "stale-while-revalidate" in said else set()
        needs_validation = "no-cache" in said or (strict and left is not None and left <= 0)
        return self.may_reach_another() and (self.force_ttl or not needs_validation)

    def must_be_shared(self):
        fresh = (self.seconds_left() or 0) > 0 and "no-cache" not in self.said()
        return fresh and self.may_reach_another()


_DIRECTIVES = st.lists(
    st.sampled_from(WORDS), max_size=3, unique_by=lambda word: word.partition("=")[0]
).map(tuple)
CASES = st.builds(
    Case,
    _DIRECTIVES,
    st.just(()) | _DIRECTIVES,
    st.sampled_from([None, None, -60, 0, 60]),
    st.sampled_from([0, 0, 30, 60, 900]),
    st.sampled_from([None, 'ETag: "1"', f"Last-Modified: {date(-(10**6))}"]),
    st.sampled_from([False] * 7 + [True]),
    st.sampled_from(
        [
            *[(), ("Cookie",), ("Authorization",), ("Cookie", "Authorization")],
            *[("Private-Token",), ("X-Api-Key",), ("Remote-User",), ("X-Api-Key", "Signature")],
        ]
    ),
    st.sampled_from([None, 0, 60]),
    st.sampled_from([None, None, 60]),
)


@settings(max_examples=1500)
@given(CASES)
@example(Case(("max-age=60", "s-maxage=0"), credentials=("Authorization",)))
@example(Case(("public", "max-age=0", "must-revalidate"), credentials=("Cookie",)))
@example(Case(("s-maxage=0",), credentials=("Cookie",), force_ttl=60))
@example(Case(credentials=("Private-Token",), default_ttl=60))
@example(Case(("max-age=0",), validator='ETag: "1"', credentials=("X-Api-Key",)))
def test_a_response_reaches_another_user_only_if_the_origin_said_that_it_may(case):
    audience = terms(
        *case.fields(),
        asking=[f"{name}: x" for name in case.credentials],
        default_ttl=case.default_ttl,
        force_ttl=case.force_ttl,
    ).audience
    if audience is Audience.ANYONE:
        assert case.may_reach_another_unvalidated()
    else:
        assert not case.must_be_shared()
        assert audience is not Audience.VALIDATORS or case.may_reach_another()


def test_a_token_that_is_part_of_the_key_has_its_own_copy():
    meta = terms(asking=["Private-Token: x"], default_ttl=60, vary=(b"private-token",))
    assert (meta.audience, meta.vary) == (Audience.ANYONE, (b"private-token",))


OF_A_USER = """
X-Auth-Request-Email X-Forwarded-Preferred-Username Remote-Groups Remote-Name REMOTE_USER
X-Authentik-Uid Cf-Access-Jwt-Assertion Cf-Access-Client-Id X-Goog-Authenticated-User-Id
X-Goog-Iap-Jwt-Assertion X-Amzn-Oidc-Data X-Amzn-Mtls-Clientcert X-Ms-Client-Principal-Name
X-ARR-ClientCert X-Forwarded-Client-Cert SSL-Client-Subject-DN X-Client-DN Signature-Input DPoP
Tailscale-User-Login X-Pomerium-Claim-Sub OIDC_CLAIM_sub X-Consumer-Id X-WebAuth-User npm-otp
X-JFrog-Art-Api X-Tenant-Id X-Session-Id
"""


@pytest.mark.parametrize("name", OF_A_USER.split())
def test_these_headers_name_a_user(name):
    assert terms(asking=[f"{name}: x"], default_ttl=60).audience is Audience.OWNER


HARMLESS = """
User-Agent X-Amz-User-Agent Sec-Fetch-User Sec-CH-UA npm-auth-type npm-session npm-command
npm-scope pacote-integrity X-NuGet-Session-Id CMCD-Session X-Playback-Session-Id traceparent
baggage X-B3-TraceId sentry-trace X-Request-Id X-Amzn-Trace-Id Idempotency-Key Remote-Addr
X-Forwarded-For CF-Visitor CF-Connecting-IP X-GitHub-Api-Version X-Requested-With
"""


@pytest.mark.parametrize("name", HARMLESS.split())
def test_these_do_not(name):
    assert terms(asking=[f"{name}: x"], default_ttl=60).audience is Audience.ANYONE
