"""Files with fixed columns and no header: research traces, and some products' logs."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.rows import Reading, Rows
from dhproxy.traces.input.delimited import DELIMITERS, columns_of, split_line
from dhproxy.traces.input.text import Content
from dhproxy.traces.options import ReadOptions

_NUMBER = r"-?\d[\d.,\xa0\u202f ]*+(?:[eE][+-]?\d+)?"
_SAMPLE_ROWS = 20


class Published(NamedTuple):
    delimiter: str
    """The publisher's. A copy that has been through a spreadsheet may have another."""
    columns: str
    """Each column's role, as in `fetch:ms` or `cache+status`, or `-`. Those after `|` may be
    missing, and so may be followed by any others.
    """
    row: str
    """A pattern for a row. A space parts two cells, `#` is a number and `_` is any cell."""
    doubt: str = ""
    """What to tell the user, for a format that has only numbers and so looks like many tables.
    It is then detected only with its own delimiter and with its times in order.
    """

    def detect(self, content: Content, options: ReadOptions) -> bool:
        shape = self._shape(content)
        if shape is None or not self.doubt:
            return shape is not None
        rows = [split_line(line[:2000], self.delimiter) for line in content.sample.values()]
        times = [int(row[0]) for row in rows if self._fits(row)]
        return shape[0] == self.delimiter and len(times) > 1 and times == sorted(times)

    def read(self, content: Content, reading: Reading) -> Iterator[Rows]:
        delimiter, width = self._shape(content) or (self.delimiter, 0)
        needed, is_open, optional = self.columns.partition("|")
        width = max(width, len(needed.split()))
        words = (needed + optional).split()[:width]
        roles = {r: at for at, word in enumerate(words) for r in re.findall(r"(?<![\w:])\w+", word)}
        if self.doubt and not reading.options.format:
            reading.note(self.doubt)
        converter = Converter(reading, dict(re.findall(r"(\w+):(\w+)", needed)), delimiter)
        blocks = content.blocks()
        for lines, columns in columns_of(blocks, delimiter, width, reading, ragged=bool(is_open)):
            cells = {role: columns[at] for role, at in roles.items()}
            if "saved" in cells:
                cells["method"] = ["POST" if flag == "save" else "GET" for flag in cells["saved"]]
            if "length" in cells:
                pairs = zip(cells["size"], cells["length"], strict=True)
                cells["size"] = [other if size in ("0", "-1") else size for size, other in pairs]
            yield converter.rows(lines, cells)

    def _shape(self, content: Content) -> tuple[str, int] | None:
        """The delimiter with which most rows fit, and how many columns they then have."""
        lines = [line[:2000] for line in list(content.sample.values())[:_SAMPLE_ROWS]]
        for delimiter in DELIMITERS:
            rows = [split_line(line, delimiter) for line in lines if delimiter in line]
            fitting = list(filter(self._fits, rows))
            if fitting and len(fitting) * 2 >= len(rows) and len(fitting) * 3 >= len(lines):
                return delimiter, max(map(len, fitting))
        return None

    def _fits(self, cells: list[str]) -> bool:
        pattern = self.row.replace(" ", "\t").replace("_", "[^\t]*").replace("#", _NUMBER)
        row = "\t".join(cells)
        return row.count("\t") < len(cells) and bool(re.fullmatch(pattern, row))


PUBLISHED = {
    "squid": Published(
        " ",
        "time fetch:ms client cache+status size method key - - - | referer",
        r"\d{9,10}\.\d{3} \d+ _ \w+/\d{3} \d+( _){5,}",
    ),
    "cloudfront": Published(
        "\t",
        "date time - size client method - key status referer - query - cache - host - - fetch:s |",
        r"_ \d\d?:\d\d_ _ # _ [A-Z]+ _ _ #( _){7} (http|ws)s? _ #( _)*",
    ),
    "cloudfront-realtime": Published(
        "\t",
        "time client fetch:s status size method - host key - - - - - - - - referer - - cache",
        r"# _ # \d{3} \d+ [A-Z]+ (http|ws)s? _ /_ \d+( _){5} IPv[46]( _)*",
    ),
    "bunny": Published(
        "|",
        "cache status time:ms size - client referer key |",
        "_ # # # # _ _ https?://_( _)+",
    ),
    "iis": Published(
        ",",
        "client - date time - - - fetch:ms - size status - method key query |",
        r"_ _ _ \d\d?:\d\d_ _ _ _ # # # # # [A-Z]+ _( _)*",
    ),
    # JFrog gives the request's and the response's lengths in both orders. A GET has only one.
    "artifactory": Published(
        "|",
        "time - client - method key status length size fetch:ms |",
        r"_\d:\d\d_ _ _ _ [A-Z]+ _ # _ _ #( _)*",
    ),
    "artifactory-6": Published(
        "|", "time fetch:ms - client - method key - status size", "# # REQUEST( _){5} # #"
    ),
    "spc": Published(",", "volume key size - time", "# # # [RWrw] #( _)*"),
    "wikibench": Published(" ", "- time key saved", r"\d+ # (https?:)?/_ (-|save)"),
    # A spreadsheet saves 10.0 as 10. Then only a place's long id tells this from any other table.
    "brightkite": Published(
        "\t",
        "- time - - key",
        r"# [^\t]{6,30}\d:\d\d_"
        r"(( -?\d{1,3}[.,]\d+([eE][+-]?\d+)?){2} \w+|( [-\d.,]+){2} [0-9a-f]{32,})",
    ),
    "twitter": Published(
        ",",
        "time:s key - size - method -",
        "# _ # # _ (?i:gets?|set|add|replace|cas|append|prepend|delete|incr|decr) #",
    ),
    "msr": Published(
        ",", "time:filetime server volume - key size fetch:ticks", "# _ # (?i:read|write) # # #"
    ),
    "ibm": Published(
        " ", "time:ms method key size range_start range_end", r"# REST\.[A-Z]+\.OBJECT \w+( #){0,3}"
    ),
}
_DOUBT = "was read as LRB's seconds, id and bytes; --key-column and the like change that"
LRB = Published(" ", "time:s key size", r"\d{1,19}( \d+){2,8}", _DOUBT)
