"""Bytes to lines, whatever the encoding and the line ends."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import IO, NamedTuple

from dhproxy.errors import InputError
from dhproxy.traces.input.source import BLOCK, peek

MAX_LINE = 1 << 20
"""Characters."""

_SAMPLE_LINES = 200
_GZIP = re.compile(r"\x1f(?:\\x8b|\u2039)\x08")  # Its signature, as either decoding leaves it.
_MARKS = (  # UTF-32's mark begins with UTF-16's.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Windows leaves five bytes undefined. They stay as they are, so that no two keys become one.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}


class LineBlock(NamedTuple):
    first: int
    """The number of its first line, from 1."""
    lines: list[str]
    text: str
    """The lines, joined."""

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + len(self.lines))


class Content:
    """A file's content, to be read once: as `chunks`, as `pieces` of text, or as `blocks`."""

    def __init__(
        self,
        head: bytes,
        chunks: Iterator[bytes],
        encoding: str | None,
        note: Callable[[str], None],
        file: IO[bytes] | None = None,
    ) -> None:
        self.head = head
        self.file = file
        """Where the chunks come from, before any decompression."""
        self.is_stamped = False
        """Whether a wrapper has given the lines times."""
        self.chunks = chunks
        self._encoding = _marked_encoding(head) or encoding
        self._note = note

    @classmethod
    def inside_wrapper(cls, pieces: Iterable[str]) -> "Content":
        content = cls(b"", iter(()), None, lambda _: None)
        content._text = peek(pieces, "", _shows_a_format)
        content.is_stamped = True
        return content

    @cached_property
    def _text(self) -> tuple[str, Iterator[str]]:
        if self._encoding:
            pieces = _decode(self.chunks, self._encoding)
        else:
            pieces = _decode_unmarked(self.chunks, self._note)
        return peek(_tidy(pieces), "", _shows_a_format)

    @property
    def opening(self) -> str:
        return self._text[0]

    @property
    def pieces(self) -> Iterator[str]:
        return self._text[1]

    @cached_property
    def sample(self) -> dict[int, str]:
        """The first lines that are not blank, by number, for telling formats apart."""
        lines = self.opening.split("\n")
        if len(self.opening) >= BLOCK and len(lines) > 1 and _shows_a_format(self.opening):
            lines.pop()  # It goes on in the next piece.
        sample = {}
        for number, line in enumerate(lines, 1):
            if line.strip():
                sample[number] = line
                if len(sample) == _SAMPLE_LINES:
                    break
        return sample

    def blocks(self, skip: int = 0) -> Iterator[LineBlock]:
        """Whole lines, after the first `skip`."""
        for block in _blocks(self.pieces):
            if "\x1f" in block.text and (packed := _GZIP.search(block.text)):
                line = block.first + block.text.count("\n", 0, packed.start())
                raise InputError(
                    f"has gzip data from line {line} on, as if files were joined with cat; "
                    "name each file instead, or join them with `zcat -f`"
                )
            if block.first > skip:
                yield block
            elif lines := block.lines[skip - block.first + 1 :]:
                yield LineBlock(skip + 1, lines, "\n".join(lines))


def _shows_a_format(opening: str) -> bool:
    """Long keys can leave a block without the few whole lines that detection takes."""
    whole_lines = opening.split("\n")[:-1]
    return len(opening) > MAX_LINE + BLOCK or sum(map(bool, whole_lines)) >= 3


def _blocks(pieces: Iterable[str]) -> Iterator[LineBlock]:
    first, unfinished = 1, ""
    for piece in pieces:
        end = piece.find("\n")
        if len(unfinished) + (len(piece) if end < 0 else end) > MAX_LINE:
            raise InputError(
                f"line {first} is longer than the limit of {MAX_LINE:,} characters; "
                "a trace has one request a line"
            )
        if end < 0:
            unfinished += piece
            continue
        text, _, unfinished = (unfinished + piece).rpartition("\n")
        lines = text.split("\n")
        yield LineBlock(first, lines, text)
        first += len(lines)
    if unfinished:
        yield LineBlock(first, [unfinished], unfinished)


def _marked_encoding(head: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    if head.startswith(codecs.BOM_UTF8):
        return None
    # UTF-16 without a mark: most of any trace is ASCII, whose high bytes are zero.
    even, odd = head[0:4096:2], head[1:4096:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) * 2 > len(high) and low.count(0) * 20 < len(low):
            return encoding
    return None


def _decode(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    try:
        "".encode(encoding)  # Refuses codecs such as hex, which do not give text.
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {encoding} is not known; use a name such as utf-8, cp1251 or shift_jis"
        ) from None
    try:
        for chunk in chain(filter(None, chunks), [b""]):
            text = decoder.decode(chunk, final=not chunk)
            text.encode()  # UTF-7 can spell half a character, which cannot be written.
            yield text
    except UnicodeError as error:
        raise InputError(
            f"is cut off or is not {encoding} text ({getattr(error, 'reason', error)}); "
            "save it as UTF-8, or name its encoding with --encoding"
        ) from None


def _decode_unmarked(chunks: Iterable[bytes], note: Callable[[str], None]) -> Iterator[str]:
    """UTF-8, or Windows-1252 if the first text beyond ASCII is not that.

    One choice holds for the whole file, so that keys with different bytes stay different.
    """
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    is_utf8 = is_legacy = False
    for chunk in chain(filter(None, chunks), [b""]):
        text = decoder.decode(chunk, final=not chunk)
        if text.isascii():
            yield text
            continue
        strays = len(re.findall("[\udc80-\udcff]", text))
        if not (is_utf8 or is_legacy):
            beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
            is_legacy = strays * 2 > beyond_ascii
            is_utf8 = not is_legacy
        if is_legacy:
            note("is not UTF-8, so it was read as Windows-1252; --encoding names another")
            text = text.encode("utf-8", "surrogateescape").decode("latin-1")
            text = text.translate(_WINDOWS_1252)
        elif strays:
            note("has bytes that are not UTF-8, kept as \\xNN; --encoding names another encoding")
            text = text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
        yield text


def _tidy(pieces: Iterable[str]) -> Iterator[str]:
    """One kind of line end, and no byte-order mark, of which joined files have several."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    fenced = None
    for piece in pieces:
        text = newlines.decode(piece.replace("\ufeff", ""))
        if fenced is None and text:
            fenced = text.startswith("```")  # Pasted from Markdown.
        yield re.sub(r"(?m)^```\w*$", "", text) if fenced else text
    yield newlines.decode("", final=True)
