"""Files that commands write whole: checked before the work, and replaced only once it is done."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dhproxy.errors import InputError


def refuse_to_overwrite(path: Path, flag: str, inputs: Iterable[str | Path]) -> None:
    """An input of "-" is whichever file is on standard input."""
    for source in inputs:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.stat(0 if source == "-" else source)):
                raise InputError(f"{flag} {path} is also an input; choose another name")


def check_writable(path: Path) -> None:
    """Raise now what `write_file` would raise later, and change nothing."""
    with _explained(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if not _is_stream(path):
            with _draft_of(path.resolve()) as draft:
                draft.touch()


def write_file(path: Path, data: bytes) -> None:
    """A failure leaves what was at `path` as it was."""
    with _explained(path):
        if _is_stream(path):
            path.write_bytes(data)
            return
        target = path.resolve()
        with _draft_of(target) as draft:
            draft.write_bytes(data)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)


def make_directory(path: Path) -> None:
    with _explained(path):
        path.mkdir(parents=True, exist_ok=True)


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which renaming would replace."""
    return path.exists() and not path.is_file()


@contextmanager
def _draft_of(target: Path) -> Iterator[Path]:
    if target.exists():
        target.open("ab").close()  # Renaming would pass over a file's being read-only.
    draft = target.with_name(f".dhproxy-{os.urandom(6).hex()}")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, ValueError, RuntimeError) as error:  # The last is a loop of symbolic links.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be written ({cause}); give another path") from None
