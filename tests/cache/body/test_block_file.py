import asyncio
import os
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from dhproxy.cache.body.block_table import BLOCK
from dhproxy.cache.body.file import BodyFile
from dhproxy.cache.body.file_space import FileSpace
from tests.server.clocks import until

DATA = random.Random(2).randbytes(5 * BLOCK + 77)
NUMBERS = st.sets(st.integers(0, 5))


def block(number):
    return DATA[number * BLOCK : (number + 1) * BLOCK]


@settings(max_examples=25, deadline=None)
@given(written=NUMBERS, damaged=NUMBERS)
def test_a_reopened_file_gives_exactly_its_sound_blocks(tmp_path_factory, written, damaged):
    path = str(tmp_path_factory.mktemp("file") / "body")

    async def run():
        space = FileSpace(0)
        first = BodyFile(space, len(DATA), path)
        first.keep(lambda _: None)
        for number in written:
            first.put(number * BLOCK, block(number))
        await space.settle()
        for number in damaged & written:
            os.pwrite(first.descriptor, b"damage", number * BLOCK + 9)
        second = BodyFile(space, len(DATA), path)
        second.keep(lambda _: None)
        second.restore_blocks(first.blocks.saved())
        sound = written - damaged
        for number in range(6):
            got = await second.read(number * BLOCK, len(DATA))
            assert (got == block(number)) if number in sound else got is None
        assert second.held == sum(len(block(number)) for number in sound)
        gap = second.gap(0, len(DATA))
        assert (gap and gap.start // BLOCK) == min(set(range(6)) - sound, default=None)

    asyncio.run(run())


async def test_a_temporary_file_keeps_to_the_bound_and_gives_its_room_back():
    file = BodyFile(space := FileSpace(2 * BLOCK), len(DATA))
    for number in range(3):
        file.put(number * BLOCK, block(number))
    assert (file.writable, space.temp_bytes) == (False, 2 * BLOCK)
    assert await file.read(2 * BLOCK, len(DATA)) == block(2)
    await space.settle()
    del file
    await until(lambda: space.temp_bytes == 0)  # A thread may be the last to let go of it.


async def test_a_table_that_makes_no_sense_leaves_every_block_missing():
    file = BodyFile(FileSpace(0), len(DATA))
    for table in (b"", b"nonsense", BodyFile(FileSpace(0), BLOCK).blocks.saved()):
        file.restore_blocks(table)
        assert file.gap(0, len(DATA)) == range(len(DATA))
