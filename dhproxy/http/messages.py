"""The heads of requests and responses."""

from dataclasses import dataclass
from http import HTTPStatus

from dhproxy.http.credentials import Credentials
from dhproxy.http.fields import Fields, Index, index_of


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    fields: Fields
    index: Index
    version: str = "1.1"
    host: str = ""
    """The authority that the client asked for, in lower case."""
    credentials: Credentials | None = None
    """By its route's rules, once it has a route. Read it with `sharing.credentials_of`."""
    withheld: Fields | None = None
    """Credentials that a mirror has taken out of `fields`, for the fetch of a private page."""
    body: bytes | None = None
    """All of it, if the request is a query that `--cache-methods` keys by its body."""
    body_sent: bool = False
    scheme: bytes = b""
    """Only if the target was a whole URL, as clients send it to an `http_proxy`."""


class Response:
    """Never changed once it is made."""

    __slots__ = ("fields", "index", "prepared", "reason", "status")

    def __init__(
        self, status: int, reason: bytes, fields: Fields, index: Index | None = None
    ) -> None:
        self.status = status
        self.reason = reason
        self.fields = fields
        self.index = index or index_of(fields)
        self.prepared = b""
        """Kept here by `cache.prepared_head`, so that many replies share the work."""

    @classmethod
    def standard(cls, status: int, fields: Fields) -> "Response":
        return cls(status, HTTPStatus(status).phrase.encode(), fields)


def has_body(status: int) -> bool:
    return status >= 200 and status not in (204, 304)


class ProxyError(Exception):
    """The proxy answers this request itself, with an error. The text is safe to show a client."""

    retry_after: bytes | None = None
    """The origin's, if the error stands for its answer."""

    def __init__(self, status: int, cause: str, limit: str | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.limit = limit
        """The setting whose cap was reached, if that is why."""

    def again(self, status: int | None = None) -> "ProxyError":
        """For each of the requests that one failure befalls, since raising changes an error."""
        error = ProxyError(status or self.status, str(self), self.limit)
        error.retry_after = self.retry_after
        return error
