"""What the pipeline sees of a client, whatever the protocol, and what a protocol sees of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.entry import Entry
from dhproxy.http.field_layout import FieldLayout
from dhproxy.http.fields import Fields
from dhproxy.http.messages import ProxyError, Request, Response, has_body
from dhproxy.server.body_reader import BodyReader

CLIENT_LEFT = 499
"""In the log, for a request that got no reply. nginx began the custom."""


class ClientGoneError(Exception):
    pass


class Stream(ABC):
    """One request and its reply: `send_head`, any `send_body`, then `end`.

    They raise ClientGoneError. A reply that its handler leaves unended is aborted, so that a
    short body never looks whole.
    """

    request: Request
    body: BodyReader | None
    """The request's."""
    client: str
    """The peer's address."""
    arrived: float
    """Monotonic seconds."""
    max_write: int
    """The most bytes to hand over in one call."""
    sends_files = False
    """Whether it has `send_file`."""
    status = CLIENT_LEFT
    begun = False
    ended = False
    endless = False
    """Whether the reply is an event stream or a tunnel, which a drain does not wait for."""
    sent = 0
    """Bytes of the reply's body."""
    trailers: Fields = []  # noqa: RUF012 - replaced, never changed
    """To follow the body, if they are set before its end and the client's protocol allows."""

    @property
    def expects_continue(self) -> bool:
        return self.request.index.get(b"expect", b"").strip().lower() == b"100-continue"

    @property
    @abstractmethod
    def has_left(self) -> bool:
        """Whether the client has closed its side. It may still be reading."""

    @property
    def max_copy(self) -> int | None:
        """The most bytes to read from a file now, since a client that stalls keeps them."""
        return None

    def wants_body(self, status: int) -> bool:
        return has_body(status) and self.request.method != b"HEAD"

    @abstractmethod
    def send_interim(self, response: Response) -> None:
        """A 1xx. It is only a hint, so it is left out if the client is behind or gone."""

    @abstractmethod
    def send_head(
        self, response: Response, extra: Fields, length: int | None, first: Body = b""
    ) -> None:
        """`extra` follows the response's fields, and `first` is the start of its body."""

    @abstractmethod
    async def send_body(self, chunk: Body) -> None:
        """Waits while the client is behind."""

    async def send_file(self, descriptor: int, offset: int, count: int) -> int:
        """Have the kernel send bytes that it has in memory. Returns how many, which may be 0."""
        raise NotImplementedError

    @abstractmethod
    def end(self) -> None: ...

    @abstractmethod
    def invite_body(self) -> None:
        """Tell a client that waits for 100 Continue to send the request's body."""

    @abstractmethod
    def decline_body(self) -> None:
        """What is left of the request's body will not be read."""

    @abstractmethod
    def pin(self, entry: Entry) -> None:
        """The reply is this entry's body, which cannot be freed until it is sent."""


class HitWriter(Protocol):
    client: str
    version: str

    def send_hit(
        self,
        entry: Entry,
        head: bytes,
        content_range: bytes,
        age: float,
        ttl: float,
        length: int | None,
        body: Body,
    ) -> bool:
        """Send a whole reply without waiting. False, with nothing sent, if that cannot be done.

        `head` is a prepared one, and `body` is all or part of the entry's.
        """


class Handler(Protocol):
    def answer_at_once(
        self,
        writer: HitWriter,
        method: bytes,
        target: bytes,
        layout: FieldLayout,
        values: Sequence[bytes],
    ) -> bool:
        """For a GET or HEAD with no body. False leaves it to `answer`, with nothing changed."""

    async def answer(self, stream: Stream) -> None: ...

    def refuse(self, stream: Stream, error: ProxyError) -> None:
        """Reply to what never became a request."""
