"""`step;id`, from Atre et al.'s simulator. Each line is a step, and an empty one is idle."""

import re
from collections.abc import Iterator

from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.delimited import split_line
from dhproxy.traces.input.text import Content, LineBlock
from dhproxy.traces.options import ReadOptions

_HEADER = re.compile(r'(?i)[\s"]*step[\s"]*;[\s"]*(?:id|key)[\s";]*')
_PLAIN_BLOCK = re.compile(r'(?:\d++;[^\s;"]++\n)*+')


def detect(content: Content, options: ReadOptions) -> bool:
    if _header_line(content):
        return True
    rows = [cells for line in content.sample.values() if (cells := split_line(line, ";"))]
    steps = sum(len(cells) == 2 and cells[0].isdecimal() for cells in rows)
    idle = sum(len(cells) == 1 and cells[0].isdecimal() for cells in rows)
    # Under any other header it is a table, in which the numbers may be times.
    has_header = any(len(cells) > 1 and not cells[0].isdecimal() for cells in rows[:3]) and not (
        len(rows[0]) == 2 and rows[0][0].isdecimal()
    )
    is_divided = sum(";" in line for line in content.sample.values()) * 2 > len(content.sample)
    return is_divided and steps * 2 > len(rows) - idle and not has_header


def read(content: Content, reading: Reading) -> Iterator[Rows]:
    numbered = [
        (line, int(step))
        for line, text in content.sample.items()
        if (step := text.partition(";")[0].strip()).isdecimal() and len(step) < 20
    ]
    if numbered and numbered[-1][1] - numbered[0][1] > numbered[-1][0] - numbered[0][0]:
        reading.note(
            "the step numbers skip, but each line was read as one step; "
            "if they are times, use --time-column 1 --key-column 2"
        )
    for block in content.blocks(skip=_header_line(content)):
        if _PLAIN_BLOCK.fullmatch(block.text + "\n"):
            yield Rows(block.numbers, block.text.replace("\n", ";").split(";")[1::2])
        else:
            yield _line_by_line(block, reading)


def _line_by_line(block: LineBlock, reading: Reading) -> Rows:
    keys: dict[int, str | None] = {}
    for number, line in enumerate(block.lines, block.first):
        cells = split_line(line, ";")
        if not cells:
            keys[number] = None
        elif ";" in line and cells[0].isdecimal():
            keys[number] = ";".join(cells[1:]) or None
        else:
            reading.left_out.add(number, "not step;id")
    return Rows(list(keys), list(keys.values()))


def _header_line(content: Content) -> int:
    top = list(content.sample.items())[:5]
    return next((number for number, line in top if _HEADER.fullmatch(line[:100])), 0)
