"""The fields that operators add to the end of a common or combined log, told by their values."""

import re
from collections.abc import Callable, Sequence
from itertools import repeat

from dhproxy.traces.columns.http_cells import HOST_NAME, is_cache_status
from dhproxy.traces.columns.roles import unit_of, usual_columns

_MOST_FIELDS = 60
_LONGEST = 4000
_SAMPLE = 100
_FIELD = re.compile(r'(?:[^\s"]*+"(?:[^"\\]|\\.)*+"|\S++(?:(?:(?<=,) | : )[-\d]\S*+)*+)')
_LABEL = re.compile(r"(?!TCP_|NONE)([A-Za-z][\w-]{0,40})[=:](?!//)")
"""Squid's `TCP_MISS:HIER_DIRECT` is one value."""
_SECONDS = re.compile(r"(?:\d{1,5}\.\d{3,9}|-)(?:(?:, | : )(?:\d+\.\d+|-))*+")
_WITH_UNIT = re.compile(r"[\d.]{1,20}(?:ms|us|s)")
_ROLES = ("fetch", "cache", "host", "range", "status", "size", "client", "referer")
_UPSTREAM = re.compile(r"(?i)(?!uct|.*conn)(?:u|origin|backend)")
"""A label for a time of the upstream's, such as `ut`, other than its time to connect."""
_ADVICE = "if that is wrong, give the log's --log-format"

Columns = Sequence[Sequence[str]]


class Appended:
    """Reads one file's added fields. Lines with the same number of them share a layout."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._layouts: dict[int, dict[str, int]] = {}

    def cells(self, ends: Sequence[str]) -> dict[str, Sequence[str]]:
        text = " ".join(ends)
        if not text.replace(' "-"', "").strip():
            return {}
        if ends[-1].replace('\\"', "").count('"') % 2:  # The file was cut within this field.
            ends = [*ends[:-1], ends[-1].rpartition('"')[0] + '"-"']
        is_plain = ", " not in text and " : " not in text and '"' not in text
        if max(map(len, ends)) > _LONGEST:
            ends = [end[:_LONGEST] for end in ends]
        if is_plain and len(spaces := set(map(str.count, ends, repeat(" ")))) == 1:
            width, flat = spaces.pop(), text.split()
            if len(flat) == width * len(ends):
                return self._cells([flat[at::width] for at in range(width)])
        rows = list(map(str.split if is_plain else _FIELD.findall, ends))
        widths = set(map(len, rows))
        if len(widths) == 1:
            return self._cells(list(zip(*rows, strict=True)))
        cells: dict[str, list[str]] = {}
        for width in widths:
            places = [at for at, row in enumerate(rows) if len(row) == width]
            columns = list(zip(*(rows[at] for at in places), strict=True))
            for role, column in self._cells(columns).items():
                filled = cells.setdefault(role, [""] * len(rows))
                for at, cell in zip(places, column, strict=True):
                    filled[at] = cell
        return dict(cells)

    def _cells(self, columns: Columns) -> dict[str, Sequence[str]]:
        width = len(columns)
        if width > _MOST_FIELDS:
            return {}
        layout = self._layouts.get(width)
        if layout is None:
            layout, is_settled = self._layout(columns)
            if is_settled:
                self._layouts[width] = layout
        return {role: _values(columns[at], role) for role, at in layout.items()}

    def _layout(self, columns: Columns) -> tuple[dict[str, int], bool]:
        """Each role's position, and whether no column of dashes leaves room for a better one."""
        labels = [label[1] if (label := _LABEL.match(c[0])) else "" for c in columns]
        found = {role: best[0] for role in _ROLES if (best := usual_columns(labels, role))}
        samples = [_values(list(dict.fromkeys(c))[:_SAMPLE], "") for c in columns]
        bare = {
            at: values
            for at, sample in enumerate(samples)
            if not labels[at] and (values := [cell for cell in sample if cell not in ("", "-")])
        }
        empty = [at for at in range(len(columns)) if not labels[at] and at not in bare]
        for at, values in bare.items():
            if all(map(is_cache_status, values)):
                found.setdefault("cache", at)
            elif all(value.startswith("bytes=") for value in values):
                found.setdefault("range", at)
            elif sum(bool(re.fullmatch(HOST_NAME, value)) for value in values) * 2 > len(values):
                found.setdefault("host", at)
        if "fetch" not in found:
            times = [at for at, values in bare.items() if _are_times(values)]
            times += [
                at
                for at, label in enumerate(labels)
                if _UPSTREAM.match(label) and _are_times(samples[at])
            ]
            times = times or [at for at in usual_columns(labels, "duration") if unit_of(labels[at])]
            if times and not (len(times) == 1 and times[0] + 1 in empty and "cache" not in found):
                found["fetch"] = _upstream_time(times, columns)
                self._note(
                    f"fetch times are from added field {found['fetch'] + 1} of {len(columns)}; "
                    + _ADVICE
                )
            elif times:
                self._note(
                    f"added field {times[0] + 1} of {len(columns)} was not read where the next "
                    "is always '-'; if it is the fetch time, give the log's --log-format"
                )
        numbers = [at for at, values in bare.items() if values[0].isdecimal()]
        if numbers and ("fetch" not in found or numbers[0] == 0):
            self._note(
                f"added field {numbers[0] + 1} of {len(columns)} is a number with no unit, and was "
                "not read; if it is the size or the fetch time, give the log's --log-format"
            )
        return found, not empty


def _upstream_time(times: Sequence[int], columns: Columns) -> int:
    """Only the time of the whole request is on every line. It is the longest, and usually first;
    of the upstream's times to connect, to the header and to the end, the last is wanted.
    """
    with_gaps = [at for at in times if "-" in _values(columns[at], "")]
    totals = {at: sum(map(_number, _values(columns[at], ""))) for at in times}
    if with_gaps:
        return max(with_gaps[::-1], key=totals.__getitem__)
    return sorted(times, key=totals.__getitem__, reverse=True)[:2][-1]


def _number(cell: str) -> float:
    return sum(map(float, re.findall(r"\d{1,9}\.\d{1,9}", cell)))


def _are_times(cells: Sequence[str]) -> bool:
    values = set(cells) - {"", "-"}
    return bool(values) and all(map(_is_time, values))


def _is_time(cell: str) -> bool:
    return bool(_SECONDS.fullmatch(cell) or _WITH_UNIT.fullmatch(cell))


def _values(column: Sequence[str], role: str) -> Sequence[str]:
    """Without labels and quotes. A time gets the unit that its label states."""
    if not (label := _LABEL.match(column[0])) or (label[1], role) == ("bytes", "range"):
        return list(map(str.strip, column, repeat('"'))) if '"' in "".join(column) else column
    values = [cell.removeprefix(label[0]).rstrip(",").strip('"') for cell in column]
    unit = unit_of(label[1]) if role == "fetch" else None
    if unit in ("ms", "us"):
        return [value + unit if value[-1:].isdecimal() else value for value in values]
    return values
