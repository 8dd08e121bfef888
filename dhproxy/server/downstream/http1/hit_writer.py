"""A reply from the fast hit, spelled as HTTP/1.1."""

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry.entry import Entry
from dhproxy.http import cache_status
from dhproxy.server.downstream.writer import Writer

_HIT = b"%bAge: %d\r\nCache-Status: " + cache_status.HIT + b"\r\nContent-Length: %d\r\n\r\n"
_HIT_WITHOUT_BODY = b"%bAge: %d\r\nCache-Status: " + cache_status.HIT + b"\r\n\r\n"


class Http1Writer(Writer):
    """Also a `HitWriter`."""

    version = "1.1"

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
        if len(body) > self.max_write or self.transport.is_closing():
            return False
        if content_range:
            head = b"%bContent-Range: %b\r\n" % (head, content_range)
        if length is None:
            self.send(_HIT_WITHOUT_BODY % (head, age, ttl), body)
        else:
            self.send(_HIT % (head, age, ttl, length), body)
        if self.paused:
            self.pinned = entry
        return True
