"""libCacheSim's binary records: time, id, size, and the position of the next access."""

import struct
from collections.abc import Iterator

from dhproxy.errors import InputError
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_RECORD = struct.Struct("<IQIq")
_NEVER = (-1, -2, 2**63 - 1)
_MOST_REQUESTS = 2**35  # Two characters of text, even in UTF-32, make a larger number.


def detect(content: Content, options: ReadOptions) -> bool:
    """The format has no signature, but few other files have a likely next access throughout."""
    start = content.head[: min(len(content.head) // _RECORD.size, 200) * _RECORD.size]
    return any(start) and all(
        following in _NEVER or 0 <= following < _MOST_REQUESTS
        for *_, following in _RECORD.iter_unpack(start)
    )


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    first, rest = 1, b""
    for chunk in content.chunks:
        data = rest + chunk
        count = len(data) // _RECORD.size
        fields = struct.unpack_from("<" + "IQI8x" * count, data)
        rest = data[count * _RECORD.size :]
        keys, times = list(map(str, fields[1::3])), list(map(float, fields[0::3]))
        yield Rows(range(first, first + count), keys, times, fields[2::3])
        first += count
    if rest:
        raise InputError(
            f"record {first:,} is cut off after {len(rest)} of its {_RECORD.size} bytes; fetch the "
            "file again" + (f", or read the others with --limit {first - 1}" if first > 1 else "")
        )
