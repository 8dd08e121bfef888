"""The heads of requests and responses."""

from dataclasses import dataclass
from http import HTTPStatus

from dhproxy.http.fields import Fields, Index, index_of, serialize


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    fields: Fields
    index: Index
    version: str = "1.1"
    host: str = ""
    """The authority that the client asked for, in lower case."""


class Response:
    """Never changed once it is made."""

    __slots__ = ("_head", "fields", "index", "reason", "status")

    def __init__(
        self, status: int, reason: bytes, fields: Fields, index: Index | None = None
    ) -> None:
        self.status = status
        self.reason = reason
        self.fields = fields
        self.index = index or index_of(fields)
        self._head = b""

    @classmethod
    def standard(cls, status: int, fields: Fields) -> "Response":
        return cls(status, HTTPStatus(status).phrase.encode(), fields)

    @classmethod
    def from_head(cls, head: bytes) -> "Response":
        """The inverse of `head`."""
        start, *lines, _ = head.split(b"\r\n")
        _, status, reason = start.split(b" ", 2)
        return cls(int(status), reason, [line.partition(b": ")[::2] for line in lines])

    def head(self) -> bytes:
        """The status line and the fields, open for more fields."""
        if not self._head:
            self._head = b"HTTP/1.1 %d %b\r\n%b" % (
                self.status,
                self.reason,
                serialize(self.fields),
            )
        return self._head


def has_body(status: int) -> bool:
    return status >= 200 and status not in (204, 304)


class Refusal(Exception):
    """The proxy answers this request itself, with an error. The text is safe to show a client."""

    def __init__(self, status: int, cause: str, limit: str | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.limit = limit
        """The setting whose cap was reached, if that is why."""
