"""Which blocks of a body a file has, and the checksum of each."""

import struct
import zlib

BLOCK = 256 * 1024
LONGEST = 256 * 2**30
"""The table is in memory, and an origin can claim any length."""
MISSING, UNWRITTEN, UNCHECKED, CHECKED = range(4)
_AS_SAVED = bytes([MISSING, MISSING, UNCHECKED, UNCHECKED]).ljust(256, b"\0")
_SUM = struct.Struct(">I")

Block = bytes | memoryview


def blocks_in(length: int) -> int:
    return -(-length // BLOCK)


class BlockTable:
    def __init__(self, length: int) -> None:
        self.states = bytearray(blocks_in(length))
        self._sums = bytearray(_SUM.size * len(self.states))

    @property
    def memory(self) -> int:
        return len(self.states) + len(self._sums)

    def saved(self) -> bytes:
        """A byte for each block, 0 if it is missing, then each one's CRC-32; all deflated."""
        return zlib.compress(self.states.translate(_AS_SAVED) + self._sums, 1)

    def restore(self, saved: bytes) -> None:
        """A table that makes no sense leaves every block missing."""
        count = len(self.states)
        try:
            table = zlib.decompress(saved)
        except zlib.error:
            return
        if len(table) == self.memory:
            self.states[:], self._sums[:] = table[:count].translate(_AS_SAVED), table[count:]

    def extend(self) -> None:
        """By one block, for a body of unknown length."""
        self.states.append(MISSING)
        self._sums += bytes(_SUM.size)

    def state_at(self, offset: int) -> int:
        number = offset // BLOCK
        return self.states[number] if number < len(self.states) else MISSING

    def held(self, length: int | None) -> int:
        """The bytes in the blocks that are not missing."""
        held = BLOCK * (len(self.states) - self.states.count(MISSING))
        return held - -length % BLOCK if length and self.states[-1] != MISSING else held

    def end_of_run(self, state: int, first: int, most: int) -> int:
        """The number after the last of up to `most` blocks in a row that are in that state."""
        run = self.states[first : first + most]
        return first + len(run) - len(run.lstrip(bytes([state])))

    def uncheck(self, first: int = 0, after: int | None = None) -> None:
        states = self.states
        states[first:after] = states[first:after].replace(bytes([CHECKED]), bytes([UNCHECKED]))

    def record_checksum(self, number: int, block: Block) -> None:
        _SUM.pack_into(self._sums, number * _SUM.size, zlib.crc32(block))

    def is_sound(self, number: int, block: Block) -> bool:
        return (zlib.crc32(block),) == _SUM.unpack_from(self._sums, number * _SUM.size)
