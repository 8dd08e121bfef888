"""Logs with a line of fields for each request: common, combined, and those of proxies and clouds.

A layout is written as an nginx `log_format`. A line that does not fit its file's layout is still
used if it shows a time and a quoted request.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress, takewhile
from typing import Any

from dhproxy.errors import InputError
from dhproxy.traces.columns.cells import Converter
from dhproxy.traces.columns.http_cells import ADDRESS, HOST_NAME, METHODS
from dhproxy.traces.columns.roles import find_columns, meanings_of, usual_columns
from dhproxy.traces.columns.rows import Reading, Rows, excerpt
from dhproxy.traces.formats.appended import Appended
from dhproxy.traces.formats.log_format import parse_log_format
from dhproxy.traces.input.text import Content, LineBlock
from dhproxy.traces.options import ReadOptions
from dhproxy.traces.trace import host_and_target

_REQUEST = '"$request_method $request_uri $protocol"'
_COMBINED = f'$client $ident $user [$time_local] {_REQUEST} $status $bytes_sent "$referer" "$b"'
_ELB = (
    "$time_iso8601 $balancer $client $backend $queued_number $fetch_s $sending_number $status "
    f"$backend_status $received_number $bytes_sent {_REQUEST}"
)
_S3 = (
    f"$owner $bucket [$time_local] $client $requester $a $operation $name {_REQUEST} $status "
    "$error $bytes_sent $object_number $total_number $fetch_ms"
)
_ENVOY = (
    f"[$time_iso8601] {_REQUEST} $status $response_flags {{}}$received_number $bytes_sent "
    '$total_number $fetch_ms "$forwarded_for" "$agent" "$a" "$authority"'
)
_NEXUS = '$bytes_sent $fetch_ms "$agent"'
_PROXY_MANAGER = (
    '[$time_local] {}$status - $request_method $scheme $host "$request_uri" [Client $client] '
    '[Length $bytes_sent] [Gzip $ratio] {}"$agent" "$referer"'
)
LAYOUTS = {
    "alb": [f"$type {_ELB}"],
    "elb": [_ELB],
    "s3": [f'{_S3} "$referer" "$b" $version $host_id $signature $cipher $auth $vhost', _S3],
    "envoy": [_ENVOY.format(""), _ENVOY.format('$details $termination "$failure" ')],
    "apache-ssl": [f"[$time_local] $client TLSv$version $cipher {_REQUEST} $bytes_sent"],
    "gorouter": [
        f'$vhost - [$time_iso8601] {_REQUEST} $status $number $bytes_sent "$referer" "$b" '
        '"$client" "$backend" x_forwarded_for:"$a" $scheme $request_id response_time:$fetch_s'
    ],
    "haproxy": [
        "$client [$time_local] $frontend $backend_and_server "
        "$number/$number/$number/$fetch_ms/$number $status $bytes_sent $cookie $cookie $state "
        f"$connections $queues ${{captures}}{_REQUEST}"
    ],
    "ingress-nginx": [
        f"{_COMBINED} $number $number [$name] {other}$upstream_addr $upstream_response_length "
        "$upstream_response_time $upstream_status"
        for other in ("[$alternative] ", "")
    ],
    "nexus": [
        f"$client $ident $user [$time_local] {_REQUEST} $status {end.format(_NEXUS)}"
        for end in ("$number {} [$thread]", "{} [$thread]", "- {}")
    ],
    "nginx-proxy-manager": [
        _PROXY_MANAGER.format("$upstream_cache_status $upstream_status ", "[Sent-to $server] "),
        _PROXY_MANAGER.format("", ""),
    ],
    "npmplus": [
        f"[$time_local] $host $client $request_time {_REQUEST} $status $body_bytes_sent $number "
        "$referer"
    ],
    "traefik": [f'{_COMBINED} $number "$router" "$backend" ${{fetch_ms}}ms'],
}
"""By format, fullest first."""

_ROLES = ("host", "client", "time", "method", "key", "status", "size", "referer", "rest")
# The site stands before the client in Apache's vhost_combined, or in place of the identity.
_SITE_FIRST = (
    rf"(?=(?:\S++ (?={HOST_NAME} \S++ \[))?+((?<= )\S++|\S++(?= [^\s-]\S*+ - [^\[])|))"
    r"(?:\S++ (?=[^\s-]\S*+ - [^\[]))?+"
)
# For speed, this leaves a line with an escaped quote to `_parse`.
_USUAL_LINE = (
    r'([^ ]{0,60}+)(?: - - |[^\["\n]*+)\[([^\]]{20,40}+|[0-9:]{11})\] "([A-Z]++) ([^ ]++)(?<!") '
    r'HTTP/[0-9.]{1,3}+" ([0-9][0-9][0-9]) ([0-9]++|-)'
    r'(?: "([^"]*+)(?<!\\)" "[^"]*+(?<!\\)"|(?![^ \n]| ".*\\"))(.*)'
)
_ANY_REQUEST = re.compile(r'(?:\S++ ){3,4}\[\d\d/\w{3}/\d{4}:[^\]]{8,30}+\] "')
"""Even a malformed one, which may be all that a freshly rotated log holds."""
_TIME = re.compile(
    r"\[([^\[\]]{1,30}\d:\d\d:\d\d[^\[\]]{0,30}|\d{10}[\d.]{0,10})\]"
    r"|(?<!\d)(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[\d.]{0,10}(?:Z|[+-]\d\d:?\d\d)?"
    r"|\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d(?: [+-]\d{4})?)"
)
_METHOD = re.compile(r'"([A-Z][A-Z_-]{2,19}) ')
# A target may hold spaces and quotes, and the protocol may be missing or be where the line ends.
_TARGET_END = re.compile(
    r' HTTP/[\d.]{0,3}(?:"|$)|(?<!\\)"(?=\s++(?:\d{3}|-)(?:\s|$)|\s*+\d{0,2}$)', re.IGNORECASE
)
_QUOTED = r'(?:[^"\\]|\\.)*+'
_RESPONSE = re.compile(
    rf'\s++(\d\d\d|-)(?!\d)(?:\s++(\d++|-)(?!\S)(?: "({_QUOTED})" "{_QUOTED}")?+)?'
)
_UNQUOTED = re.compile(
    rf'\b({"|".join(METHODS)}) ++"?((?:https?:/)?/[^\s"]*+)"?'
    r'(?: "?(?:\??([^\s"=]++=[^\s"]*+)|-?)"?(?= \d\d\d ))?(?: HTTP/\S++)?'  # The query, set apart.
)
_NAME, _ADDRESS = re.compile(HOST_NAME), re.compile(ADDRESS)
_SECONDS = re.compile(r"\d{1,5}\.\d{3,6}|[\d.]{1,12}ms")
_CAPTURED_HOST = re.compile(rf"\{{(?:[^|}}]*+\|)*?({HOST_NAME})[|}}]")  # HAProxy's {a|b}.
_EARLY_CACHE_STATUS = re.compile(
    r'[^"]{0,500}?[ \[{|=](HIT|MISS|EXPIRED|STALE|UPDATING|REVALIDATED|BYPASS|PASS)[ \]}|]'
)


@dataclass(frozen=True)
class _Layout:
    pattern: re.Pattern[str]
    roles: Sequence[str]
    """Of the pattern's groups."""
    names: dict[str, str]
    each_line: re.Pattern[str] | None = None
    """Matches every line of a block once, and fills the groups where `pattern` would."""


