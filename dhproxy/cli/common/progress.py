"""Progress on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from rich import progress
from rich.console import Console

from dhproxy.cli.common.shell import note

_QUIET_SECONDS = 5


@contextmanager
def progress_bar(title: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yields the function to call for each item done, or with a number of items.

    Drawing is rare, to spare the timings.
    """
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with progress.Progress(
        title,
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=2,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda items=1: bar.advance(task, items)


@contextmanager
def progress_of_runs(title: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal. In a log, a line for each tenth, unless the runs are quick."""
    done, due = count(1), time.monotonic() + _QUIET_SECONDS

    def log() -> None:
        if (n := next(done)) % max(1, total // 10) == 0 and time.monotonic() > due:
            note(f"{title}: {n:,} of {total:,} runs done")

    with progress_bar(title, total) as advance:
        yield advance if sys.stderr.isatty() else log
