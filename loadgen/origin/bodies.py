"""Bodies that follow from their path, so that a client can verify every byte."""

import hashlib

SIZE_FIELD = "Loadgen-Size"
"""Marks a response as the embedded origin's, and outlasts a cache that reframes the body."""


class Body:
    """One line of text, repeated. Its odd length keeps it out of step with any buffer size."""

    def __init__(self, path: str) -> None:
        self.digest = hashlib.sha256(path.encode(errors="surrogateescape")).hexdigest()
        self._line = self.digest.encode() + b"\n"

    def part(self, offset: int, length: int) -> bytes:
        start = offset % len(self._line)
        return (self._line * ((start + length) // len(self._line) + 1))[start : start + length]
