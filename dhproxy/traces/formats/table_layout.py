"""How a table is laid out: its delimiter, and its header or what its cells look like."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from dhproxy.traces.columns.dates import is_date
from dhproxy.traces.columns.http_cells import ADDRESS, HOST_NAME, METHODS
from dhproxy.traces.columns.numerals import as_number
from dhproxy.traces.columns.roles import position_of, roles_named
from dhproxy.traces.input.delimited import DELIMITERS, UNDIVIDED, split_line

_MAX_TITLE_LINES = 30
_MAX_COLUMNS = 2000
_DATA = re.compile(r"\d:\d\d:\d\d|://|\d{9}")
"""In no header, but in a log line whose URL or user agent has a word such as `;id;`."""
_METHOD = re.compile(rf"(?:{'|'.join(METHODS)})(?:$| (?:https?:/)?/)")
_STATUS, _SIZE = re.compile(r"[23]0[0-8]|[45][0-2]\d|499|101"), re.compile(r"\d+|-")


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    """The header's cells, or else positions from 1."""
    header_line: int
    """0 without a header."""
    rows: Sequence[list[str]] = ()
    """A sample, where there is no header."""


def named_layout(sample: Mapping[int, str], given: Mapping[str, str]) -> Layout | None:
    """The table whose header has the most names that are usual or that the user gave."""
    wanted = [name for name in given.values() if not name.isdecimal()]
    top = dict(islice(sample.items(), _MAX_TITLE_LINES))
    best, best_score = None, (0, 0)
    for delimiter in DELIMITERS:
        if not any(delimiter in line for line in top.values()):
            continue
        rows = {number: split_line(line, delimiter) for number, line in top.items()}
        widths = [len(cells) for cells in rows.values()]
        for place, (number, names) in enumerate(rows.items()):
            if not 2 <= len(names) <= _MAX_COLUMNS:
                continue
            if _DATA.search(top[number]) or any(map(_is_value, names)):
                continue
            roles = roles_named(names)
            chosen = sum(position_of(name, names) is not None for name in wanted)
            known = len(roles) + 2 * chosen
            # One usual word is too little to go on in a title, or in a key with spaces in it.
            is_alone = known == 1 and (
                delimiter == " " or len(names) in widths[:place] or max(widths[place:][:3]) < 2
            )
            fits = widths[place + 1 :].count(len(names))
            is_table = fits or (delimiter != " " and known > 1) or place == len(rows) - 1 == 0
            if known and is_table and not is_alone and (fits > 0, known) > best_score:
                best, best_score = Layout(delimiter, names, number), (fits > 0, known)
    return best or _one_column(top, wanted)


def unnamed_layout(sample: Mapping[int, str], *, any_text: bool = False) -> Layout | None:
    """A table that shows only by the same number of cells on nearly every line."""
    for delimiter in DELIMITERS:
        if sum(delimiter in line for line in sample.values()) * 2 <= len(sample):
            continue
        rows = {number: split_line(line, delimiter) for number, line in sample.items()}
        rows = {number: cells for number, cells in rows.items() if cells}
        if not rows:
            continue
        width, _ = Counter(map(len, rows.values())).most_common(1)[0]
        full = {number: cells for number, cells in rows.items() if len(cells) == width}
        if not 2 <= width <= _MAX_COLUMNS or len(full) < 0.8 * len(rows) - (len(full) > 1):
            continue
        (number, first), *rest = full.items()
        if delimiter == " " and not any_text and not _is_value((rest or [(0, first)])[0][1][0]):
            continue
        if rest and not any(map(_is_value, first)) and any(map(_is_value, rest[0][1])):
            return Layout(delimiter, first, number)
        return Layout(delimiter, [str(n + 1) for n in range(width)], 0, list(full.values()))
    return None


def guess_columns(layout: Layout) -> dict[str, int]:
    """The roles that the cells of a table without a header leave in no real doubt."""
    requests = [row for row in layout.rows if any(map(_METHOD.match, row))]  # No scanner's junk.
    rows = requests if len(requests) * 2 > len(layout.rows) else layout.rows
    columns = list(zip(*rows, strict=True))
    found: dict[str, int] = {}
    for position, cells in enumerate(columns):
        if all(map(_METHOD.match, cells)):
            found.setdefault("method", position)
        elif _are_times(cells, leading=position == 0):
            found.setdefault("time", position)
    others = [position for position in range(len(columns)) if position not in found.values()]
    urls = [position for position in others if all(map(is_url, columns[position]))]
    if "method" in found and " " in columns[found["method"]][0]:  # A whole request line.
        urls.insert(0, found["method"])
    if len(urls) == 1 or len(others) == 1:
        found["key"] = (urls or others)[0]
    if "method" in found and (urls or "key" in found):  # A web server's log.
        found["key"] = found["method"] + 1 if found["method"] + 1 in urls else [*urls, *others][0]
        for at in others:
            if at > found["key"] and all(map(_STATUS.fullmatch, columns[at])):
                found.setdefault("status", at)
            if at - 1 == found.get("status") and all(map(_SIZE.fullmatch, columns[at])):
                found["size"] = at
            elif at != found["key"] and all(re.fullmatch(ADDRESS, cell) for cell in columns[at]):
                found.setdefault("client", at)
            elif "client" in found and all(re.fullmatch(HOST_NAME, cell) for cell in columns[at]):
                found.setdefault("host", at)
    return {role: at for role, at in found.items() if (role, at) != ("method", found.get("key"))}


def is_url(text: str) -> bool:
    return text.startswith(("/", "http://", "https://"))


def _one_column(top: Mapping[int, str], wanted: Sequence[str]) -> Layout | None:
    for number, line in islice(top.items(), 1):
        names = split_line(line, UNDIVIDED)
        is_wanted = any(position_of(name, names) is not None for name in wanted)
        is_usual = "key" in roles_named(names) and re.fullmatch(r"[A-Za-z][\w ]+", names[0])
        # A header does not come back as a key.
        if is_wanted or (is_usual and list(top.values()).count(line) == 1):
            return Layout(UNDIVIDED, names, number)
    return None


def _are_times(cells: Sequence[str], *, leading: bool) -> bool:
    numbers = [number for number in map(as_number, cells) if number is not None]
    if len(numbers) < len(cells):
        return not any(map(is_url, cells)) and all(map(is_date, cells))
    # Ids can be as large as Unix times, but do not lie as close together.
    low, high = min(numbers), max(numbers)
    return leading and (numbers == sorted(numbers) or (low > 1e8 and high < low * 1.01))


def _is_value(cell: str) -> bool:
    return as_number(cell) is not None or is_url(cell) or is_date(cell)
