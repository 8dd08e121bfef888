"""Finding the length of a client's upload, for an origin that takes no chunks."""

import contextlib
from collections.abc import AsyncIterator

from dhproxy.clock import Clock
from dhproxy.http.messages import ProxyError
from dhproxy.server.body_reader import BodyReader, read_upload
from dhproxy.server.upstream.base import Upload, UpstreamRequest

MOST_BYTES = 16 * 2**20
"""Of all the uploads that are held at one time."""
_HOLD_SECONDS = 0.5


class UploadBuffer:
    """HTTP/1.0 has no chunks, and its servers take such a body for none (RFC 9112, 6.1)."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._held = 0

    @contextlib.asynccontextmanager
    async def with_length(
        self, request: UpstreamRequest, timeout: float, needed: bool
    ) -> AsyncIterator[None]:
        """Changes the request itself, so that it can still go to another member of a pool.

        Unless the length is known to be `needed`, a slow or long body goes on without one.
        """
        upload, length = request.upload, 0
        assert upload is not None
        upload.invite()
        body, held = upload.body, BodyReader(lambda: None)
        patience = contextlib.nullcontext() if needed else self._clock.timeout(_HOLD_SECONDS)
        try:
            with contextlib.suppress(TimeoutError):
                async with patience:
                    while chunk := await read_upload(body, self._clock, timeout):
                        length += len(chunk)
                        self._held += len(chunk)
                        held.feed(chunk)
                        if self._held > MOST_BYTES:
                            break
                    else:
                        held.end()
            if held.ended:
                request.upload = Upload(held, length, lambda: None)
                request.fields = [*request.fields, (b"Content-Length", b"%d" % length)]
            elif needed:
                raise ProxyError(411, "the origin needs a Content-Length for a body this long")
            else:
                request.upload = Upload(body, None, lambda: None)
                body.put_back(await held.read() if length else b"")
            yield
        finally:
            self._held -= length
