"""The files that `replay` and `report` write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from dhproxy.cli.common.shell import note
from dhproxy.errors import InputError
from dhproxy.files import check_writable, refuse_to_overwrite, write_file


def check_outputs(paths: Mapping[str, Path | None], inputs: Sequence[str | Path]) -> None:
    """Refuse, before the work, what could not be written after it. `paths` is by flag."""
    flags: dict[str, str] = {}
    for flag, path in paths.items():
        if not path:
            continue
        if (other := flags.setdefault(os.path.realpath(path), flag)) != flag:
            raise InputError(f"{other} and {flag} both name {path}; give each a file of its own")
        refuse_to_overwrite(path, flag, inputs)
        # Records are written in place, and that file is opened before the run.
        if flag != "--output":
            check_writable(path)


def write_report(path: Path, text: str) -> None:
    write_file(path, text.encode(errors="backslashreplace"))
    note(f"wrote {path}")