@dataclass(frozen=True)
class AccessLog:
    name: str
    """In `LAYOUTS`, or "log" for the common and combined logs and whatever else shows a request."""

    def detect(self, content: Content, options: ReadOptions) -> bool:
        if self.name in LAYOUTS:
            return _best_layout(content, LAYOUTS[self.name]) is not None
        return any(
            (_METHOD.search(line) and _parse(line, "-" * content.is_stamped))
            or _ANY_REQUEST.match(line)
            for line in content.sample.values()
        )

    def read(self, content: Content, reading: Reading) -> Iterator[Rows]:
        formats = LAYOUTS.get(self.name) or [text for texts in LAYOUTS.values() for text in texts]
        layout = _best_layout(content, formats) or _usual_layout(content)
        if self.name in LAYOUTS and not layout.names and content.sample:
            raise InputError(f"is not laid out as {self.name} is by default; use --log-format")
        converter, appended = Converter(reading, layout.names), Appended(reading.note)
        has_early_status = any(map(_EARLY_CACHE_STATUS.match, content.sample.values()))
        for block in content.blocks():
            lines, cells = _cells(block, layout, reading, "no time and request", lenient=True)
            if has_early_status:
                kept = [block.lines[number - block.first] for number in lines]
                cells["cache"] = _first_groups(map(_EARLY_CACHE_STATUS.match, kept))
            if "captures" in cells:
                cells |= _haproxy_targets(cells["key"], cells.pop("captures"))
            found = appended.cells(cells.pop("rest", ()))
            shown = {role: column for role, column in cells.items() if any(column)}
            yield converter.rows(lines, cells | found | shown)


