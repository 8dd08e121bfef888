"""What a user can say about a trace that its content does not."""

from dataclasses import dataclass, fields
from typing import Literal, get_args

from dhproxy.errors import InputError

TimeUnit = Literal["s", "ms", "us", "ns", "days"]
FetchUnit = Literal["s", "ms", "us", "ns"]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    limit: int | None = None
    """Read only the file's first N requests."""
    top_pages: int | None = None
    """Of the requests read, keep those for the N most requested pages."""
    format: str | None = None
    """The format, such as keys, steps, csv, jsonl or log. Default: detected from the content."""
    log_format: str | None = None
    """The nginx log_format or Apache LogFormat that wrote the log."""
    strict: bool = False
    """Stop at the first row that would be left out."""
    key_column: str | None = None
    """The key's column or JSON field: a name, or a position from 1."""
    time_column: str | None = None
    """The time's column, or none."""
    size_column: str | None = None
    """The column of sizes in bytes, or none."""
    fetch_column: str | None = None
    """The column of fetch times, or none."""
    query_column: str | None = None
    """The column of query strings, which complete the keys, or none."""
    host_column: str | None = None
    """The column of the hosts asked for, or none. Of several hosts, each has its own keys."""
    method_column: str | None = None
    """The column of request methods, or none."""
    status_column: str | None = None
    """The column of status codes, or none."""
    cache_column: str | None = None
    """The column of cache statuses, such as HIT and MISS, or none."""
    client_column: str | None = None
    """The column of clients' addresses or names, or none."""
    referer_column: str | None = None
    """The column of Referer headers, or none."""
    time_unit: TimeUnit | None = None
    """The unit of times that are numbers. Days are a spreadsheet's dates."""
    fetch_unit: FetchUnit | None = None
    """The unit of fetch times that are numbers. Default: from their name, or their size."""
    date_order: DateOrder | None = None
    """Whether 01/02/2024 starts with the day or the month."""
    decimal_mark: DecimalMark | None = None
    """What stands before a fraction. The other mark groups thousands."""
    encoding: str | None = None
    """The text encoding, such as cp1251 or shift_jis."""

    def __post_init__(self) -> None:
        for name in ("limit", "top_pages"):
            if (count := getattr(self, name)) is not None and count < 1:
                raise InputError(f"{name} is {count}; it must be 1 or more")
        for field in fields(ReadOptions):
            choices = [word for kind in get_args(field.type) for word in get_args(kind)]
            if choices and (value := getattr(self, field.name)) not in (None, *choices):
                raise InputError(f"{field.name} is {value!r}; use one of {', '.join(choices)}")

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the user named, by role."""
        flags = [field.name for field in fields(ReadOptions) if field.name.endswith("_column")]
        named = {flag.removesuffix("_column"): getattr(self, flag) for flag in flags}
        return {role: str(name) for role, name in named.items() if name is not None}

    @property
    def ignored(self) -> list[str]:
        """The roles that the user wants left unread, which is possible in any format."""
        return [r for r, name in self.columns.items() if name.lower() == "none" and r != "key"]

    @property
    def chooses_columns(self) -> bool:
        return len(self.columns) > len(self.ignored)
