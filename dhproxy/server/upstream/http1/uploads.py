"""Finding the length of a client's upload, for an origin that takes no chunks."""

import contextlib
from collections.abc import AsyncIterator

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.body_reader import BodyReader, read_upload
from dhproxy.server.upstream.base import Upload, UpstreamRequest

MOST_BYTES = 16 * 2**20
"""Of all the uploads that are held at one time."""


class UploadBuffer:
    """HTTP/1.0 has no chunks, and its servers take such a body for none (RFC 9112, 6.1)."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._held = 0

    @contextlib.asynccontextmanager
    async def with_length(self, request: UpstreamRequest, timeout: float) -> AsyncIterator[None]:
        """Changes the request itself, so that it can still go to another member of a pool."""
        upload, whole, length = request.upload, BodyReader(lambda: None), 0
        assert upload is not None
        upload.invite()
        try:
            while chunk := await read_upload(upload.body, self._clock, timeout):
                length += len(chunk)
                self._held += len(chunk)
                if self._held > MOST_BYTES:
                    raise ProxyError(411, "the origin needs a Content-Length for a body this long")
                whole.feed(chunk)
            whole.end()
            request.upload = Upload(whole, length, lambda: None)
            request.fields = [*request.fields, (b"Content-Length", b"%d" % length)]
            yield
        finally:
            self._held -= length