def detect_unquoted(content: Content, options: ReadOptions) -> bool:
    lines = content.sample.values()
    return sum(_parse(line, "-" * content.is_stamped) is not None for line in lines) * 2 > len(
        lines
    )


def detect_described(content: Content, options: ReadOptions) -> bool:
    return options.log_format is not None


def read_described(content: Content, reading: Reading) -> Iterator[Rows]:
    """A log whose layout the user gives."""
    if reading.options.log_format is None:
        raise InputError("--format custom has no layout of its own; give one with --log-format")
    layout = _described(reading.options.log_format, reading)
    lines = list(content.sample.values())
    if lines and not any(map(layout.pattern.match, lines)):
        raise InputError(
            f"no line at the start fits --log-format, such as {excerpt(lines[0])}; "
            "give the format that wrote this file"
        )
    converter = Converter(reading, layout.names)
    for block in content.blocks():
        yield converter.rows(*_cells(block, layout, reading, "not as --log-format has it"))


def fits_described(content: Content, text: str) -> bool:
    return any(map(parse_log_format(text).pattern(()).match, content.sample.values()))


def _described(text: str, reading: Reading) -> _Layout:
    format = parse_log_format(text)
    if not (usual_columns(format.names, "key") or reading.options.key_column):
        raise InputError(
            "--log-format has no field for the request; it needs one such as $request, "
            "$request_uri, %r or %U, or --key-column with a field's name"
        )
    # nginx's $host is never the client.
    names = ["vhost" if name == "host" else name for name in format.names]
    found = find_columns(names, reading.options.columns, reading.note)
    if len(set(found.values())) < len(found):
        raise InputError("two flags name one field of --log-format; give each its own")
    roles = sorted(found, key=found.__getitem__)
    return _Layout(format.pattern(set(found.values())), roles, meanings_of(names, found))


@cache
def _built_in(text: str) -> _Layout:
    return _described(text, Reading(ReadOptions()))


def _usual_layout(content: Content) -> _Layout:
    """A quick way to what `_parse` finds. It fits no line if it would pass over a field."""
    parsed = {line: fields for line in content.sample.values() if (fields := _parse(line, "-"))}
    has_sites = any(fields["host"] for fields in parsed.values())
    usual = _SITE_FIRST * has_sites + _USUAL_LINE
    misread = sum(
        (match[1] * has_sites, match.groups()[-1].rstrip()) != (fields["host"], fields["rest"])
        for line, fields in parsed.items()
        if (match := re.match(usual, line))
    )
    usual = "(?!)" * (misread * 2 > len(parsed)) + usual
    each_line = re.compile(f"(?m)^(?:{usual}|.*)")
    return _Layout(re.compile(usual), _ROLES[not has_sites :], {}, each_line)


def _best_layout(content: Content, formats: Sequence[str]) -> _Layout | None:
    """The first that fits most of the lines with a request in them."""
    lines = [line for line in content.sample.values() if _METHOD.search(line) or " GET " in line][
        :40
    ]
    for layout in map(_built_in, formats if lines else ()):
        if sum(layout.pattern.match(line) is not None for line in lines) * 2 > len(lines):
            return layout
    return None


