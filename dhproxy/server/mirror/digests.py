"""A file whose URL names its digest. It reaches its end only if it has that digest."""

import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress

from dhproxy.clock import Clock
from dhproxy.http import parts
from dhproxy.http.failures import RESUME_DELAYS, is_origin_trouble
from dhproxy.http.fields import Fields, without
from dhproxy.http.messages import ProxyError, Response
from dhproxy.server.mirror.relay import Relay
from dhproxy.server.upstream.base import UpstreamResponse

_SHORT = 64 * 1024


class CheckedFile(Relay):
    """A digest covers only a whole body. So the entity tag is weak, which keeps the cache from
    fetching parts, and a body that breaks off is resumed here, where the digest vouches for it.
    """

    def __init__(
        self,
        source: UpstreamResponse,
        digest: tuple[str, str],
        clock: Clock,
        ask_again: Callable[[Fields], Awaitable[UpstreamResponse]],
        on_mismatch: Callable[[], None],
    ) -> None:
        super().__init__(source)
        self._hash, self._expected = hashlib.new(digest[0]), digest[1]
        self._clock, self._ask_again, self._on_mismatch = clock, ask_again, on_mismatch
        self._received = self._to_skip = self._resumed_at = self._resumes = 0
        self._checked = False
        self._ahead = b""
        tag = source.index.get(b"etag", b'"%b"' % digest[1].encode()).removeprefix(b"W/")
        self.set_fields([*without(self.fields, {b"etag"}), (b"ETag", b"W/" + tag)])

    async def check_if_short(self) -> None:
        """So that its clients get an error's status, and not a reply that breaks off."""
        if self.length is not None and self.length <= _SHORT:
            body = bytearray()
            while piece := await self.read():
                body += piece
            self._ahead = bytes(body)

    @property
    def is_buffered(self) -> bool:
        return self._checked or (self.source.is_buffered and not self._to_skip)

    async def read(self) -> bytes:
        if self._checked:
            piece, self._ahead = self._ahead, b""
            return piece
        piece = await self._next_piece()
        self._hash.update(piece)
        self._received += len(piece)
        if not piece or (self.length is not None and self._received >= self.length):
            if self._hash.hexdigest() != self._expected:
                self._on_mismatch()
                raise ProxyError(502, "the origin's file does not have the digest in its URL")
            self._checked = True
            await self.source.read()  # Its end, so that its connection can be kept.
        return piece

    async def _next_piece(self) -> bytes:
        while True:
            try:
                piece = await self.source.read()
            except ProxyError:
                if not await self._resume():
                    raise
                continue
            skipped = min(self._to_skip, len(piece))
            self._to_skip -= skipped
            if not piece or skipped < len(piece):
                return piece[skipped:]

    async def _resume(self) -> bool:
        """The tries are counted anew once a whole part has been gained."""
        if self._received - self._resumed_at >= parts.PART:
            self._resumes = 0
        self._resumed_at = self._received
        for delay in RESUME_DELAYS[self._resumes :]:
            self._resumes += 1
            self.source.close()
            await self._clock.sleep(delay)
            with suppress(ProxyError):
                self.source = await self._ask_again([(b"Range", b"bytes=%d-" % self._received)])
                if not is_origin_trouble(self.source.status):
                    return self._go_on_with(self.source)
        return False

    def _go_on_with(self, rest: UpstreamResponse) -> bool:
        part = parts.part_of(Response(rest.status, rest.reason, rest.fields), rest.length)
        self._to_skip = self._received - (part.span.start if part else 0)
        if part is None:
            return rest.status == 200
        return self._to_skip >= 0 and part.span.stop == part.length
