"""Digests that stand for credentials wherever those would otherwise have to be kept."""

import secrets
from hashlib import blake2b


class KeyedDigest:
    """Its key is random and is never written down. So no guess at a password can be checked
    against a digest, and a digest means nothing to any other process.
    """

    def __init__(self) -> None:
        self._keyed = blake2b(key=secrets.token_bytes(32), digest_size=16)
        self.name = secrets.token_hex(4)
        """Tells this key's digests from those of an earlier run."""

    def of(self, *parts: bytes) -> str:
        """Different for any two lists of parts, even those that would be alike if joined."""
        digest = self._keyed.copy()
        for part in parts:
            digest.update(b"%d:%b" % (len(part), part))
        return digest.hexdigest()
