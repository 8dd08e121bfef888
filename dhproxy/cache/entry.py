"""A stored response."""

from dataclasses import dataclass

from dhproxy.http import vary
from dhproxy.http.fields import Index
from dhproxy.http.terms import Terms

Body = bytes | memoryview


@dataclass(slots=True)
class Entry:
    url: str
    key: str
    source: str
    """Where it was fetched from, so that it can be dropped when its route leads elsewhere."""
    status: int
    head: bytes
    """The status line and fields, less Age and Content-Length. Parsed only when needed."""
    body: Body
    terms: Terms
    fetch_seconds: float
    missed_at: float = 0
    """When its fetch began, on the policy's clock."""
    retry_at: float = 0
    """After a failed revalidation, the Unix time before which no other is tried."""
    unreachable: bool = False
    """Whether that failure was for want of any answer."""

    @property
    def size(self) -> int:
        return len(self.body) + len(self.head) + len(self.key)


def key_for(url: str, names: tuple[bytes, ...], index: Index) -> str:
    """The key of the variant that a request selects, given the fields that `url` varies by."""
    return f"{url} {vary.variant(names, index)}" if names else url


def split_url(url: str) -> tuple[str, str]:
    """The site and the target."""
    slash = url.index("/")
    return url[:slash], url[slash:]
