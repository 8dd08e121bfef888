"""What the formats of indexes have in common."""

from typing import Protocol


class UnusableIndexError(Exception):
    """Its links cannot be rewritten. The text says why, and holds nothing of the index."""


class Rewriter(Protocol):
    def feed(self, piece: bytes) -> bytes:
        """What can be given out so far. An empty piece is the end. Raises UnusableIndexError."""
