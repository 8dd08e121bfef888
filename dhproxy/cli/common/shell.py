"""What every command of `dhproxy` and `loadgen` shares: dispatch, flag types, exit codes."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NoReturn

from cyclopts import App, CycloptsError, Parameter, Token

from dhproxy.cli.common.usage import usage_error
from dhproxy.errors import DhproxyError, InputError
from dhproxy.units import parse_count, parse_duration, parse_percentage, parse_size


def parsed_by(parse: Callable[[str], object], metavar: str) -> Parameter:
    """A flag whose one value goes through `parse`, which raises InputError."""

    def convert(_type: object, tokens: Sequence[Token]) -> object:
        return parse(tokens[-1].value)

    return Parameter(converter=convert, n_tokens=1, accepts_keys=False, metavar=metavar)


DURATION = parsed_by(parse_duration, "DURATION")
SIZE = parsed_by(parse_size, "SIZE")
PERCENTAGE = parsed_by(parse_percentage, "PERCENT")
COUNT = parsed_by(parse_count, "N")
JsonFlag = Annotated[bool, Parameter(name="--json", help="Print one JSON object.")]


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def printable(text: str) -> str:
    """Users' text with control characters escaped, so that it cannot drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def build_app(name: str, summary: str, commands: Mapping[str, str]) -> App:
    """`commands` maps a name, such as "trace info", to "module:function", imported on use."""
    app = App(
        name=name,
        help=summary,
        version=_version,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for path, target in commands.items():
        group, _, command = path.rpartition(" ")
        if group and group not in app:
            members = [other.split()[1] for other in commands if other.startswith(group + " ")]
            app.command(App(name=group, help=f"Work with {group}s: {', '.join(members)}."))
        (app[group] if group else app).command(target, name=command)

    @app.command
    def completion(shell: Literal["bash", "zsh", "fish"], /) -> None:
        """Print the script that makes Tab complete commands and flags.

        Save it where your shell looks for completions, or source it.
        """
        print(app.generate_completion(shell=shell))
        if shell == "bash":  # cyclopts offers files only for a Path, and a trace may be "-".
            print(f"compopt -o default {name}")

    return app


def run_app(app: App, argv: Sequence[str] | None = None) -> NoReturn:
    """Exit with the command's result: 0 or None is success, 1 a failed run, 2 bad input.

    Ctrl-C gives 130.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = app(argv, print_error=False, exit_on_error=False) or 0
        print(end="", flush=True)  # Unlike sys.stdout.flush(), this bears a closed stdout.
    except (CycloptsError, DhproxyError) as error:
        text = usage_error(error) if isinstance(error, CycloptsError) else str(error)
        note(f"{app.name[0]}: {' '.join(text.split())}")
        code = 2 if isinstance(error, CycloptsError | InputError) else 1
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:  # The reader left, as `head` does.
        _silence_stdout()
        code = 0
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        note(f"{app.name[0]}: {where}{(error.strerror or str(error)).lower()}")
        _silence_stdout()
        code = 1
    except Exception as error:
        if not _follows_interrupt(error):
            raise
        code = 130
    sys.exit(code)


def _follows_interrupt(error: BaseException) -> bool:
    """Ctrl-C within a late import can come out as another error."""
    cause = error.__cause__ or error.__context__
    return isinstance(cause, KeyboardInterrupt) or (cause is not None and _follows_interrupt(cause))


def import_commands(app: App, words: Sequence[str]) -> None:
    """The one that is named, or else the group's, since help describes only imported commands."""
    for word in words:
        if word in app.help_flags or word not in app:
            break
        app = app[word]
    for name in app:
        app[name]


def _silence_stdout() -> None:
    """Or the flush at exit would fail again."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _version() -> str:
    from importlib.metadata import version

    return version("dhproxy")
