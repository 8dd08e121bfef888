"""The bytes of a trace, unpacked as they are asked for."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, AnyStr

from dhproxy.errors import InputError

BLOCK = 1 << 16
"""Readers work on this much at a time: enough to be fast, and little past a `--limit`."""

_PACKED_STEP = 1 << 10  # zstd has no cap on its output, and can grow its input 32,768 times.
_MAX_LAYERS = 3


def _zstd() -> Any:
    import zstandard

    return zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()


_PACKINGS: dict[str, tuple[bytes, Callable[[], Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", lambda: zlib.decompressobj(wbits=31)),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMADecompressor),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}
_CONTAINERS = {
    "a zip archive or a workbook; unpack it, or save the sheet as CSV": rb"PK\x03\x04",
    "an Excel workbook; save the sheet as CSV": rb"\xd0\xcf\x11\xe0",
    "a tar archive; unpack it, or pipe in `tar -xOf FILE`": rb"(?s).{257}ustar(?:\x00|  \x00)",
    "packed with lz4; pipe in `lz4 -dc FILE`": rb"\x04\x22\x4d\x18",
    "packed with compress; pipe in `zcat FILE`": rb"\x1f\x9d\x90",
}


def peek(
    pieces: Iterable[AnyStr], empty: AnyStr, is_enough: Callable[[AnyStr], bool] = bool
) -> tuple[AnyStr, Iterator[AnyStr]]:
    """The first block, or more until that `is_enough`, and the whole stream again.

    An error in that part waits until the stream reaches it, which a `--limit` may never do.
    """
    rest = iter(pieces)
    head, failure = empty, None
    try:
        while len(head) < BLOCK or not is_enough(head):
            head += next(rest)
    except StopIteration:
        pass
    except InputError as error:
        if not head:
            raise
        failure = error

    def again() -> Iterator[AnyStr]:
        yield from split(head)
        if failure:
            raise failure
        yield from rest

    return head, again()


def unpacked(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The start of the content, and all of it, without any compression."""
    for _ in range(_MAX_LAYERS + 1):
        head, chunks = peek(chunks, b"")
        packing = next((n for n, (magic, _) in _PACKINGS.items() if re.match(magic, head)), None)
        if packing is None:
            break
        chunks = _in_blocks(_decompress(packing, chunks))
    else:
        raise InputError(f"is compressed more than {_MAX_LAYERS} times over; unpack it first")
    for advice, magic in _CONTAINERS.items():
        if re.match(magic, head):
            raise InputError(f"is {advice}")
    return head, chunks


def split(data: AnyStr, size: int = BLOCK) -> Iterator[AnyStr]:
    return (data[start : start + size] for start in range(0, len(data), size))


def _decompress(packing: str, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Every stream of an archive. The libraries' own readers pass over a damaged later one."""
    start, stream = _PACKINGS[packing][1], None
    for data in chain.from_iterable(split(chunk, _PACKED_STEP) for chunk in chunks):
        while data := data if stream else data.lstrip(b"\0"):  # Zeros may pad between streams.
            stream = stream or start()
            try:
                yield from _feed(stream, data)
            except Exception as error:  # The four libraries share no narrower class.
                raise InputError(
                    f"the {packing} data is damaged ({error}); fetch the file again"
                ) from None
            data, stream = (stream.unused_data, None) if stream.eof else (b"", stream)
    if stream:
        raise InputError(
            f"the {packing} data is cut off; fetch the file again, or read its start with --limit"
        )


def _feed(stream: Any, data: bytes) -> Iterator[bytes]:
    if isinstance(stream, bz2.BZ2Decompressor):  # A few bytes of it can hold 45 MB.
        yield stream.decompress(data, BLOCK)
        while not (stream.eof or stream.needs_input):
            yield stream.decompress(b"", BLOCK)
    else:
        yield from split(stream.decompress(data))


def _in_blocks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    block = b""
    try:
        for piece in pieces:
            block += piece
            if len(block) >= BLOCK:
                yield block
                block = b""
    except InputError:
        if block:
            yield block
        raise
    yield block
