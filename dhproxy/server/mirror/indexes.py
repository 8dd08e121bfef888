"""Rewriting the body of an index, in short steps between which other requests are served.

The whole index is taken in first. Only then is it known whether it can be parsed, and how long the
result is. Long ones wait in temporary files, which threads read and write.
"""

import asyncio
import tempfile
from collections.abc import Callable

from dhproxy.http import codings
from dhproxy.http.messages import ProxyError
from dhproxy.server.mirror import coded_files
from dhproxy.server.mirror.links.base import Rewriter, UnusableIndexError
from dhproxy.server.mirror.relay import Relay
from dhproxy.server.upstream.base import UpstreamResponse

LARGEST_INDEX = 256 * 2**20
"""Uncompressed."""
_TOO_LARGE = f"it is larger than {LARGEST_INDEX // 2**20} MiB"
_IN_MEMORY = 256 * 1024
_ALL_IN_MEMORY = 8 * 2**20
_SHORT = 32 * 1024
_STEP = 8 * 1024
_MOST_AT_ONCE = 4
"""Of long ones, and one short one besides. Each may hold a decoder's window."""


class Workspace:
    """What all the indexes that are being rewritten share."""

    def __init__(self, most_bytes: Callable[[], int]) -> None:
        self.in_memory = self.in_files = 0
        self.most_bytes = most_bytes
        self.room = asyncio.Semaphore(_MOST_AT_ONCE)
        self.room_for_short = asyncio.Semaphore(1)
        """So that none waits for a queue of long ones."""
        self.turn = asyncio.Lock()
        """Held for each step, so that a turn of the event loop has one however many wait."""


class _Spool:
    def __init__(self, workspace: Workspace) -> None:
        # By default, newer Pythons give each file a buffer of 128 KiB.
        self.file = tempfile.SpooledTemporaryFile(_IN_MEMORY, buffering=_STEP)  # noqa: SIM115
        self.size = 0
        self.is_in_memory = True
        self._workspace = workspace

    async def write(self, data: bytes) -> None:
        space, size = self._workspace, self.size + len(data)
        fits = size <= _IN_MEMORY and space.in_memory + len(data) <= _ALL_IN_MEMORY
        self._count(size, self.is_in_memory and fits)
        if self.is_in_memory:
            self.file.write(data)
        elif space.in_files > space.most_bytes():
            raise ProxyError(503, "the indexes being rewritten need more than --max-temp-bytes")
        else:
            await asyncio.to_thread(self._write_to_file, data)

    async def read(self) -> bytes:
        if self.is_in_memory:
            return self.file.read()
        return await asyncio.to_thread(self.file.read, coded_files.PIECE)

    def close(self) -> None:
        self._count(0, self.is_in_memory)
        self.file.close()

    def _write_to_file(self, data: bytes) -> None:
        self.file.rollover()
        self.file.write(data)

    def _count(self, size: int, is_in_memory: bool) -> None:
        space = self._workspace
        space.in_memory += size * is_in_memory - self.size * self.is_in_memory
        space.in_files += size * (not is_in_memory) - self.size * (not self.is_in_memory)
        self.size, self.is_in_memory = size, is_in_memory


class SpooledIndex(Relay):
    """Gives the origin's bytes, unless `rewrite` succeeds."""

    def __init__(self, source: UpstreamResponse, workspace: Workspace) -> None:
        super().__init__(source)
        self._workspace = workspace
        self._body = _Spool(workspace)
        self._has_all = False

    async def rewrite(self, rewriter: Rewriter, has_changed: Callable[[], bool]) -> bool:
        """False if there was nothing to change. Raises UnusableIndexError."""
        result = _Spool(self._workspace)
        try:
            await self._take_in()
            space = self._workspace
            async with space.room_for_short if self._body.size <= _SHORT else space.room:
                await self._convert(rewriter, result)
            if changed := has_changed():
                self._body, result = result, self._body
                self.length = self._body.size
            return changed
        except OSError:
            raise ProxyError(503, "there is no room for an index in the temporary folder") from None
        finally:
            result.close()
            self._body.file.seek(0)

    @property
    def is_buffered(self) -> bool:
        return self._has_all and self._body.is_in_memory

    async def read(self) -> bytes:
        try:
            piece = await self._body.read()
        except OSError:
            raise ProxyError(503, "an index cannot be read from the temporary folder") from None
        return piece if piece or self._has_all else await self.source.read()

    def close(self) -> None:
        super().close()
        self._body.close()

    async def _take_in(self) -> None:
        while max(self._body.size, self.length or 0) <= LARGEST_INDEX:
            if not (piece := await self.source.read()):
                self._has_all, self.length = True, self._body.size
                self.source.close()
                return
            await self._body.write(piece)
        raise UnusableIndexError(_TOO_LARGE)

    async def _convert(self, rewriter: Rewriter, result: _Spool) -> None:
        coding = codings.of_response(self.index)
        pieces, encoder = coded_files.decoded(self._body.file, coding), coded_files.Encoder(coding)
        size = 0
        while plain := await asyncio.to_thread(next, pieces, b""):
            if (size := size + len(plain)) > LARGEST_INDEX:
                raise UnusableIndexError(_TOO_LARGE)
            steps = range(0, len(plain), _STEP)
            out = b"".join([await self._step(rewriter, plain[at : at + _STEP]) for at in steps])
            await result.write(await asyncio.to_thread(encoder.encode, out))
        await result.write(encoder.encode(await self._step(rewriter, b"")) + encoder.finish())

    async def _step(self, rewriter: Rewriter, piece: bytes) -> bytes:
        async with self._workspace.turn:
            await asyncio.sleep(0)
            return rewriter.feed(piece)
