"""Whether a request names a user, as far as the names of its fields tell."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import NamedTuple

from dhproxy.memo import Memo

STANDARD = frozenset({b"authorization", b"cookie"})
"""These name a user whatever the operator says."""

# What a gateway says of a user whom it has signed in, a client's certificate, or a signature.
_IDENTITY = re.compile(
    r"(?:^|-)(?:user(?:name|id|info)?|e?mail|principal|identity|oidc|saml|shib|eppn|iap|authentik"
    r"|pomerium|vouch|webauth|cf-access|auth-request|authenticated|consumer|mtls|(?:client)?cert"
    r"|certificate|(?:ssl|tls)-client|client-(?:s-)?dn|signature|dpop)(?:-|$)"
    r"|^(?:x-)?(?:remote|forwarded)-(?:name|groups?|roles?)$"
)
_SUGGESTIVE = re.compile(
    r"auth|cookie|credential|jwt|key|passw|secret|session|token|-api$"
    r"|(?:^|-)(?:account|assertion|client-id|customer|groups|hmac|login|otp|roles?|sid|sig|subject"
    r"|tenant|ticket|uid)(?:-|$)"
)
# Browsers, package managers, players and tracers send these to every server.
_HARMLESS = re.compile(
    r".*user-?agent|authority|idempotency-key|sec-(?:ch|fetch)-.*|sec-websocket-key"
    r"|npm-(?:auth-type|session)|x-(?:nuget|pub)-session-id|cmcd-.*|x-playback-session-id"
    r"|x-(?:ms-client|posthog)-session-id|x-(?:b3|datadog|instana)-.*"
)


class Credentials(NamedTuple):
    """The names of a request's fields that say who sent it."""

    names: frozenset[bytes]
    guessed: frozenset[bytes]
    """Those of them that only sound like a credential, as X-Api-Key does."""

    def apart_from(self, keyed: Iterable[bytes]) -> frozenset[bytes]:
        """The names that still count when those fields are part of the key."""
        return self.names.difference(set(keyed) - STANDARD)


@dataclass(frozen=True)
class CredentialRules:
    """The operator's word, in lower-case names that may hold `*`. `private` comes first."""

    private: tuple[str, ...] = ()
    public: tuple[str, ...] = ()

    def find(self, field_names: Iterable[bytes]) -> Credentials:
        return self._by_names[b"\n".join(field_names)]

    @cached_property
    def _by_names(self) -> Memo[Credentials]:
        return Memo(self._find, 2**18)

    def _find(self, lines: bytes) -> Credentials:
        certain, guessed = set(), set()
        for name in lines.split(b"\n"):
            # CGI and WSGI read an underscore as a hyphen.
            text = name.decode("latin-1").replace("_", "-")
            if name in STANDARD or _is_listed(text, self.private):
                certain.add(name)
            elif _is_listed(text, self.public) or _HARMLESS.fullmatch(text):
                continue
            elif _IDENTITY.search(text):
                certain.add(name)
            elif _SUGGESTIVE.search(text):
                guessed.add(name)
        return Credentials(frozenset(certain | guessed), frozenset(guessed))


USUAL_RULES = CredentialRules()


def _is_listed(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern.replace("_", "-")) for pattern in patterns)
