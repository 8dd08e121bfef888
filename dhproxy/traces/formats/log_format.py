"""An nginx `log_format` or an Apache `LogFormat`, as a pattern for the lines that it writes."""

import re
from collections.abc import Collection
from typing import NamedTuple

from dhproxy.errors import InputError
from dhproxy.traces.columns.rows import excerpt

MAX_FIELDS = 200

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_DIRECTIVE = re.compile(r"%[<>!\d,]*(?:\{([^{}]*)\})?[<>]?(\^t[io]|[A-Za-z%])")
_STRING = re.compile(r"""'((?:[^'\\]|\\.)*+)'|"((?:[^"\\]|\\.)*+)\"""", re.DOTALL)
_APACHE = {
    "a": "remote_addr",
    "h": "remote_addr",
    "u": "remote_user",
    "r": "request",
    "m": "request_method",
    "U": "uri",
    "q": "query_string",
    "s": "status",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "v": "server_name",
    "V": "vhost",
    "D": "duration_us",
    "T": "elapsed_s",
}
_NUMBER = r"(?:[-+]?\d[\d.]*+|-)"
_ATTEMPTS = rf"(?:{_NUMBER}(?:(?:, | : ){_NUMBER})*)?"
# What a value looks like, where the text after it does not show its end or its shape tells
# formats apart. Others run up to the next character of the format.
_SHAPES = {
    r"time_local": r"\d\d(?:/\w{3}/\d{4})?:[\d:.]{8,18}+(?: [+-]\d{4})?",
    r"time_iso8601": r"\d{4}-\d\d-\d\d[T ][\d:.]{8,18}+(?:Z|[+-]\d\d:?\d\d)?",
    r"status": r"(?:\d{1,3}+|-1?)",
    r"(?:body_)?bytes_sent|request_time|\w+_(?:ms|us|s)|msec|\w*number": _NUMBER,
    r"upstream_(?:\w+_time|status|\w+_length|bytes_\w+)": _ATTEMPTS,
    r"upstream_addr": r'(?:(?:[^\s,"|]++(?:, | : ))*+[^\s,"|]{1,200})?',
    r"is_args": r"\??",
    r"captures": r"(?:\{[^}]*+\} ){0,2}",
    r"rest": r".*+",
}
_MAY_HOLD_SPACES = {
    "request": r"(?:[A-Z]++ \S++(?: HTTP/[\d.]++)?|-)",
    "http_x_forwarded_for": r"[^ ,]*+(?:, ?[^ ,]++)*+",
    "http_user_agent": r".{0,1000}?",
    "remote_user": r"\S*+(?: \S++){0,3}?",
    "cache_status": r"(?:(?:conditional )?cache )?\S*+",  # Apache writes `cache hit`.
}
_COMMON = '%h %l %u %t "%r" %>s %b'
_NAMED = {"common": _COMMON, "combined": _COMMON + ' "%{Referer}i" "%{User-Agent}i"'}


class LogFormat(NamedTuple):
    names: list[str]
    """The variables, as nginx calls them."""
    shapes: list[str]
    """A pattern for each."""
    between: list[str]
    """A pattern for the text before each, and after the last."""

    def pattern(self, wanted: Collection[int]) -> re.Pattern[str]:
        """With a group for each variable at a `wanted` position."""
        shapes = [f"({s})" if at in wanted else s for at, s in enumerate(self.shapes)]
        pairs = zip(self.between, [*shapes, r"(?!\S)"], strict=True)
        return re.compile(r"\s*+" + "".join(text + shape for text, shape in pairs))


def parse_log_format(text: str) -> LogFormat:
    """`text` is the format's string, or the whole directive as it stands in a configuration."""
    text = _NAMED.get(text) or _unquoted(text.strip())
    if re.fullmatch(r"[\w-]+", text):
        raise InputError(
            f"--log-format {excerpt(text)} is a name that only the server knows; "
            "copy its log_format or LogFormat from the server's configuration, in single quotes"
        )
    is_nginx = len(_VARIABLE.findall(text)) > len(_DIRECTIVE.findall(text))
    names, literals = _nginx(text) if is_nginx else _apache(text)
    if not 0 < len(names) <= MAX_FIELDS:
        raise InputError(
            f"--log-format {excerpt(text)} must have 1 to {MAX_FIELDS} fields, such as nginx's "
            "$request or Apache's %r; put it in single quotes, so that the shell leaves it alone"
        )
    shapes = [
        _shape(name, after, is_last=at == len(names), is_again=name in names[: at - 1])
        for at, (name, after) in enumerate(zip(names, literals[1:], strict=True), 1)
    ]
    names = [name.partition(" ")[0] for name in names]
    return LogFormat(names, shapes, [re.escape(literal) for literal in literals])


