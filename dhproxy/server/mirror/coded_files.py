"""Reading and writing a file in a content coding, a piece at a time. These calls block."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from typing import IO

import brotli  # type: ignore[import-untyped]
import zstandard

from dhproxy.http.codings import IDENTITY
from dhproxy.server.mirror.links.base import UnusableIndexError

PIECE = 256 * 1024
_ZSTD_WINDOW = 8 * 2**20  # RFC 9659, 3


def decoded(file: IO[bytes], coding: bytes) -> Iterator[bytes]:
    """In pieces of about `PIECE` at most, however well they were compressed."""
    file.seek(0)
    try:
        if coding == b"br":
            yield from _from_brotli(file)
        elif coding == b"deflate":
            yield from _from_deflate(file)
        else:
            read = _reader(file, coding)
            yield from iter(lambda: read(PIECE), b"")
    except (EOFError, gzip.BadGzipFile, zlib.error, brotli.error, zstandard.ZstdError):
        raise UnusableIndexError("it cannot be decompressed") from None


def _reader(file: IO[bytes], coding: bytes) -> Callable[[int], bytes]:
    if coding == IDENTITY:
        return file.read
    if coding == b"gzip":
        return gzip.GzipFile(fileobj=file, mode="rb").read
    if coding == b"zstd":
        library = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW)
        return library.stream_reader(file, read_across_frames=True, closefd=False).read
    raise UnusableIndexError("its Content-Encoding is not gzip, deflate, br or zstd")


def _from_brotli(file: IO[bytes]) -> Iterator[bytes]:
    decoder = brotli.Decompressor()
    while not decoder.is_finished():
        piece = file.read(PIECE // 16) if decoder.can_accept_more_data() else None
        if plain := decoder.process(piece or b"", output_buffer_limit=PIECE):
            yield plain
        elif piece == b"" and not decoder.is_finished():
            raise EOFError


def _from_deflate(file: IO[bytes]) -> Iterator[bytes]:
    decoder = zlib.decompressobj()
    while not decoder.eof:
        piece = decoder.unconsumed_tail or file.read(PIECE // 16)
        if plain := decoder.decompress(piece, PIECE):
            yield plain
        elif not piece:
            raise EOFError


class Encoder:
    """At quick levels, since clients wait for the result."""

    def __init__(self, coding: bytes) -> None:
        self.encode: Callable[[bytes], bytes] = bytes
        self.finish: Callable[[], bytes] = bytes
        if coding == b"br":
            encoder = brotli.Compressor(quality=4, lgwin=18)
            self.encode, self.finish = encoder.process, encoder.finish
        elif coding == b"zstd":
            encoder = zstandard.ZstdCompressor().compressobj()
            self.encode, self.finish = encoder.compress, encoder.flush
        elif coding in (b"gzip", b"deflate"):
            encoder = zlib.compressobj(4, wbits=31 if coding == b"gzip" else 15)
            self.encode, self.finish = encoder.compress, encoder.flush
