"""What origins have lately said about who may have a URL."""

from typing import NamedTuple

from dhproxy.clock import Clock
from dhproxy.http.fields import Index
from dhproxy.server.upstream.answers import Answers

_MOST = 10_000


def version_in(response: Index) -> bytes | None:
    tag = response.get(b"docker-content-digest") or response.get(b"etag")
    return tag and tag.removeprefix(b"W/")


class Verdict(NamedTuple):
    status: int
    view: str = ""
    """Equal for clients whom the origin would give the same body, and for no others."""
    is_for_all: bool = False
    """Whether what a stranger gets will do for a client with credentials too."""
    falls_back: bool = False
    """Whether the origin lets the client in but has nothing for it, so a fallback is asked."""
    version: bytes | None = None
    """That of an index, if the view is shared by all who are given that version."""

    @property
    def accepts(self) -> bool:
        return self.status in (200, 203, 206)


class Verdicts:
    """Apart, so that no flood of strangers makes the proxy forget whom the origin has accepted."""

    def __init__(self, clock: Clock) -> None:
        self.on_strangers = Answers[Verdict](clock, _MOST)
        self.on_clients = Answers[Verdict](clock, _MOST)
        self.own_forms = Answers[bool](clock, _MOST)
        """The clients that have been given another form of a public index than strangers."""
