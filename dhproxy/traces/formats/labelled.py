"""Labelled fields: LTSV's `label:value`, and the `label=value` of logfmt, CEF and LEEF."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dhproxy.traces.columns.roles import roles_named
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.formats.json_records import rows_of
from dhproxy.traces.input.json_values import Records
from dhproxy.traces.input.text import Content, LineBlock
from dhproxy.traces.options import ReadOptions


@dataclass(frozen=True)
class Labelled:
    field: re.Pattern[str]
    """Its groups are the label and the value."""
    mark: str = ""
    """A pattern for what stands before a line's fields, in a format that has that."""

    def detect(self, content: Content, options: ReadOptions) -> bool:
        if self.mark:
            return bool(re.search(self.mark, content.opening[:4000]))
        lines = [line.strip() for line in list(content.sample.values())[:20]]
        records = [dict(self.field.findall(line)) for line in lines if self.field.match(line)]
        records = [record for record in records if len(record) > 1]
        if len(records) * 2 <= len(lines):
            return False
        labels = list({label: None for record in records for label in record})
        return bool(options.key_column or roles_named(labels))

    def read(self, content: Content, reading: Reading) -> Iterator[Rows]:
        return rows_of((self._records(block, reading) for block in content.blocks()), reading)

    def _records(self, block: LineBlock, reading: Reading) -> Records:
        records = {}
        for number, line in enumerate(map(str.strip, block.lines), block.first):
            if fields := self.field.findall(line):
                records[number] = {label: _unquoted(value) for label, value in fields}
            elif line:
                reading.left_out.add(number, "no labelled fields")
        return list(records), list(records.values())


def _unquoted(value: str) -> str:
    return value[1:-1] if value[:1] == '"' == value[-1:] else value.strip()


LTSV = Labelled(re.compile(r"(?:^|\t) *+([A-Za-z_][\w.-]*+):(?!//)([^\t]*+)"))
LOGFMT = Labelled(re.compile(r'(?:^| )([A-Za-z_][\w.-]*+)=("(?:[^"\\]|\\.)*+"|\S*+)'))
CEF = Labelled(
    re.compile(r"[ |\t](\w++)=((?:[^ \t]++| (?!\w++=))*+)"), r"(?:CEF|LEEF):[\d.]++\|.*=.*="
)
