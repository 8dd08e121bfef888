"""What to say of a word that a command does not know."""

import re
from collections.abc import Collection

from cyclopts import CycloptsError, UnknownCommandError, UnknownOptionError, UnusedCliTokensError

from dhproxy.suggestions import meant_by

# Commands that other servers have.
_INSTEAD = {
    "start": "run `dhproxy serve`",
    "reload": "send the proxy SIGHUP",
    "stop": "send the proxy SIGTERM",
    "status": "open the proxy's admin port in a browser, by default http://127.0.0.1:8081/",
}


def usage_error(error: CycloptsError) -> str:
    if isinstance(error, UnknownCommandError) and error.app and "serve" in error.app:
        name = (error.unused_tokens or [""])[0]
        if name in _INSTEAD:
            return f"there is no {name} command; {_INSTEAD[name]}"
    if not isinstance(error, UnknownOptionError | UnusedCliTokensError):
        return str(error)
    flags = flags_of(error)
    if isinstance(error, UnknownOptionError):
        flag = (error.token.keyword or error.token.value).partition("=")[0]
        return f"{flag} is not a known flag; {suggestion(flag, flags) or '--help lists them'}"
    word, command = (error.unused_tokens or [""])[0], " ".join(error.command_chain or ())
    advice = "quote a value that has spaces, or see --help"
    for pattern, flag in (
        (r"(?i)https?://.*", "--origin"),
        (r".*\.toml", "--config"),
        (r"(?i)(https?://)?[-.\w]*:\d+/?", "--admin" if "--listen" not in flags else ""),
    ):
        if flag in flags and re.fullmatch(pattern, word):
            advice = f"did you mean {flag} {word}?"
    return f"{command} did not expect {word!r}; {advice}"


def flags_of(error: CycloptsError) -> list[str]:
    arguments = error.app.assemble_argument_collection() if error.app else ()
    return [name for argument in arguments for name in argument.names if name.startswith("-")]


def suggestion(flag: str, flags: Collection[str]) -> str | None:
    near = meant_by(flag.partition("=")[0], flags)
    return f"did you mean {' or '.join(near)}?" if near else None
