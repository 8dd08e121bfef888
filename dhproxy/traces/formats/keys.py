"""One key a line. Any text that is in no other format is read as this."""

from collections.abc import Iterator
from itertools import repeat

from dhproxy.errors import InputError
from dhproxy.traces.columns.rows import Reading, Rows, excerpt
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions


def detect(content: Content, options: ReadOptions) -> bool:
    return True


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    sample = [line.strip() for line in content.sample.values()]
    divided = [line for line in sample if any(mark in line for mark in " \t,;")]
    if not reading.options.format and len(divided) * 2 > len(sample):
        reading.note(
            f"each whole line, such as {excerpt(divided[0])}, was read as a key; "
            "if lines have columns, pick one with --key-column"
        )
    for block in content.blocks():
        keys = block.lines
        if "\0" in block.text:
            line = next(n for n, key in enumerate(keys, block.first) if "\0" in key)
            raise InputError(
                f"line {line} holds binary data; give a text trace, or name a binary format "
                "with --format"
            )
        if " " in block.text or "\t" in block.text:
            keys = list(map(str.strip, keys, repeat(" \t")))
        if not all(keys):
            keys = list(filter(None, keys))
        yield Rows(block.numbers[: len(keys)], keys)
