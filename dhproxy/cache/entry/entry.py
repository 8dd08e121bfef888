"""A stored response."""

from dataclasses import dataclass

from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.readers import Body
from dhproxy.http.cache_meta import CacheMeta
from dhproxy.http.compression import Form
from dhproxy.http.failures import Failure

ENTRY_OVERHEAD = 1024
"""The bytes that an entry takes beyond its text: its objects, and its place in the policy."""
_INDEX_OVERHEAD = 480
"""The same for each index that lists it: those of its host and its variants."""
_GROUP_OVERHEAD = 176
_NAME_OVERHEAD = 48
_FILE_OVERHEAD = 1024


@dataclass(slots=True)
class Entry:
    url: str
    key: str
    route_id: str
    """Which route fetched it, so that it can be dropped when that route leads elsewhere."""
    status: int
    head: bytes
    """Less Age and Content-Length. See `prepared_head`."""
    body: Body
    meta: CacheMeta
    fetch_seconds: float
    missed_at: float = 0
    """When its fetch began, on the policy's clock."""
    failure: Failure | None = None
    """That of its last revalidation."""
    form: Form | None = None
    recoded: "dict[bytes, Entry | None] | None" = None
    """Its copies by coding, with None for one that cannot be made. See `recoded`."""
    file: BodyFile | None = None
    """Where its body is kept as well, or instead."""

    @property
    def file_only(self) -> bool:
        """Whether the body is only in the file, which may lack parts of it."""
        return self.file is not None and not self.body

    @property
    def length(self) -> int:
        return len(self.body) if self.file is None else self.file.length or 0

    def holds(self, body: Body) -> bool:
        copies = self.recoded.values() if self.recoded else ()
        return body is self.body or any(copy and copy.body is body for copy in copies)

    @property
    def size(self) -> int:
        """All the memory that it takes, which is what counts against the byte limit."""
        meta = self.meta
        size = ENTRY_OVERHEAD + len(self.body) + len(self.head) + len(self.url)
        if self.file is not None:
            size += _FILE_OVERHEAD + self.file.blocks.memory
        if self.recoded:
            size += sum(copy.size for copy in self.recoded.values() if copy)
        for name in meta.vary:
            size += len(name) + _NAME_OVERHEAD
        if groups := meta.groups:
            size += sum(map(len, groups)) + (_NAME_OVERHEAD + _GROUP_OVERHEAD) * len(groups)
        indexes = bool(meta.vary) + (self.url[0] != "/" or "%" in self.url or "#" in self.url)
        return size + _INDEX_OVERHEAD * indexes
