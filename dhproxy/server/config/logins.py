"""The login with which a mirror asks its repository. No message shows it, or what may be one."""

import os
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dhproxy.errors import InputError
from dhproxy.server.config.mirror_route import MirrorRoute
from dhproxy.server.config.repositories.table import KINDS
from dhproxy.server.config.routes import Route

_VARIABLE = "env:"
_LONGEST = 8192


def parse_sources(text: str) -> tuple[tuple[str, str], ...]:
    """Pairs of a kind's name and the place of its login."""
    pairs = [part.strip().partition("=") for part in text.split(",") if part.strip()]
    if not all(kind.lower() in KINDS and source for kind, _, source in pairs):
        raise InputError("write a kind and where its login is: oci=FILE or oci=env:VARIABLE")
    return tuple((kind.lower(), source) for kind, _, source in pairs)


def count_from(folder: Path, table: dict[str, Any]) -> None:
    """Let the files that a table of settings names be counted from `folder`."""
    if "login" in table:
        table["login"] = _within(folder, table["login"])
    if "mirror_login" in table:
        table["mirror_login"] = tuple((k, _within(folder, s)) for k, s in table["mirror_login"])


def added_to(
    routes: Sequence[Route],
    tables: Sequence[tuple[str, Mapping[str, Any]]],
    by_kind: Sequence[tuple[str, str]],
    environ: Mapping[str, str],
) -> list[Route]:
    """Each login goes to one route, since two of a kind may lead to different companies."""
    sources = {n: (where, t["login"]) for n, (where, t) in enumerate(tables) if "login" in t}
    for kind, source in by_kind:
        where = f"--mirror-login {kind}"
        numbers = [n for n, (_, table) in enumerate(tables) if table.get("kind") is KINDS[kind]]
        if not numbers:
            raise InputError(f"{where} has no mirror; add --mirror {kind}=URL")
        if len(numbers) > 1 or numbers[0] in sources:
            raise InputError(f"{where} is ambiguous; give each {kind} route one `login` key")
        sources[numbers[0]] = where, source
    routes = list(routes)
    for number, (where, source) in sources.items():
        if not isinstance(route := routes[number], MirrorRoute):
            raise InputError(f"{where}: only a mirror has a login; give the route a kind")
        routes[number] = replace(route, login=_read(source, environ, where))
    return routes


def _within(folder: Path, source: str) -> str:
    is_file = not source.startswith(_VARIABLE)
    return os.path.join(folder, os.path.expanduser(source)) if is_file else source


def _read(source: str, environ: Mapping[str, str], where: str) -> bytes:
    """`source` is a file, or `env:` and a variable. It holds USER:PASSWORD, or a token."""
    if source.startswith(_VARIABLE):
        text = os.fsencode(environ.get(source.removeprefix(_VARIABLE), ""))
        if not text:
            raise InputError(f"{where}: the login's variable is not set; set it to USER:PASSWORD")
    else:
        try:
            with open(os.path.expanduser(source), "rb") as file:
                text = file.read(_LONGEST + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or "that is not a file name"
            raise InputError(
                f"{where}: cannot read the login's file: {cause.lower()}; give the name of a"
                " file, or env:VARIABLE, and not the login itself"
            ) from None
    login = text.removeprefix(b"\xef\xbb\xbf").strip()
    is_token = b":" not in login
    lowest = ord("!" if is_token else " ")
    if not login or len(text) > _LONGEST or min(login) < lowest or b"\x7f" in login:
        raise InputError(f"{where}: a login must be one line in UTF-8: USER:PASSWORD, or a token")
    return b"Bearer " + login if is_token else b"Basic " + b64encode(login)
