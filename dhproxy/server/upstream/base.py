"""What the pipeline sees of origins: a request in, a response out."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from dhproxy.http.fields import Fields, Index, index_of
from dhproxy.http.invalidation import SAFE_METHODS
from dhproxy.http.messages import ProxyError
from dhproxy.http.selection import METHOD_OVERRIDES
from dhproxy.http.target import Target
from dhproxy.server.body_reader import BodyReader
from dhproxy.server.config.origins import Origin
from dhproxy.server.config.routes import Route


class UnreachedError(ProxyError):
    """No connection was made, so the origin knows nothing of the request."""


@dataclass(slots=True)
class Upload:
    body: BodyReader
    length: int | None
    invite: Callable[[], None]
    """Called once the origin can take the body."""


@dataclass(slots=True)
class UpstreamRequest:
    method: bytes
    target: bytes
    """As the client knows it."""
    fields: Fields
    """Host first, or the origin gets its own name. None that belongs to the connection."""
    upload: Upload | None = None
    websocket: bool = False
    on_interim: Callable[[int, bytes, Fields], None] | None = None
    """Called with the status, reason and fields of each 1xx response but 101."""
    avoid: frozenset[Origin] = frozenset()
    """Members of the pool that are asked only when no other is left, or the others hang."""
    on_member: Callable[[Origin], None] | None = None
    """Called with each member of a pool as it is asked."""
    give_up: Callable[[], bool] | None = None
    """Asked while the request is queued. True takes it out, since no client is left for it."""
    is_awaited: Callable[[], bool] | None = None
    """For a request that no client began: whether one waits for it by now."""
    claims: tuple[bytes, ...] = ()
    """Fields of the client's by which the response is taken to vary, whatever it says."""

    @property
    def host(self) -> bytes:
        """Empty for the origin's own."""
        return self.fields[0][1] if self.fields and self.fields[0][0].lower() == b"host" else b""

    @property
    def is_repeatable(self) -> bool:
        """Whether it may be sent again after an origin may have seen it."""
        safe = self.upload is None and self.method in SAFE_METHODS
        return safe and not any(name.lower() in METHOD_OVERRIDES for name, _ in self.fields)

    @property
    def is_download(self) -> bool:
        """Whether it is a GET or HEAD with no body, and opens no WebSocket."""
        return self.method in (b"GET", b"HEAD") and self.upload is None and not self.websocket


class UpstreamResponse(ABC):
    """The head of a final response, with its body to come. Its receiver must close it."""

    origin: Origin
    """The server that answered."""
    member: Origin
    """The one of the route's origins that was asked, before any redirect."""
    target: Target | None = None
    """Where it came from, unless the route's origin gave it at the URL itself."""
    is_from_fallback = False
    led_to = ""
    """The target at `origin` to which redirects led, if any were followed."""
    status: int
    reason: bytes
    fields: Fields
    """Well formed: no name or value holds anything that could end a line."""
    index: Index
    length: int | None
    """As the origin declared it."""
    trailers: Sequence[tuple[bytes, bytes]] = ()
    """Known once `read` has reached the end."""

    @property
    @abstractmethod
    def is_buffered(self) -> bool:
        """Whether all the rest of the body is in, so that reading it will not wait."""

    @abstractmethod
    async def read(self) -> bytes:
        """The next piece of the body. Empty at its proper end; a ProxyError at any other."""

    @abstractmethod
    def tunnel(self, from_client: BodyReader) -> None:
        """After a 101, pass bytes both ways. `read` gives the origin's."""

    @abstractmethod
    def make_endless(self) -> None:
        """An event stream or a tunnel may idle for long, and must not use up the fetches."""

    @abstractmethod
    def close(self) -> None: ...

    def set_fields(self, fields: Fields) -> None:
        self.fields, self.index = fields, index_of(fields)

    async def discard(self) -> None:
        try:
            if self.is_buffered:
                await self.read()  # So that its connection can be kept.
        finally:
            self.close()


class Upstream(ABC):
    @property
    @abstractmethod
    def queued(self) -> int:
        """The requests that wait for a turn, at any origin."""

    @property
    @abstractmethod
    def shortage(self) -> int:
        """Those of them that cannot begin until other requests end."""

    @abstractmethod
    def send(self, route: Route, request: UpstreamRequest) -> Awaitable[UpstreamResponse]:
        """Raises a ProxyError."""
