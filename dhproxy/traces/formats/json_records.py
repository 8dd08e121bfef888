"""Requests as JSON objects: one a line, or in an array, or one after another."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from dhproxy.errors import InputError
from dhproxy.traces.cells import NO_KEY, Converter
from dhproxy.traces.columns import find_columns, usual_columns
from dhproxy.traces.json_values import Document, Records, parse_line
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.reading import Reading, Rows
from dhproxy.traces.text import Block, Content

Path = tuple[str, ...]

_DEEPEST_FIELD = 6
_MOST_FIELDS = 2000
_COMMENTS = r"(?:\s|//.*)*+"
# As APIs export records: {"count": 2, "requests": [{...}, {...}]}.
_WRAPPED_ARRAY = r'"(?i:requests|records|events|entries|logs|rows|items|results|data)"\s*:\s*(?=\[)'


def detect_lines(content: Content, options: ReadOptions) -> bool:
    lines = [line.strip() for line in content.sample.values()]
    objects = sum(bool(re.match(r'\{\s*"', line)) for line in lines)
    is_spread = bool(lines) and lines[0].startswith("{") and lines[0].endswith(("{", "[", '",'))
    is_document = is_spread or _opens_array(content) or (len(lines) == 1 and _wraps_array(content))
    return objects * 3 >= len(lines) > 0 and not is_document


def detect_document(content: Content, options: ReadOptions) -> bool:
    return _opens_array(content) or bool(re.match(_COMMENTS + r'\{\s*"', content.opening))


def read_lines(content: Content, reading: Reading) -> Iterator[Rows]:
    batches = (parse_block(block, reading, "not a JSON object") for block in content.blocks())
    return _rows(batches, reading)


def read_document(content: Content, reading: Reading) -> Iterator[Rows]:
    return _rows(_document_records(content), reading)


def parse_block(block: Block, reading: Reading, reason: str) -> Records:
    """The objects on a block's lines. Other lines are left out for `reason`."""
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
    """One field of every record, and "" where it is missing or is not text or a number."""
    for name in path:
        records = [record.get(name) if type(record) is dict else None for record in records]
    cells = [value if type(value) is str else "" for value in records]
    if not "".join(cells).isascii():  # JSON can spell half a character, which cannot be written.
        cells = [cell.encode(errors="backslashreplace").decode() for cell in cells]
    return cells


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


def _rows(batches: Iterable[Records], reading: Reading) -> Iterator[Rows]:
    """Fields are chosen from the first block that has a key: a server's log opens with others."""
    given = reading.options.columns
    paths: dict[str, Path] = {}
    converter, refusal = None, None
    for lines, records in batches:
        if records and converter is None:
            fields = _fields(records)
            names = list(fields)
            try:
                positions = find_columns(names, given, reading.note)
            except InputError as error:
                if refusal or given or usual_columns(names, "key"):
                    raise
                refusal = error
                for line in lines:
                    reading.left_out.add(line, NO_KEY)
                continue
            paths = {role: fields[names[at]] for role, at in positions.items()}
            converter = Converter(reading, {role: names[at] for role, at in positions.items()})
        cells = {role: field(records, path) for role, path in paths.items()}
        yield converter.rows(lines, cells) if converter else Rows([], [])
    if refusal and converter is None:
        raise refusal


def _fields(records: Sequence[Any]) -> dict[str, Path]:
    """The records' fields by dotted name, such as `request.uri`."""
    paths: dict[Path, None] = {}

    def visit(value: Any, path: Path) -> None:
        if isinstance(value, dict) and len(path) < _DEEPEST_FIELD:
            for name, inner in value.items():
                visit(inner, (*path, name))
        elif (value is None or isinstance(value, str)) and path and len(paths) < _MOST_FIELDS:
            paths[path] = None

    for record in records:
        visit(record, ())
    return {".".join(path): path for path in paths}
