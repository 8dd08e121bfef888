"""Requests as JSON objects: one a line, or in an array, or one after another."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from dhproxy.errors import InputError
from dhproxy.traces.columns.cells import NO_KEY, Converter
from dhproxy.traces.columns.roles import find_columns, meanings_of, usual_columns
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.json_values import Document, Records, parse_line, parse_lines
from dhproxy.traces.input.text import Content, LineBlock
from dhproxy.traces.options import ReadOptions

Path = tuple[str, ...]

_DEEPEST_FIELD = 6
_MOST_FIELDS = 2000
_SAMPLE_RECORDS = 200
_COMMENTS = r"(?:\s|//.*)*+"
# As APIs export records: {"count": 2, "requests": [{...}, {...}]}.
_WRAPPED_ARRAY = r'"(?i:requests|records|events|entries|logs|rows|items|results|data)"\s*:\s*(?=\[)'


def detect_lines(content: Content, options: ReadOptions) -> bool:
    lines = [line.strip() for line in content.sample.values()]
    objects = sum(bool(re.match(r'\{\s*"', line)) for line in lines)
    is_spread = bool(lines) and lines[0].startswith("{") and lines[0].endswith(("{", "[", '",'))
    # Azure writes {"records": [...]} on each line.
    is_batched = len(lines) == 1 or bool(re.match(r'\s*\{\s*"records"', content.opening))
    is_document = is_spread or _opens_array(content) or (is_batched and _wraps_array(content))
    return objects * 3 >= len(lines) > 0 and not is_document


def detect_document(content: Content, options: ReadOptions) -> bool:
    return _opens_array(content) or bool(re.match(_COMMENTS + r'\{\s*"', content.opening))


def read_lines(content: Content, reading: Reading) -> Iterator[Rows]:
    batches = (parse_block(block, reading, "not a JSON object") for block in content.blocks())
    return rows_of(batches, reading)


def read_document(content: Content, reading: Reading) -> Iterator[Rows]:
    return rows_of(_document_records(content), reading)


def parse_block(block: LineBlock, reading: Reading, reason: str) -> Records:
    """The objects on a block's lines. Other lines are left out for `reason`."""
    if (objects := parse_lines(block.lines)) is not None:
        return list(block.numbers), objects
    lines, records = [], []
    for number, line in enumerate(map(str.strip, block.lines), block.first):
        if not line:
            continue
        try:
            record = parse_line(line, number)
        except InputError:
            raise
        except ValueError:
            record = None
        if isinstance(record, dict):
            lines.append(number)
            records.append(record)
        else:
            reading.left_out.add(number, reason)
    return lines, records


def field(records: Sequence[Any], path: Path) -> list[str]:
    """One field of every record, and "" where it is missing or is not one value."""
    cells = [value if type(value) is str else _as_text(value) for value in _at(records, path)]
    if not "".join(cells).isascii():  # JSON can spell half a character, which cannot be written.
        cells = [cell.encode(errors="backslashreplace").decode() for cell in cells]
    return cells


def _as_text(value: Any) -> str:
    if type(value) is bool:
        return "true" if value else "false"
    # Caddy logs each header as a list.
    return value[0] if type(value) is list and len(value) == 1 and type(value[0]) is str else ""


def _opens_array(content: Content) -> bool:
    return bool(
        re.match(_COMMENTS + r'\[\s*(?:[{"\[\]]|-?\d+\s*,\s*-?\d+\s*[,\]])', content.opening)
    )


def _wraps_array(content: Content) -> bool:
    before = re.match(_COMMENTS + r"\{([^{\[]{0,2000}?)" + _WRAPPED_ARRAY, content.opening)
    # An object with a key of its own is one request, whatever lists it holds.
    return before is not None and not usual_columns(re.findall(r'"(\w+)"\s*:', before[1]), "key")


def _document_records(content: Content) -> Iterator[Records]:
    document = Document(content.pieces)
    is_wrapped = _wraps_array(content)
    while (not is_wrapped or document.seek(_WRAPPED_ARRAY)) and (
        opening := document.next_character()
    ):
        for lines, values in document.values(in_array=opening == "[" and document.seek(r"\[")):
            yield lines, [{"key": value} if isinstance(value, str) else value for value in values]


def rows_of(batches: Iterable[Records], reading: Reading) -> Iterator[Rows]:
    """Fields are chosen from the first block that has a key: a server's log opens with others.

    Some logs leave out a field that is empty, so one that first shows later is added then.
    """
    given = reading.options.columns
    paths: dict[str, Path] = {}
    seen: set[Path] = set()
    converter, refusal = None, None
    for lines, records in batches:
        if records and converter is None:
            try:
                paths, names = _chosen(records, reading, reading.note)
            except InputError as error:
                if refusal or given or usual_columns(list(_fields(records)), "key"):
                    raise
                refusal = error
                for line in lines:
                    reading.left_out.add(line, NO_KEY)
                continue
            converter, seen = Converter(reading, names), _neighbours(records, paths)
        elif converter and not seen.issuperset(present := _neighbours(records, paths)):
            seen = seen | present if len(seen) < _MOST_FIELDS else seen
            with suppress(InputError):
                more, names = _chosen(records, reading, lambda _: None)
                more = {r: p for r, p in more.items() if r != "time" and p not in paths.values()}
                paths, converter.names = more | paths, names | converter.names
        cells = {role: field(records, path) for role, path in paths.items()}
        yield converter.rows(lines, cells) if converter else Rows([], [])
    if refusal and converter is None:
        raise refusal


def _chosen(
    records: Sequence[Any], reading: Reading, note: Callable[[str], None]
) -> tuple[dict[str, Path], dict[str, str]]:
    """Each role's path, and its name."""
    fields = _fields(records)
    names = list(fields)
    some = records[:_SAMPLE_RECORDS]
    found = find_columns(
        names, reading.options.columns, note, lambda at: field(some, fields[names[at]])
    )
    return {role: fields[names[at]] for role, at in found.items()}, meanings_of(names, found)


def _neighbours(records: Sequence[Any], paths: Mapping[str, Path]) -> set[Path]:
    """The fields of the objects that hold the chosen ones."""
    found: set[Path] = set()
    for parent in {path[:-1] for path in paths.values()}:
        objects = [value for value in _at(records, parent) if type(value) is dict]
        found.update((*parent, name) for name in set().union(*objects))
    return found


def _at(records: Sequence[Any], path: Path) -> Sequence[Any]:
    for name in path:
        records = [record.get(name) if type(record) is dict else None for record in records]
    return records


def _fields(records: Sequence[Any]) -> dict[str, Path]:
    """The records' fields by dotted name, such as `request.uri`."""
    paths: dict[Path, None] = {}

    def visit(value: Any, path: Path) -> None:
        if isinstance(value, dict) and len(path) < _DEEPEST_FIELD:
            for name, inner in value.items():
                visit(inner, (*path, name))
        elif (value is None or isinstance(value, str) or _as_text(value)) and path:
            paths[path] = None

    for record in records:
        visit(record, ())
    if ("httpRequest", "cacheLookup") in paths:  # Google Cloud writes cacheHit only on a hit.
        paths["httpRequest", "cacheHit"] = None
    return {".".join(path): path for path in islice(paths, _MOST_FIELDS)}
