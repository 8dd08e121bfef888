"""Bodies from one content coding into another. The libraries let other threads run meanwhile."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator

import brotli  # type: ignore[import-untyped]
import zstandard

from dhproxy.http.codings import IDENTITY

_Bytes = bytes | memoryview
PIECE = 64 * 1024
"""What an encoder is given at a time."""
_ZSTD_WINDOW = 8 * 2**20  # RFC 9659, 3
_WINDOW_BITS = 18
"""Of our own br and zstd. With its usual 22, brotli takes 45 MiB to save a few per cent."""
_ENCODER_BYTES = 5 * 2**20


class GzipEncoder:
    """For a body that arrives in pieces. It takes about 160 KiB."""

    def __init__(self) -> None:
        self._zlib = zlib.compressobj(4, wbits=31, memLevel=6)

    def encode(self, piece: _Bytes) -> bytes:
        """Holds nothing back, since the next piece may be long in coming."""
        return self._zlib.compress(piece) + self._zlib.flush(zlib.Z_SYNC_FLUSH)

    def finish(self) -> bytes:
        return self._zlib.flush()


def working_bytes(body: _Bytes, source: bytes, limit: int) -> int:
    """The most memory that `recode` takes for these arguments, with its result."""
    encoding = min(2**20 + 12 * limit, _ENCODER_BYTES) + limit
    if source == IDENTITY:
        return encoding
    # Brotli fills its window whatever the limit. The first byte gives its size (RFC 7932, 9.1).
    window = 2 ** (17 + (body[0] >> 1 & 7) * (body[0] & 1)) if source == b"br" else 0
    return len(body) + max(window + 3 * limit, limit + encoding)


def recode(body: _Bytes, source: bytes, target: bytes, limit: int) -> bytes | None:
    """None if the body is not sound in its coding, or decodes or encodes to over `limit` bytes."""
    try:
        plain = body if source == IDENTITY else _DECODERS[source](body, limit)
    except (EOFError, OSError, zlib.error, brotli.error, zstandard.ZstdError):
        return None
    if source != IDENTITY and len(plain) > limit:
        return None
    if target == IDENTITY:
        return bytes(plain)
    encoded = io.BytesIO()  # Joining a list would take the room twice.
    for piece in _encode(memoryview(plain), target):
        if encoded.tell() + len(piece) > limit:
            return None
        encoded.write(piece)
    return encoded.getvalue()


def _encode(plain: memoryview, coding: bytes) -> Iterator[bytes]:
    """At middling levels, since the first client waits for the result."""
    if coding == b"br":
        encoder = brotli.Compressor(quality=5, lgwin=_WINDOW_BITS)
        compress, finish = encoder.process, encoder.finish
    else:
        encoder = _zstd_encoder(len(plain)) if coding == b"zstd" else zlib.compressobj(6, wbits=31)
        compress, finish = encoder.compress, encoder.flush
    for start in range(0, len(plain), PIECE):
        yield compress(plain[start : start + PIECE])
    yield finish()


def _zstd_encoder(size: int) -> "zstandard.ZstdCompressionObj":
    parameters = zstandard.ZstdCompressionParameters.from_level(
        6, source_size=size, window_log=_WINDOW_BITS
    )
    return zstandard.ZstdCompressor(compression_params=parameters).compressobj(size)


def _from_gzip(body: _Bytes, limit: int) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(body)) as file:
        return file.read(limit + 1)


def _from_brotli(body: _Bytes, limit: int) -> bytes:
    decoder = brotli.Decompressor()
    plain: bytes = decoder.process(body, output_buffer_limit=limit + 1)
    if len(plain) <= limit and not decoder.is_finished():
        raise EOFError
    return plain


def _from_zstd(body: _Bytes, limit: int) -> bytes:
    # Only the reader can stop at a limit, and only the other notices a frame that is cut short.
    library = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW)
    with library.stream_reader(body) as reader:
        plain = reader.read(limit + 1)
    if len(plain) <= limit:
        decoder = library.decompressobj()
        if decoder.decompress(body) != plain or not decoder.eof or decoder.unused_data:
            raise EOFError
    return plain


_DECODERS: dict[bytes, Callable[[_Bytes, int], bytes]] = {
    b"br": _from_brotli,
    b"zstd": _from_zstd,
    b"gzip": _from_gzip,
}
"""Each stops soon after its limit."""