def _unquoted(text: str) -> str:
    directive = re.match(r"log_format\s+\S+\s+(?:escape=\w+\s+)?|(?i:LogFormat)\s+", text)
    strings = text[directive.end() :] if directive else text
    if directive or re.fullmatch(r"(?:'[^']*+'\s*+)++;?", text):
        found = [single or double for single, double in _STRING.findall(strings)]
        text = "".join(found) or strings.rstrip(";")
    escapes = {"t": "\t", "n": ""}
    return re.sub(r"""\\(["'\\tn])""", lambda match: escapes.get(match[1], match[1]), text)


def _nginx(text: str) -> tuple[list[str], list[str]]:
    parts = _VARIABLE.split(text)
    pairs = zip(parts[1::3], parts[2::3], strict=True)
    return [braced or bare for braced, bare in pairs], parts[::3]


def _apache(text: str) -> tuple[list[str], list[str]]:
    parts = _DIRECTIVE.split(text)
    names, literals = [], [parts[0]]
    for argument, letter, after in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        if letter == "%":
            literals[-1] += "%" + after
        elif letter == "t" and not argument:
            literals[-1] += "["
            names.append("time_local")
            literals.append("]" + after)
        else:
            names.append(_apache_name(letter, argument or ""))
            literals.append(after)
    # A time may be written in pieces, as in %{%d/%b/%Y %T}t.%{msec_frac}t %{%z}t.
    for at in range(len(names) - 1, 0, -1):
        if names[at].startswith("time ") and names[at - 1].startswith("time "):
            names[at - 1] += literals.pop(at) + names.pop(at).removeprefix("time ")
    return names, literals


def _apache_name(letter: str, argument: str) -> str:
    if not argument:
        return _APACHE.get(letter, f"%{letter}")
    if letter == "t":
        argument = re.sub("^(?:begin|end):", "", argument)
        whole = {"sec": "time_s", "msec": "time_ms", "usec": "time_us"}
        return whole.get(argument) or "time " + re.sub("[mu]sec_frac", "%f", argument)
    if letter == "T":
        return f"duration_{argument}"
    name = re.sub(r"\W", "_", argument.lower().removeprefix("varnish:"))
    name = {"handling": "cache_status", "hitmiss": "cache"}.get(name, name)
    return {"i": "http_", "o": "sent_http_", "C": "cookie_"}.get(letter, "") + name


def _shape(name: str, after: str, *, is_last: bool, is_again: bool) -> str:
    if name.startswith("time "):  # As many words as its strftime format writes.
        spaces = name.count(" ") - 1 + 4 * name.count("%c")
        return r'[^\s\]"|]++' + rf'(?: ++[^\s\]"|]++){{{spaces}}}'
    for names, shape in _SHAPES.items():
        if re.fullmatch(names, name):
            return f"(?>{shape})" if is_again else shape
    if after.startswith('"'):
        return r'[^"\\]*+(?:\\.[^"\\]*+)*+'
    if after.startswith(" ") and name in _MAY_HOLD_SPACES and not is_again:
        return _MAY_HOLD_SPACES[name]
    if after.startswith(":") and name.endswith("_addr") and not is_again:
        return r"[\w.:-]{0,50}"  # An IPv6 address has colons of its own.
    if after:
        return f"[^{re.escape(after[0])}]*+"
    if is_last:
        return ".*+" if name in _MAY_HOLD_SPACES else r"\S*+"
    # Straight before another variable, as in $host$uri$is_args$args.
    return r'[^\s"?]*+' if "uri" in name else r'[^\s"/?]*+'