def _cells(
    block: LineBlock, layout: _Layout, reading: Reading, reason: str, *, lenient: bool = False
) -> tuple[Sequence[int], dict[str, Sequence[str]]]:
    cells = _columns(block, layout)
    numbers: Sequence[int] = block.numbers
    needed = cells["key"]
    if all(needed):
        return numbers, dict(cells)
    kept = [True] * len(numbers)
    for at in [at for at, cell in enumerate(needed) if cell is None]:
        line, number = block.lines[at], numbers[at]
        if lenient and (fields := _parse(line, reading.stamps.get(number, ""))):
            for role, column in cells.items():
                column[at] = fields.get(role, "")
        else:
            kept[at] = False
            if line.strip():
                reading.left_out.add(number, reason)
    return list(compress(numbers, kept)), {r: list(compress(c, kept)) for r, c in cells.items()}


def _columns(block: LineBlock, layout: _Layout) -> dict[str, list[Any]]:
    """The cells of a line that does not fit are None. One split is faster than many matches."""
    width = len(layout.roles) + 1
    flat = layout.each_line.split(block.text) if layout.each_line else []
    if len(flat) != width * len(block.lines) + 1:
        misfit = (None,) * len(layout.roles)
        matches = map(layout.pattern.match, block.lines)
        flat = [cell for match in matches for cell in ("", *(match.groups() if match else misfit))]
    return {role: flat[at::width] for at, role in enumerate(layout.roles, 1)}


def _haproxy_targets(keys: Sequence[str], captures: Sequence[str]) -> dict[str, Sequence[str]]:
    """HAProxy logs a whole URL for HTTP/2, and a path for the same page over HTTP/1.1."""
    hosts = _first_groups(map(_CAPTURED_HOST.match, captures))
    parts = list(map(host_and_target, keys, hosts))
    return {"host": [host or "" for host, _ in parts], "key": [target for _, target in parts]}


def _first_groups(matches: Iterable[re.Match[str] | None]) -> list[str]:
    return [match[1] if match else "" for match in matches]


def _parse(line: str, wrappers_time: str) -> dict[str, str] | None:
    """The fields of a line in no known layout, by what they look like."""
    line = line.rstrip()
    if method := _METHOD.search(line):
        end = _TARGET_END.search(line, method.end() - 1)
        key = end and line[method.end() : end.start()].strip(" ")
    else:
        method = end = _UNQUOTED.search(line)
        key = method and "?".join(filter(None, method.group(2, 3)))
    if not (method and end):
        return None
    # The log's own time is in brackets. One before it is from syslog or a container runtime.
    before = line[: method.start()]
    times = list(_TIME.finditer(before))
    time = next((m[1] for m in times if m[1]), times[-1][2] if times else wrappers_time)
    if not time:
        return None
    words = _TIME.sub("", before).split()[:20]
    late = before[times[-1].end() :].split()[:20] if times else []
    response = _RESPONSE.match(line, end.end())
    status, size, referer = response.groups("") if response else ("",) * 3
    added = [*filter(_SECONDS.fullmatch, words), *filter(str.isdecimal, late)]
    rest = "".join(f" {word}" for word in added) + line[(response or end).end() :]
    site, client = _site_and_client(words, len(words) - len(late) or len(words))
    fields = (site, client, time, method[1], key or "", status, size, referer, rest)
    return dict(zip(_ROLES, fields, strict=True))


def _site_and_client(words: Sequence[str], before_time: int) -> tuple[str, str]:
    """A name is the site's only if another word is the client. What follows `-` is the user."""
    if before_time > 3 and words[1] != "-" == words[2]:
        return words[0], words[1]
    start = list(takewhile("-".__ne__, words))
    after_user = len(start) + 1 + (len(start) + 1 < before_time)
    names = list(filter(_NAME.fullmatch, [*start, *words[after_user:]]))
    client = next(filter(_ADDRESS.fullmatch, start), "")
    if client or len(names) > 1:
        return "".join(names[:1]), client or names[1]
    return "", "".join(start[:1])
