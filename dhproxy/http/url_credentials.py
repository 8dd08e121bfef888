"""Whether a URL carries a credential, as far as the names of its parameters tell.

Each test takes in all that the one before it does. Use the widest whose mistakes cost little.
"""

import re
from urllib.parse import unquote

_NAME = re.compile(r"[?&;]([^?&;=]*)")
_SIGNATURE = r"signature|sig$"
_CREDENTIAL = (
    rf"{_SIGNATURE}|credential|hdnt|hmac|jwt|nonce|passw|secret|token|(?:api|access).?key"
    r"|sess(?:ion)?.?id|(?<![a-z])(?:auth|authorization|key|md5|otp|pwd|session|sid|ticket)$"
)
_SUGGESTIVE = (
    rf"{_CREDENTIAL}|auth|code|cred|hash|key|md5|otp|pass|pin|policy|pw|sess|sid|sig|ticket"
)
_IS_SIGNATURE, _IS_CREDENTIAL, _IS_SUGGESTIVE = (
    re.compile(words, re.IGNORECASE) for words in (_SIGNATURE, _CREDENTIAL, _SUGGESTIVE)
)


def has_signature(url: str) -> bool:
    return any(map(_IS_SIGNATURE.search, _names_in(url)))


def has_credential(url: str) -> bool:
    """Also a token, a key or a session's id, in the query or in a parameter of the path."""
    return any(map(_IS_CREDENTIAL.search, _names_in(url)))


def may_have_credential(url: str) -> bool:
    """Also any name that has such a word in it, as `author` does."""
    return any(map(_IS_SUGGESTIVE.search, _names_in(url)))


def _names_in(url: str) -> list[str]:
    return [*map(unquote, _NAME.findall(url))]
